"""What `train_map` gets right with no flag: thin classes, series, honest figures, and private files."""

import json
import shutil
import zipfile

import numpy as np
import pandas as pd
import pytest

import keras_rs
from keras_rs import KerasRSError
from keras_rs.inference.saved import find_saved
from keras_rs.maps.provenance import imagery_of
from tests.maps.drawing import box, point, write_shapes
from tests.maps.landscape import COLUMNS, COVER, ROWS, cover_of, seen, write_fields, write_series
from tests.support import UTM, write_raster

pytestmark = [
    pytest.mark.xdist_group("train_map"),
    pytest.mark.filterwarnings("error::keras_rs.KerasRSWarning"),
]
QUICK = {"weights": None, "tile": 4, "suggest": 0}


@pytest.fixture(autouse=True)
def few_samples(monkeypatch):
    monkeypatch.setattr("keras_rs.maps.labels.samples._SAMPLES", 800)
    monkeypatch.setattr("keras_rs.maps.learning.probing._EDGE_EXAMPLES", 400)
    monkeypatch.setattr("keras_rs.maps.learning.labelled_raster._PATCHES", 64)


@pytest.mark.filterwarnings("ignore:.*unfamiliar")
def test_a_river_of_one_pixel_outlasts_cells_of_two(tmp_path):
    is_river = np.round(48 + 3 * np.cos(COLUMNS / 6)) == ROWS
    cover = np.where(is_river, 0, COVER)
    raster = write_raster(tmp_path / "in.tif", seen(cover, noise=0.15), **UTM)
    run = keras_rs.train_map(
        raster, write_fields(tmp_path / "a.gpkg"), tmp_path / "out", **QUICK | {"tile": 16}
    )
    is_right = cover_of(run.folder / "map.tif") == cover
    assert run.stride == 2 and is_right[is_river].mean() > 0.95 and is_right.mean() > 0.98


def test_spectra_that_overlap_bring_back_no_specks(tmp_path):
    raster = write_raster(tmp_path / "in.tif", seen(noise=0.3), **UTM)
    run = keras_rs.train_map(
        raster, write_fields(tmp_path / "a.gpkg"), tmp_path / "out", **QUICK | {"tile": 8}
    )
    is_inside = (np.abs(ROWS % 24 - 11.5) < 10) & (np.abs(COLUMNS % 24 - 11.5) < 10)
    assert np.mean((cover_of(run.folder / "map.tif") == COVER)[is_inside]) > 0.995


@pytest.mark.filterwarnings("ignore:.*unfamiliar")
def test_next_years_series_may_have_other_dates_and_clouds(tmp_path):
    first = write_series(tmp_path / "2021", pd.date_range("2021-03-10", periods=12, freq="20D"))
    run = keras_rs.train_map(first, write_fields(tmp_path / "a.gpkg"), tmp_path / "out", tile=4, suggest=0)
    dates = pd.date_range("2022-03-04", periods=16, freq="15D")
    keras_rs.map_raster(run.folder, write_series(tmp_path / "2022", dates, (4, 10), 1), tmp_path / "map.tif")
    assert np.mean(cover_of(tmp_path / "map.tif") == COVER) > 0.97
    with pytest.raises(KerasRSError, match="gap"):
        keras_rs.map_raster(run.folder, write_series(tmp_path / "autumn", dates[9:]), tmp_path / "late.tif")


