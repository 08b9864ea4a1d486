"""`train_map` on a made-up raster whose true map is known."""

import json
import os
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio

import keras_rs
from keras_rs import KerasRSError
from keras_rs.inference.trained import TrainedModel
from keras_rs.maps.cells import classify_cells
from keras_rs.maps.labels.opening import open_labels
from keras_rs.maps.labels.samples import Samples
from keras_rs.maps.learning import fitting, probing, review
from keras_rs.maps.learning.candidates import Candidate, compare, probe_candidates, suits_backbone
from keras_rs.maps.learning.labelled_raster import LabelledRaster, open_complete_bands
from keras_rs.maps.tiling import Layout
from keras_rs.models.registry import MODELS
from keras_rs.raster.read_options import ReadOptions
from tests.pages.browsing import LabelPage
from tests.support import CLASSES, UTM, cli, noted, scene, snapshot, write_raster

pytestmark = [pytest.mark.xdist_group("train_map"), pytest.mark.filterwarnings("ignore:.*unfamiliar")]
# Three columns of 50 px, one for each class. Three squares in each are labelled.
TRUTH = np.tile(np.arange(150) // 50, (130, 1))
PIXELS = np.hstack([scene(label, np.random.default_rng(0), (130, 50)) for label in CLASSES])
SQUARES = [(at, top, 50 * at + 15, 20) for at in range(3) for top in (10, 55, 100)]
RELEASED = Path(__file__).parents[2] / "released" / "format_2" / "maps"
QUICK = {"weights": None, "tile": 8}


def write_squares(path, squares=SQUARES, names=CLASSES, transform=UTM["transform"]):
    features = [
        {
            "type": "Feature",
            "properties": {"label": names[at]},
            "geometry": {
                "type": "Polygon",
                "coordinates": [
                    [
                        transform * (left + x * side, top + y * side)
                        for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))
                    ]
                ],
            },
        }
        for at, top, left, side in squares
    ]
    crs = {"crs": {"type": "name", "properties": {"name": UTM["crs"]}}} if transform.a == 2 else {}
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features} | crs))
    return path


