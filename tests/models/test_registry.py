import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import keras_rs
from keras_rs.models.registry import MODELS
from tests.support import UTM, arrays, start, write_folder, write_raster

PAGE = Path(__file__).parents[2] / "docs" / "development.md"
COMMANDS = """
import keras_rs
import pytest
from keras_rs.cli import main
assert keras_rs.__file__.startswith(__import__("os").getcwd())
for command in (
    "list",
    "train toy scenes --out run --set epochs=30 --set learning_rate=0.02",
    "evaluate run scenes --out scores",
    "map run mosaic.tif map.tif",
    "export run serving",
):
    main(command.split(), standalone_mode=False)
"""


@pytest.mark.slow
def test_a_family_is_one_file(tmp_path):
    package = shutil.copytree(Path(keras_rs.__file__).parent, tmp_path / "keras_rs")
    (package / "models" / "toy").mkdir()
    code = re.search("```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)[1]
    (package / "models" / "toy" / "__init__.py").write_text(code)
    write_folder(tmp_path / "scenes", per_class=10)
    write_raster(tmp_path / "mosaic.tif", np.hstack(arrays(1, seed=1)[0]), **UTM)

    process = start(code=COMMANDS, cwd=tmp_path)
    output, errors = process.communicate()
    assert process.returncode == 0, errors
    assert "Two convolutions and a mean" in output
    assert float(re.findall(r"Overall accuracy ([\d.]+)%", output)[-1]) > 80
    assert all((tmp_path / name).exists() for name in ("map.tif", "serving/saved_model.pb"))


def test_every_models_builder_is_public():
    assert all(getattr(keras_rs, name) is entry.builder for name, entry in MODELS.items())
