"""What a release wrote opens for ever, with the same answers."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio

import keras_rs
from keras_rs.models.registry import MODELS
from keras_rs.training.checkpoints import read_checkpoint
from tests.released.make import INTERRUPTED
from tests.released.make_kinds import KINDS, NO_DATA, inputs_of, own_network
from tests.released.make_maps import MAP_RUNS
from tests.support import CLASSES, arrays, noted, probabilities, scene_set

FORMATS = sorted(Path(__file__).parent.glob("format_*"))
FILES = sorted(Path(__file__).parent.glob("format_*/*.keras"))


def test_every_architecture_is_kept():
    assert {path.stem for path in FILES} >= set(MODELS)


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_opens_with_the_same_answers(path):
    model, expected = keras_rs.load_model(path), np.load(path.with_suffix(".npz"))
    assert model.class_names == list(CLASSES)
    assert model.tile_size == (32, 32)
    np.testing.assert_allclose(model(expected["images"]), expected["probabilities"], atol=1e-4)


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_an_unfinished_run_resumes(folder, tmp_path):
    shutil.copy(folder / "unfinished" / "checkpoint.npz", tmp_path)
    stored, before = (
        np.load(folder / "unfinished" / "scenes.npz"),
        read_checkpoint(tmp_path / "checkpoint.npz"),
    )
    scenes = keras_rs.load_scenes(stored["images"], stored["labels"])
    keras_rs.train_run("lpcnn", scenes, tmp_path, resume=True, **before.identity["recipe"])
    losses = pd.read_csv(tmp_path / "history.csv")["loss"].tolist()
    assert losses[:2] == pytest.approx([row["loss"] for row in before.history], rel=1e-12)
    assert len(losses) == 4


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_benchmark_results_stay_whole(folder, tmp_path):
    shutil.copy(folder / "results.csv", tmp_path)
    keras_rs.benchmark(scene_set(4), ["lbp", "sift"], 1, out=tmp_path)
    old, new = (pd.read_csv(place / "results.csv") for place in (folder, tmp_path))
    pd.testing.assert_frame_equal(new[old.columns][:-1], old)


@pytest.fixture(params=FORMATS, ids=lambda folder: folder.name)
def runs(request, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(request.param / "runs", tmp_path / "runs"))


@pytest.mark.parametrize("name", INTERRUPTED)
@pytest.mark.slow
def test_each_way_to_fit_resumes_to_the_releases_result(runs, name):
    settings = json.loads(Path(name, "settings.json").read_text())
    before = read_checkpoint(Path(name, "checkpoint.npz"))
    keras_rs.train_run(name, "scenes", name, resume=True, **settings)
    found, expected = (pd.read_csv(Path(name, file)) for file in ("history.csv", "expected_history.csv"))
    assert list(found.columns) == list(expected.columns)
    assert found["loss"][: len(before.history)].tolist() == pytest.approx([r["loss"] for r in before.history])
    # L-BFGS may stop an iteration sooner on another processor, so each stage's end is compared.
    ends = [table.groupby("stage")["loss"].last().to_dict() for table in (found, expected)]
    assert ends[0] == pytest.approx(ends[1], rel=0.02, abs=1e-3)


def test_a_finished_run_opens_with_its_split_and_its_answers(runs):
    settings = json.loads(Path("lpcnn/settings.json").read_text())
    with noted("finished already"):
        run = keras_rs.train_run("lpcnn", "scenes", "finished", resume=True, **settings)
    stored = pd.read_csv("finished/predictions.csv")
    for evaluation in (run.evaluation, keras_rs.evaluate("finished", "finished/split.csv")):
        assert list(evaluation.predictions.columns) == list(stored.columns)
        np.testing.assert_allclose(probabilities(evaluation.predictions), probabilities(stored), atol=1e-4)
        for key, value in json.loads(Path("finished/metrics.json").read_text()).items():
            found = json.loads(json.dumps(evaluation.to_dict()[key]))
            assert found == (pytest.approx(value, abs=1e-3) if isinstance(value, float) else value)


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_chips_open_with_their_labels(folder):
    scenes = keras_rs.load_scenes(folder / "chips")
    assert scenes.class_names == ["1", "2", "3"]
    assert scenes.labels.tolist() == [0, 0, 1, 1, 2, 2]
    assert scenes.pixels(0).shape == (32, 32, 3)


def read(path):
    with rasterio.open(path) as dataset:
        return dataset.read(1), dataset.transform, dataset.tags(1)


MAPS = sorted(Path(__file__).parent.glob("format_*/maps"))
EXPORTS = sorted(Path(__file__).parent.glob("format_*/exports/model.*"))


@pytest.mark.filterwarnings("ignore:.*unfamiliar")
@pytest.mark.parametrize("name", MAP_RUNS)
@pytest.mark.parametrize("folder", MAPS, ids=lambda folder: folder.parent.name)
def test_a_model_of_train_map_gives_its_map(folder, name, tmp_path):
    keras_rs.map_raster(
        folder / name, folder / "ortho.tif", tmp_path / "map.tif", confidence=tmp_path / "confidence.tif"
    )
    classes, transform, tags = read(tmp_path / "map.tif")
    stored_classes, stored_transform, stored_tags = read(folder / name / "map.tif")
    assert transform == stored_transform and tags.items() >= stored_tags.items()
    assert np.mean(classes == stored_classes) > 0.999
    confidence = [read(place / "confidence.tif")[0].astype(float) for place in (tmp_path, folder / name)]
    np.testing.assert_allclose(*confidence, atol=1e-3)


@pytest.mark.filterwarnings("ignore:.*unfamiliar")
@pytest.mark.parametrize("folder", MAPS, ids=lambda folder: folder.parent.name)
@pytest.mark.slow
def test_an_unfinished_map_is_finished(folder, tmp_path):
    out = shutil.copytree(folder / "unfinished", tmp_path / "run")
    inputs = (folder / "ortho.tif", folder / "labels.geojson")
    keras_rs.train_map(*inputs, out, **MAP_RUNS["statistics"])
    assert np.mean(read(out / "map.tif")[0] == read(folder / "statistics/map.tif")[0]) > 0.999


@pytest.mark.parametrize("path", EXPORTS, ids=lambda path: f"{path.parents[1].name}-{path.name}")
def test_an_export_gives_its_answers(path):
    table = keras_rs.predict(path, arrays(1, seed=1)[0])
    np.testing.assert_allclose(probabilities(table), np.loadtxt(path.with_name("expected.txt")), atol=1e-4)


KIND_FOLDERS = sorted(Path(__file__).parent.glob("format_*/kinds"))
TRAINED_RESULTS = sorted(Path(__file__).parent.glob("format_*/trained_results.csv"))
SERIES = sorted(Path(__file__).parent.glob("format_*/series"))


@pytest.mark.filterwarnings("ignore:.*unfamiliar")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("folder", KIND_FOLDERS, ids=lambda folder: folder.parent.name)
def test_each_kind_of_model_gives_what_predict_gave(folder, kind):
    path = folder / f"{kind}.keras"
    sources = inputs_of(kind, folder)
    expected = np.loadtxt(path.with_suffix(".txt"))
    answers = [probabilities(keras_rs.predict(path, source)) for source in sources]
    np.testing.assert_allclose(np.concatenate(answers), expected, atol=1e-4)
    if kind == "scaled":
        sources = [np.stack([stored_bands(file) for file in sorted(s.rglob("*.tif"))]) for s in sources]
    model = keras_rs.load_model(path)
    np.testing.assert_allclose(np.concatenate([model(images) for images in sources]), expected, atol=1e-3)


def stored_bands(path):
    with rasterio.open(path) as dataset:
        pixels = dataset.read([4, 3, 2]).transpose(1, 2, 0)
    assert NO_DATA in pixels
    return pixels.astype(np.float32)


@pytest.mark.filterwarnings("ignore:.*unfamiliar")
@pytest.mark.parametrize("name", ["savedmodel", "scaled.onnx"])
@pytest.mark.parametrize("folder", KIND_FOLDERS, ids=lambda folder: folder.parent.name)
def test_the_export_of_a_scaled_model_gives_what_predict_gave(folder, name):
    answers = [
        probabilities(keras_rs.predict(folder / name, source)) for source in inputs_of("scaled", folder)
    ]
    np.testing.assert_allclose(np.concatenate(answers), np.loadtxt(folder / "scaled.txt"), atol=1e-3)


@pytest.mark.parametrize("folder", SERIES, ids=lambda folder: folder.parent.name)
def test_a_model_of_a_series_gives_its_map_and_a_sample_its_areas(folder, tmp_path):
    keras_rs.map_raster(folder / "model.keras", folder / "dates", tmp_path / "map.tif")
    assert np.mean(read(tmp_path / "map.tif")[0] == read(folder / "map.tif")[0]) > 0.999
    stored = pd.read_csv(folder / "areas.csv")
    areas = keras_rs.assess(folder / "map.tif", folder / "sample.geojson").areas
    pd.testing.assert_frame_equal(areas[stored.columns], stored, check_dtype=False)


@pytest.mark.parametrize("path", TRAINED_RESULTS, ids=lambda path: path.parent.name)
def test_the_rows_of_trained_models_stay_whole(path, tmp_path):
    shutil.copy(path, tmp_path / "results.csv")
    keras_rs.benchmark(scene_set(4), ["lbp"], 1, out=tmp_path)
    old = pd.read_csv(path)
    new = pd.read_csv(tmp_path / "results.csv").query("model != 'lbp'").reset_index(drop=True)
    assert own_network.__name__ in list(old["model"])
    pd.testing.assert_frame_equal(new[old.columns], old, check_dtype=False)