def on_pixels(path, shape=TRUTH.shape):
    """A map's value at each pixel, and its tags."""
    with rasterio.open(path) as dataset:
        values, stride = dataset.read(1), -(-shape[1] // dataset.width)
        return values.repeat(stride, 0).repeat(stride, 1)[: shape[0], : shape[1]], dataset.tags(1)


@contextmanager
def open_labelled(raster, labels):
    with (
        open_complete_bands(raster, ReadOptions()) as reader,
        open_labels(labels, reader.image.place) as shapes,
    ):
        yield LabelledRaster(reader, shapes, 0)


@pytest.fixture(autouse=True)
def few_samples(monkeypatch):
    monkeypatch.setattr("keras_rs.maps.labels.samples._SAMPLES", 600)
    for name, count in (
        ("probing._EDGE_EXAMPLES", 300),
        ("probing._POOL", 600),
        ("labelled_raster._PATCHES", 64),
    ):
        monkeypatch.setattr(f"keras_rs.maps.learning.{name}", count)


@pytest.fixture
def inputs(tmp_path):
    return write_raster(tmp_path / "in.tif", PIXELS, **UTM), write_squares(tmp_path / "labels.geojson")


def test_one_command_gives_a_right_map_its_areas_and_a_report(tmp_path):
    names = ("<b>checks</b>", "=smooth", "полосы")
    raster = write_raster(tmp_path / "in.tif", PIXELS, **UTM)
    labels, out = write_squares(tmp_path / "labels.geojson", names=names), tmp_path / "out"
    result = cli("train-map", raster, labels, "--out", out, "--set", "weights=none", "--suggest", 12)
    assert (
        result.exit_code == 0 and "Chose local statistics" in result.output and "20 px wide" in result.output
    )
    values, tags = on_pixels(out / "map.tif")
    assert np.mean(values == TRUTH) > 0.93 and [tags[f"CLASS_{n}"] for n in range(3)] == list(names)
    metrics, areas = json.loads((out / "metrics.json").read_text()), pd.read_csv(out / "areas.csv")
    assert metrics["overall_accuracy"] > 0.95 and len(metrics["candidates"]) == 4
    assert areas.drop(columns=["class", "mapped_m2"]).isna().all(axis=None)
    assert "on the labelled shapes" in result.stdout and "--sample" in result.stdout
    np.testing.assert_allclose(areas["mapped_m2"], 4 * 130 * 50, rtol=0.15)
    assert not (out / "train-map.unfinished").exists()

    keras_rs.map_raster(out, raster, tmp_path / "again.tif")
    np.testing.assert_array_equal(on_pixels(tmp_path / "again.tif")[0], values)
    assert len(json.loads((out / "label_next.geojson").read_text())["features"]) == 12


def test_accuracy_comes_from_unseen_shapes_so_arbitrary_labels_score_chance(tmp_path, rng):
    levels = rng.uniform(0, 255, (8, 8, 3)).repeat(16, 0).repeat(16, 1)
    raster = write_raster(tmp_path / "in.tif", levels.astype(np.uint8), **UTM)
    squares = [(rng.integers(2), 16 * row + 4, 16 * column + 4, 8) for row, column in np.ndindex(8, 8)]
    run = keras_rs.train_map(
        raster, write_squares(tmp_path / "a.geojson", squares), tmp_path / "out", **QUICK
    )
    assert run.held_out.overall_accuracy < 0.7


def test_a_least_area_shows_in_the_map_its_areas_and_its_accuracy(tmp_path):
    pixels = np.full((96, 96, 3), 60, np.uint8)
    ponds = [(1, top, left, 8) for top in (12, 60) for left in (12, 60)]
    for _, top, left, side in ponds:
        pixels[top : top + side, left : left + side] = 200
    fields = [(0, top + 20, left + 20, side) for _, top, left, side in ponds]
    raster, labels = (
        write_raster(tmp_path / "in.tif", pixels, **UTM),
        write_squares(tmp_path / "a.geojson", ponds + fields),
    )
    run = keras_rs.train_map(
        raster, labels, tmp_path / "out", min_area=2000, title="Ponds", colours={CLASSES[0]: "red"}, **QUICK
    )
    assert run.areas["mapped_m2"].tolist() == pytest.approx([4 * 96**2, 0], rel=1e-3)
    assert run.held_out.per_class[CLASSES[1]]["producers_accuracy"] == 0
    page = (run.folder / "report.html").read_text("utf-8")
    assert "<h1>Ponds" in page and "2,000 m²" in page and "rgb(255, 0, 0)" in page


def test_codes_bands_and_nodata_reach_the_map_and_the_model(tmp_path, rng):
    pixels = np.dstack([rng.integers(1, 255, (130, 150), np.uint8), PIXELS.clip(1)])
    pixels[np.add.outer(np.arange(130), np.arange(150)) > 255] = 0
    raster = write_raster(tmp_path / "in.tif", pixels, photometric="minisblack", **UTM)
    labels = write_squares(tmp_path / "labels.geojson", names=(2, 10, 31))
    truth = np.array([2, 10, 31], np.uint8)[TRUTH]
    reference = write_raster(tmp_path / "reference.tif", truth, **UTM)
    reading = {"bands": [4, 2, 3], "scale": 2, "nodata": 0}
    run = keras_rs.train_map(
        raster, labels, tmp_path / "out", reference=reference, stride=1, **reading, **QUICK
    )
    values, is_valid = on_pixels(tmp_path / "out/map.tif")[0], pixels[..., 0] > 0
    np.testing.assert_array_equal(values != 255, is_valid)
    assert run.reference.seen_count >= 9 * 20**2
    assert run.reference.overall_accuracy > 0.9
    assert run.areas["mapped_m2"].sum() == pytest.approx(4 * is_valid.sum(), rel=0.01)
    keras_rs.map_raster(run.folder, raster, tmp_path / "again.tif")
    np.testing.assert_array_equal(on_pixels(tmp_path / "again.tif")[0], values)


def test_a_label_raster_on_a_plain_image_and_classes_of_one_shape(tmp_path):
    raster = write_raster(tmp_path / "in.png", PIXELS[:40, :100], "PNG")
    labels = write_raster(tmp_path / "labels.png", (TRUTH[:40, :100] * 4 + 3).astype(np.uint8), "PNG")
    with noted("Not evaluated.*3, 7"):
        run = keras_rs.train_map(raster, labels, tmp_path / "out", weights=None)
    assert np.mean(on_pixels(run.folder / "map.tif", (40, 100))[0] == TRUTH[:40, :100] * 4 + 3) > 0.9
    assert run.held_out is None and "accuracy is unknown" in (run.folder / "report.html").read_text()
    assert json.loads((run.folder / "metrics.json").read_text())["overall_accuracy"] is None


@pytest.mark.slow
def test_a_model_of_the_zoo_trains_on_chips(inputs, tmp_path, monkeypatch):
    monkeypatch.setattr("keras_rs.maps.learning.fitting._CHIPS", 60)
    settings = MODELS["lpcnn"].tiny | {"precision": "float32"}
    run = keras_rs.train_map(*inputs, tmp_path / "out", model="lpcnn", tile=24, suggest=3, **settings)
    model = keras_rs.load_model(run.folder)
    assert (model.metadata.architecture, model.tile_size, run.stride) == ("lpcnn", (24, 24), 6)
    assert (
        np.mean(on_pixels(run.folder / "map.tif")[0] == TRUTH) > 0.75 and run.held_out.overall_accuracy > 0.8
    )


@pytest.mark.slow
def test_an_interrupted_run_goes_on_to_the_same_map(inputs, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    whole, out = keras_rs.train_map(*inputs, tmp_path / "whole", **QUICK), tmp_path / "out"
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("keras_rs.maps.learning.train_map.write_map", interrupt)
        keras_rs.train_map(*inputs, out, **QUICK)
    assert [path.name for path in out.iterdir()] == ["train-map.unfinished"]
    with pytest.raises(KerasRSError, match="differs in its seed"):
        keras_rs.train_map(*inputs, out, seed=1, **QUICK)
    monkeypatch.setattr(fitting, "CellProbe", None)  # Nothing is fitted again.
    keras_rs.train_map(*inputs, out, **QUICK)
    for name in ("map.tif", "confidence.tif", "metrics.json"):
        assert (out / name).read_bytes() == (whole.folder / name).read_bytes()
    before = snapshot(out)
    with pytest.raises(KerasRSError, match="overwrite"):
        keras_rs.train_map(*inputs, out, **QUICK)
    assert snapshot(out) == before


@pytest.mark.slow
@pytest.mark.parametrize("name", ["statistics", "tokens"])
def test_each_export_gives_the_models_map(name, tmp_path):
    import tensorflow as tf

    model = keras_rs.load_model(RELEASED / name)
    for file in ("model.onnx", "model.tflite"):
        keras_rs.export(model, tmp_path / file)
        keras_rs.map_raster(tmp_path / file, RELEASED / "ortho.tif", tmp_path / f"{file}.tif")
        found, expected = (
            on_pixels(path)[0] for path in (tmp_path / f"{file}.tif", RELEASED / name / "map.tif")
        )
        assert np.mean(found == expected) > 0.999
    keras_rs.export(model, tmp_path / "serving")
    tile = PIXELS[None, : model.tile_size[0], : model.tile_size[1]].astype(np.float32)
    served = tf.saved_model.load(tmp_path / "serving").signatures["serving_default"](image=tf.constant(tile))
    cells = classify_cells(TrainedModel(model), tile, 1)[0]
    np.testing.assert_allclose(served["cell_probabilities"], cells, atol=1e-4)


def test_suggested_points_join_the_polygons_and_the_backbone_runs_once(
    inputs, tmp_path, browser, empty_cache, monkeypatch
):
    monkeypatch.setattr(
        "keras_rs.maps.learning.candidates.probe_candidates", lambda *_: [Candidate(56, 4, True)]
    )
    mislabelled = write_squares(tmp_path / "wrong.geojson", [*SQUARES, (2, 35, 20, 12)])
    first = keras_rs.train_map(
        inputs[0], mislabelled, tmp_path / "first", suggest=3, **MODELS["cell_probe"].tiny
    )
    kept = snapshot(Path(os.environ["KERAS_RS_CACHE"], "features"))
    assert len([content for content in kept.values() if content]) == 3 * 3  # The map's tiles.
    with rasterio.open(first.folder / "map.tif") as dataset:
        assert first.stride == 4 and dataset.shape == TRUTH.shape
    browser.get((first.folder / "advice.html").as_uri())
    assert "labelled stripes" in browser.find_element("id", "disputed").text

    page = LabelPage(browser, first.folder / "label.html")
    page.press("1", "2", "3")
    files = [mislabelled, page.save()]
    second = keras_rs.train_map(inputs[0], files, tmp_path / "second", suggest=0, **MODELS["cell_probe"].tiny)
    assert "Trained on 13 shapes" in (second.folder / "report.html").read_text("utf-8")
    assert snapshot(Path(os.environ["KERAS_RS_CACHE"], "features")) == kept
    assert not (second.folder / "label.html").exists()


def test_a_rough_class_gets_no_halo(tmp_path, rng):
    is_village = np.pad(np.ones((40, 40), bool), 36)
    rough, smooth = rng.uniform(60, 250, (112, 112, 3)), rng.normal(50, 3, (112, 112, 3))
    pixels = np.where(is_village[..., None], rough, smooth).astype(np.float32)
    squares = [(0, 4, at, 12) for at in (4, 50, 96)] + [(1, at, at, 10) for at in (44, 58)]
    raster, labels = (
        write_raster(tmp_path / "in.tif", pixels, **UTM),
        write_squares(tmp_path / "a.geojson", squares),
    )
    run = keras_rs.train_map(raster, labels, tmp_path / "out", weights=None, tile=16, suggest=0)
    assert run.areas["mapped_m2"][1] == pytest.approx(4 * 40**2, rel=0.04)


def test_mistakes_for_a_class_of_one_shape_count_against_the_true_class():
    table = pd.DataFrame({"row": range(5), "column": 0, "label": [0, 0, 0, 0, 1], "shape": range(5)})
    logits = np.array([[1, 0], [0, 1], [0, 1], [0, 1], [np.nan, np.nan]])
    areas = pd.DataFrame({"class_name": ["grass", "pasture"], "area_m2": [10.0, 30.0]})
    found = review.assess_held_out(Samples(["grass", "pasture"], table, table), logits, areas).per_class
    assert found["grass"]["producers_accuracy"] == 0.25 and found["pasture"]["users_accuracy"] is None


def test_a_point_weighs_as_much_as_a_usual_polygon_and_changes_no_candidate():
    samples = samples_of([10, 20, 60, 1, 1, 1, 1])
    np.testing.assert_allclose(samples.weights / samples.weights[0], [1, 2, 6, 2, 2, 2, 2])
    sizes = 5000, None, None, True
    assert probe_candidates(samples, *sizes) == probe_candidates(samples_of([10, 20, 60]), *sizes)


def test_a_scene_classifier_is_judged_by_its_maps_own_cells(model, inputs, tmp_path):
    keras_rs.map_raster(model, inputs[0], tmp_path / "map.tif", stride=12, confidence=tmp_path / "sure.tif")
    corners = write_squares(tmp_path / "corners.geojson", [(0, 0, 0, 20), (1, 60, 40, 20), (2, 110, 130, 20)])
    with open_labelled(inputs[0], corners) as labelled:
        trained = TrainedModel(model)
        layout = Layout.of(trained, TRUTH.shape, None, 12)
        found = fitting._mapped_samples(labelled, trained, layout, labelled.samples.table.index).max(axis=1)
    np.testing.assert_allclose(
        found, on_pixels(tmp_path / "sure.tif")[0][*labelled.samples.positions.T], atol=1e-4
    )


def test_an_input_is_never_replaced(inputs, tmp_path):
    raster = inputs[0].rename(tmp_path / "map.tif")
    with pytest.raises(KerasRSError, match="is an input"):
        keras_rs.train_map(raster, inputs[1], tmp_path, overwrite=True, **QUICK)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"weights": "mobilenet_v3"}], ids=["dinov2", "mobilenet"])