def test_touching_points_do_not_vouch_for_each_other(tmp_path, rng):
    fields = rng.uniform(500, 3000, (8, 8, 6)).repeat(12, 0).repeat(12, 1)
    labels = rng.permutation(64).reshape(8, 8) % 2
    points = [
        (point(12 * row + 5.5 + step // 2, 12 * column + 5.5 + step % 2), labels[row, column])
        for row, column, step in np.ndindex(8, 8, 4)
    ]
    raster = write_raster(tmp_path / "in.tif", np.float32(fields + rng.normal(0, 20, fields.shape)), **UTM)
    run = keras_rs.train_map(raster, write_shapes(tmp_path / "a.gpkg", points), tmp_path / "out", **QUICK)
    assert run.held_out.overall_accuracy < 0.7


@pytest.fixture(scope="module")
def clients(tmp_path_factory):
    """A run on the left half of a raster that lies in a folder with a telling name."""
    folder = tmp_path_factory.mktemp("work")
    pixels = np.dstack([seen() + 1e5 * (COLUMNS >= 48)[..., None], 0 * ROWS + 1]).astype(np.float32)
    raster = write_raster(folder / "hostile_bid" / "in.tif", pixels, **UTM)
    aoi = write_shapes(raster.with_name("aoi.gpkg"), [(box(0, 0, 96, 48), "")])
    options = QUICK | {"aoi": aoi, "bands": [3, 2, 1, 4], "nodata": -1, "suggest": 3}
    keras_rs.train_map(raster, write_fields(folder / "fields.gpkg"), folder / "out", **options)
    return folder, raster, options


def test_nothing_holds_a_folders_name_or_what_lies_outside_the_aoi(clients):
    out = clients[0] / "out"
    contents = [path.read_bytes() for path in out.iterdir()]
    contents.append(zipfile.ZipFile(out / "model.keras").read("config.json"))
    assert not any(b"hostile_bid" in content for content in contents)
    metadata = find_saved(out).metadata
    assert len(metadata.sites["xs"]) > 600 and max(metadata.sites["xs"]) < 500_000 + 2 * 48
    assert max(np.max(metadata.sites["values"]), *metadata.imagery.high) < 1e4


def test_a_map_finds_its_imagery_and_how_that_was_read(clients, tmp_path, monkeypatch):
    folder, raster, _ = clients
    (imagery,) = imagery_of(folder / "out/map.tif")
    assert (imagery.raster, imagery.options.bands, imagery.options.nodata) == (raster, (3, 2, 1, 4), -1)
    other = write_raster(tmp_path / "other.tif", seen(), **UTM)
    assert imagery_of(folder / "out/map.tif", [other])[0].options.bands is None
    monkeypatch.setenv("KERAS_RS_CACHE", str(tmp_path))  # As on the client's machine.
    with pytest.raises(KerasRSError, match="`imagery`"):
        imagery_of(folder / "out/map.tif")
    assert imagery_of(folder / "out/map.tif", [raster])[0].options.bands == (3, 2, 1, 4)


def test_no_map_of_a_model_is_assessed_on_its_training_shapes(clients, tmp_path):
    folder, raster, options = clients
    keras_rs.map_raster(folder / "out", raster, tmp_path / "again.tif", aoi=options["aoi"])
    for path in (folder / "out/map.tif", tmp_path / "again.tif"):
        with pytest.raises(KerasRSError, match="trained the map"):
            keras_rs.assess(path, folder / "fields.gpkg")
    shapes = folder / "fields.gpkg"
    with pytest.raises(KerasRSError, match="trained the map"):
        keras_rs.train_map(raster, shapes, tmp_path / "out", reference=shapes, **QUICK)


@pytest.mark.filterwarnings("ignore:.*unfamiliar")
def test_a_map_of_a_scene_classifier_knows_its_scenes_footprints(tmp_path):
    raster = write_raster(tmp_path / "in.tif", seen(), **UTM)
    shapes = write_fields(tmp_path / "a.gpkg")
    keras_rs.chips(raster, shapes, tmp_path / "chips", tile=14)
    model = keras_rs.train("cell_probe", tmp_path / "chips", weights=None)
    keras_rs.map_raster(model, raster, tmp_path / "map.tif")
    centres = [(point(row, column), COVER[row, column] + 1) for row in (12, 36) for column in (12, 36)]
    with pytest.raises(KerasRSError, match="trained the map"):
        keras_rs.assess(tmp_path / "map.tif", write_shapes(tmp_path / "b.gpkg", centres))


def test_overwrite_keeps_points_that_were_labelled_in_place(clients, tmp_path):
    folder, raster, options = clients
    out = shutil.copytree(folder / "out", tmp_path / "out")
    points = json.loads((out / "label_next.geojson").read_text())
    for feature in points["features"]:
        feature["properties"]["label"] = "1"
    (out / "label_next.geojson").write_text(labelled := json.dumps(points))
    labels = [folder / "fields.gpkg", out / "label_next.geojson"]
    keras_rs.train_map(raster, labels, out, overwrite=True, **options)
    assert labelled in [path.read_text() for path in out.glob("*.geojson")]
