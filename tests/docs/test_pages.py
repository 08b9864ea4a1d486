"""Runs the code of the manual's pages, shortened."""

import json
import os
import shutil
from pathlib import Path

import pytest

from keras_rs.scenes import synthetic
from tests.docs.following import DOCS, blocks, follow

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::keras_rs.KerasRSWarning")]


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


def test_the_readme_s_plain_keras_learns(demo):
    names = {}
    (code,) = (
        code
        for language, _, code in blocks((DOCS.parent / "README.md").read_text("utf-8"))
        if language == "python"
    )
    exec(code, names)
    losses = names["model"].history.history["loss"]
    assert losses[-1] < losses[0]


def real(name):
    return Path(os.environ.get("KERAS_RS_TEST_DATA", "absent"), name)


@pytest.fixture
def few_scenes(demo):
    """A manifest of 30 scenes, real ones if they are there."""
    scenes = real("uc_merced_jpeg") if real("uc_merced_jpeg").exists() else demo / "scenes"
    files = [path for folder in sorted(scenes.iterdir())[:3] for path in sorted(folder.iterdir())[:10]]
    Path("scenes.csv").write_text("path,label\n" + "".join(f"{path},{path.parent.name}\n" for path in files))
    return "scenes.csv"


def test_the_serving_tutorial(few_scenes):
    printed = follow("tutorials/serve-your-model.md", {"uc_merced": few_scenes, "epochs=20": "epochs=2"})
    served, recorded = printed[-1].splitlines()
    assert served.split()[1:] == recorded.split()[1:]


def test_the_comparing_tutorial(few_scenes):
    shorter = {
        "uc_merced": few_scenes,
        "--models dinov2,lbp,color_histogram --set dinov2.size=112 --shots 1,5,20": (
            "--models lbp,color_histogram --set lbp.svm_c=1 --shots 1,5 --repeats 2"
        ),
    }
    rows = follow("tutorials/compare-methods.md", shorter)[-1].splitlines()
    assert [row.split()[0] for row in rows[-2:]] == ["color_histogram", "lbp"]
    assert "Method & 1 per class & 5 per class" in Path("comparison/results.tex").read_text()
    assert Path("comparison/curve.png").exists()


def test_the_mapping_tutorial(demo):
    if real("landsat_nc").exists():
        shutil.copytree(real("landsat_nc"), "nc")
        shorter = {}
    else:
        shorter = {
            "nc nc/landsat96_polygons.shp": "demo/orthophoto.tif demo/labels.geojson --set weights=none",
            "nc/landsat96_points.shp": "demo/labels.geojson --include-seen",
        }
    follow("tutorials/polygons-to-map.md", shorter)
    assert json.loads(Path("assessment/metrics.json").read_text())["overall_accuracy"] > 0.5
    assert len(json.loads(Path("to_label/sample.geojson").read_text())["features"]) > 300


def test_the_tutorial_on_few_labels(demo):
    shorter = {
        "epochs=20": "epochs=2",
        "--set size=56": "--set size=56 --set blocks=1",
        "--set teacher.size=56": "--set teacher.size=56 --set teacher.blocks=1",
    }
    follow("tutorials/folder-to-small-model.md", shorter)
    assert len(Path("labels.csv").read_text().splitlines()) == 1 + 24
    assert len(Path("classes.csv").read_text().splitlines()) == 1 + 4