def test_a_backbone_maps_and_its_head_may_come_first(settings, inputs, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "keras_rs.maps.learning.candidates.probe_candidates", lambda *_: [Candidate(64, 4, True)]
    )
    run = keras_rs.train_map(*inputs, tmp_path / "deep", views=1, suggest=0, **settings)
    assert np.mean(on_pixels(run.folder / "map.tif")[0] == TRUTH) > 0.9
    model = keras_rs.load_model(run.folder)
    assert ("mobilenetv3" if settings else "dinov2") in model.pretrained_weights["source"]
    tile = PIXELS[None, :64, 20:84].astype(np.float32)
    cells = classify_cells(TrainedModel(model), tile, 1)[0]
    np.testing.assert_allclose(model.exported(tile)["cell_probabilities"], cells, atol=1e-3)


def test_a_backbone_that_cannot_be_had_is_refused(inputs, tmp_path, monkeypatch):
    def unreachable(*_, **__):
        raise OSError("no network")

    monkeypatch.setattr("huggingface_hub.hf_hub_download", unreachable)
    with pytest.raises(KerasRSError, match=r"no network.*`weights=none`"):
        keras_rs.train_map(*inputs, tmp_path / "out")
    keras_rs.train_map(*inputs, tmp_path / "out", suggest=0, **QUICK)  # The remedy needs no `overwrite`.


