"""Maps of rasters with missing pixels, collars, other resolutions, or several files."""

import warnings

import numpy as np
import pytest
import rasterio
import shapely
from affine import Affine

import keras_rs
from keras_rs import KerasRSError
from keras_rs.maps import tiling
from tests.maps.mosaic import LAYOUT, MOSAIC, mapped, polygons_of
from tests.support import UTM, cli, write_raster

# A tile that straddles two scenes is rightly unfamiliar.
pytestmark = pytest.mark.filterwarnings("ignore:.*are unfamiliar")

ROWS, COLUMNS = np.indices(MOSAIC.shape[:2])
GAPS = {
    "slanted edge": (ROWS + 32 > COLUMNS) & (COLUMNS >= 32) | (COLUMNS < 32),
    "round hole": np.hypot(ROWS - 60, COLUMNS - 70) < 17,
    "scan lines": (ROWS + COLUMNS // 8) % 16 < 3,
}


def without(missing, fill=0):
    return np.where(missing[..., None], fill, MOSAIC).astype(np.float32 if np.isnan(fill) else np.uint8)


@pytest.mark.parametrize(
    ("missing", "fill", "profile"),
    [
        (COLUMNS % 32 >= 16, 0, {"nodata": 0}),
        (ROWS % 32 < 22, np.nan, {}),
        (ROWS % 32 > COLUMNS % 32, 7, {"mask": ROWS % 32 <= COLUMNS % 32}),
    ],
    ids=["half, nodata", "two thirds, NaN", "diagonal, mask"],
)
def test_a_tile_is_classified_from_its_valid_pixels(model, tmp_path, missing, fill, profile):
    classes, confidence, _ = mapped(model, tmp_path, without(missing, fill), UTM | profile)
    tiles = without(missing, np.nan).reshape(3, 32, 4, 32, 3).swapaxes(1, 2).reshape(12, 32, 32, 3)
    np.testing.assert_array_equal(classes, LAYOUT)
    np.testing.assert_allclose(confidence.ravel(), keras_rs.predict(model, tiles)["confidence"], atol=1e-5)


@pytest.mark.parametrize(("valid_columns", "has_class"), [(1, False), (7, False), (8, True)])
def test_a_tile_with_too_few_valid_pixels_has_no_class(model, tmp_path, valid_columns, has_class):
    classes, _, areas = mapped(model, tmp_path, without(96 + valid_columns <= COLUMNS, np.nan))
    assert ((classes[:, 3] != 255) == has_class).all()
    assert areas["pixels"].sum() == 96 * (96 + has_class * valid_columns)


@pytest.mark.parametrize(
    ("gap", "name", "stride"),
    [("slanted edge", "map.gpkg", 32), ("round hole", "map.geojson", 8), ("scan lines", "map.gpkg", 20)],
)
def test_areas_and_polygons_stop_at_valid_ground(model, tmp_path, monkeypatch, gap, name, stride):
    monkeypatch.setattr(tiling, "WINDOW_SIDE", 70)
    raster, valid = write_raster(tmp_path / "in.tif", without(GAPS[gap]), nodata=0, **UTM), ~GAPS[gap]
    areas = keras_rs.map_raster(model, raster, tmp_path / name, stride=stride)
    polygons, ids, _ = polygons_of(tmp_path / name)
    assert areas["pixels"].sum() == valid.sum()
    assert areas["area_m2"].sum() == pytest.approx(4 * valid.sum() / 0.9996**2, rel=1e-5)
    np.testing.assert_allclose(np.bincount(ids, shapely.area(polygons), 3), 4 * areas["pixels"], atol=0.1)
    inside = shapely.contains_xy(shapely.union_all(polygons), 500_001 + 2 * COLUMNS, 5_299_999 - 2 * ROWS)
    np.testing.assert_array_equal(inside, valid)
    assert {path.name for path in tmp_path.iterdir()} == {"in.tif", name}


@pytest.mark.parametrize(
    ("missing", "fill"),
    [(COLUMNS < 32, 0), (ROWS >= 64, 255), ((ROWS // 32 == 1) & (COLUMNS // 32 == 2), 0)],
    ids=["black collar", "white collar", "blank sheet inside"],
)
def test_an_undeclared_collar_gets_no_class(model_file, tmp_path, missing, fill):
    raster = write_raster(tmp_path / "in.tif", without(missing, fill), **UTM)
    assert "--nodata none" in cli("map", model_file, raster, tmp_path / "b.tif").output
    with rasterio.open(tmp_path / "b.tif") as result:
        np.testing.assert_array_equal(result.read(1), np.where(missing[::32, ::32], 255, LAYOUT))


def test_a_real_collar_is_left_out(model, real_data, tmp_path):
    raster = real_data / "rasters" / "s2_TCI.jp2"
    whole = keras_rs.map_raster(model, raster, tmp_path / "a.tif", nodata="none")
    valid = keras_rs.map_raster(model, raster, tmp_path / "b.tif")
    assert valid["pixels"].sum() < 0.8 * whole["pixels"].sum()


@pytest.mark.parametrize(("zoom", "sharing"), [(3, True), (4, False), (6, "approximate")])
def test_a_finer_raster_is_averaged_down(model, tmp_path, rng, zoom, sharing):
    noise = rng.normal(0, 40, (96, zoom, 128, zoom, 3))
    fine = MOSAIC[:, None, :, None] + noise - noise.mean(axis=(1, 3), keepdims=True)
    fine = fine.reshape(96 * zoom, 128 * zoom, 3).astype(np.float32)
    found = mapped(model, tmp_path, fine, tile=32 * zoom, stride=16 * zoom, share_compute=sharing)[1]
    np.testing.assert_allclose(found, mapped(model, tmp_path, stride=16)[1], atol=1e-4)


def write_sheets(folder):
    for top, bottom in ((0, 50), (50, 96)):
        for left, right in ((0, 70), (70, 128)):
            place = UTM | {"transform": Affine(2, 0, 500_000 + 2 * left, 0, -2, 5_300_000 - 2 * top)}
            write_raster(folder / f"sheet_{top}_{left}.tif", MOSAIC[top:bottom, left:right], **place)


def write_bands(folder):
    for band in range(3):
        write_raster(folder / f"scene_B{band + 1}.tif", MOSAIC[..., band], **UTM)


@pytest.mark.parametrize(
    ("write", "name"), [(write_sheets, "parts"), (write_sheets, "parts/*.tif"), (write_bands, "parts")]
)
def test_several_files_give_the_map_of_one(model, tmp_path, write, name):
    write(tmp_path / "parts")
    _, confidence, areas = mapped(model, tmp_path, stride=16)
    found = keras_rs.map_raster(
        model, tmp_path / name, tmp_path / "a.tif", stride=16, confidence=tmp_path / "b.tif"
    )
    with rasterio.open(tmp_path / "b.tif") as result:
        np.testing.assert_allclose(result.read(1), confidence, atol=1e-6)
        assert result.transform == Affine(32, 0, 500_000, 0, -32, 5_300_000)
    assert found.equals(areas)
    with pytest.raises(KerasRSError, match="is an input"), warnings.catch_warnings(action="ignore"):
        keras_rs.map_raster(model, tmp_path / name, next((tmp_path / "parts").iterdir()), overwrite=True)


def test_dask_workers_open_a_pattern_of_sheets(model, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(tiling, "WINDOW_SIDE", 70)
    write_sheets(tmp_path / "parts")
    _, confidence, areas = mapped(model, tmp_path, stride=16)
    local = {"host": "127.0.0.1", "protocol": "tcp", "worker_dashboard_address": "127.0.0.1:0"}
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None, **local) as client:
        options = {"stride": 16, "confidence": tmp_path / "b.tif", "scheduler": client}
        assert keras_rs.map_raster(model, tmp_path / "parts/*.tif", tmp_path / "a.tif", **options).equals(
            areas
        )
    with rasterio.open(tmp_path / "b.tif") as result:
        np.testing.assert_allclose(result.read(1), confidence, atol=1e-6)
