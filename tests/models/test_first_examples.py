import re
from pathlib import Path

import keras
import pytest

from keras_rs.scenes import synthetic

DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.slow
@pytest.mark.parametrize("model", ["lpcnn", "hcsae", "gbrcn"])
def test_the_lines_of_plain_keras_that_begin_a_models_page_learn(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    synthetic.draw_scenes(Path("demo/scenes"), per_class=40)
    code = re.search("```python\n(.*?)```", (DOCS / f"{model}.md").read_text(encoding="utf-8"), re.DOTALL)[1]
    keras.utils.set_random_seed(0)
    exec(code, variables := {})
    assert len(code.splitlines()) <= 10 and variables["accuracy"] > 0.8
