"""Runs the code of the manual's pages on your own model, shortened."""

import os
from pathlib import Path

import pytest

from keras_rs.data import synthetic
from tests.docs.following import follow

pytestmark = pytest.mark.filterwarnings("ignore::keras_rs.KerasRSWarning")


@pytest.fixture
def demo(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    synthetic.draw_scenes(Path("demo/scenes"), per_class=10)
    synthetic.draw_scenes(Path("demo/new_scenes"), per_class=1, seed=2)
    synthetic.draw_orthophoto(Path("demo/orthophoto.tif"), Path("demo/labels.geojson"))
    return tmp_path / "demo"


@pytest.mark.parametrize(("page", "made"), [("own-model.md", "my_map.tif"), ("training.md", "model.keras")])
def test_a_pages_python_runs(page, made, demo):
    follow(page, languages=["python"])
    assert Path(made).exists()


def test_the_serving_tutorial(demo):
    real = Path(os.environ.get("KERAS_RS_TEST_DATA", "absent"), "uc_merced_jpeg")
    scenes = real if real.exists() else demo / "scenes"
    files = [path for folder in sorted(scenes.iterdir())[:3] for path in sorted(folder.iterdir())[:10]]
    Path("scenes.csv").write_text("path,label\n" + "".join(f"{path},{path.parent.name}\n" for path in files))
    printed = follow("tutorials/serve-your-model.md", {"uc_merced": "scenes.csv", "epochs=20": "epochs=2"})
    served, recorded = printed[-1].splitlines()
    assert served.split()[1:] == recorded.split()[1:]