def test_a_sample_gets_its_own_cells_features_in_every_view(tmp_path, rng):
    pixels = rng.integers(1, 255, size=(130, 150, 3), dtype=np.uint8)
    raster = write_raster(tmp_path / "in.tif", pixels, **UTM)
    with open_labelled(raster, write_squares(tmp_path / "labels.geojson")) as labelled:
        entry, table = MODELS["cell_probe"], labelled.samples.table
        trained = probing.CellProbe(labelled, entry, entry.recipes["fast"], Candidate(1, 1)).trained
        features = probing.cell_features(labelled, trained, labelled.samples.positions, table.index % 8)[1]
    imagery = labelled.imagery
    expected = (pixels[*labelled.samples.positions.T] - imagery.mean) / imagery.std
    np.testing.assert_allclose(features[:, :3], expected, atol=0.02)


def samples_of(widths):
    shapes = pd.DataFrame(
        {"label": np.arange(len(widths)) % 2, "width": widths, "is_point": np.equal(widths, 1)}
    )
    return Samples(["a", "b"], shapes.assign(shape=shapes.index), shapes.assign(group=shapes.index))


@pytest.mark.parametrize(
    ("width", "metres", "expected"),
    [
        (1, 250, [(4, 1), (8, 1), (16, 1), (32, 2), (64, 4)]),
        (3, 30, [(4, 1)]),
        (8, 30, [(4, 1), (8, 2), (16, 2)]),
        (8, 0.3, [(4, 1), (8, 2), (16, 2), (112, 4)]),
        (200, 0.3, [(4, 1), (8, 2), (16, 4), (32, 8), (64, 16), (112, 8), (224, 16), (448, 32)]),
    ],
)
def test_the_candidates_follow_from_the_shapes(width, metres, expected):
    samples = samples_of([width] * 4)
    found = probe_candidates(samples, 5000, None, None, suits_backbone(samples, metres))
    assert [(x.tile, x.stride) for x in found] == expected


def test_the_simplest_of_the_equally_good_is_chosen(rng):
    samples = samples_of([10] * 200)
    good = 2 * np.eye(2)[samples.labels] + rng.normal(size=(200, 2))
    slightly_better = good.copy()
    slightly_better[0, 0] += 1
    logits = [rng.normal(size=(200, 2)), good, slightly_better]
    table = compare([Candidate(tile, 1) for tile in (4, 8, 16)], logits, samples)
    assert table["loss"].argmin() == 2 and table["chosen"].tolist() == [False, True, False]


@pytest.mark.slow
def test_landsat_as_it_comes_gets_a_small_tile(real_data, tmp_path):
    folder = real_data / "landsat_nc"
    shapes, points = (folder / f"landsat96_{name}.shp" for name in ("polygons", "points"))
    with noted("much of the ground has no value"):
        run = keras_rs.train_map(folder, shapes, tmp_path / "out", field="label", reference=points)
    assert run.tile <= 16 and run.stride == 1 and run.reference.sample_count > 700
    assert run.reference.overall_accuracy > 0.5
