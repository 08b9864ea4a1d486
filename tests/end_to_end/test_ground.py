"""The options of a large raster, and files that must not be its bands, through the commands."""

import numpy as np
import pytest
import rasterio
import shapely
from affine import Affine

import keras_rs
from keras_rs import KerasRSError
from keras_rs.inference.trained import TrainedModel
from keras_rs.maps import map_files, tiling, windows
from keras_rs.raster.raster import RasterFile
from tests.maps.drawing import box, corners, write_shapes
from tests.raster.reading import ground
from tests.support import UTM, cli, noted, write_raster

pytestmark = pytest.mark.filterwarnings("ignore::keras_rs.KerasRSWarning")
PIXELS = ground(shape=(96, 96))
ROWS, COLUMNS = np.indices(PIXELS.shape[:2])
CODES = np.uint8(1 + COLUMNS // 32)
QUICK = "--tile", 4, "--set", "weights=none"


def classes(path):
    with rasterio.open(path) as dataset:
        return dataset.read(1, masked=True).astype(int).filled(-1)


@pytest.fixture
def raster(tmp_path):
    return write_raster(tmp_path / "ortho.tif", PIXELS, **UTM)


def test_the_aoi_limits_the_map_and_its_areas_and_changes_no_class(tmp_path, raster, model, monkeypatch):
    whole = keras_rs.map_raster(model, raster, tmp_path / "whole.tif")
    monkeypatch.setattr(map_files, "_BLOCK_WIDTH", 1)
    aoi = write_shapes(tmp_path / "aoi.gpkg", [(box(0, 0, 34, 64), "")])
    areas = keras_rs.map_raster(model, raster, tmp_path / "part.tif", aoi=aoi)
    expected = classes(tmp_path / "whole.tif")
    expected[2] = expected[:, 2] = -1
    np.testing.assert_array_equal(classes(tmp_path / "part.tif"), expected)
    assert areas["area_m2"].sum() == pytest.approx(whole["area_m2"].sum() * 34 * 64 / 96**2, rel=1e-4)
    keras_rs.map_raster(model, raster, tmp_path / "part.gpkg", aoi=aoi)
    outlines = shapely.from_wkb(pytest.importorskip("pyogrio").raw.read(tmp_path / "part.gpkg")[2])
    assert shapely.union_all(outlines).equals(box(0, 0, 34, 64))


@pytest.mark.parametrize("kind", ["polygons", "raster", "coarser raster"])
def test_the_mask_leaves_ground_out(tmp_path, raster, model, kind):
    if kind == "polygons":
        mask = write_shapes(tmp_path / "mask.geojson", [(box(0, 0, 48, 96), "")])
    elif kind == "raster":
        mask = write_raster(
            tmp_path / "mask.tif", np.uint8(np.where(ROWS < 48, 7, 255 * (ROWS > 90))), nodata=255, **UTM
        )
    else:
        place = UTM | {"transform": Affine(32, 0, 500_000, 0, -32, 5_300_000)}
        mask = write_raster(tmp_path / "mask.tif", np.ones((3, 6), np.uint8), **place)
    with noted("mask leaves out about 50.0%"):
        areas = keras_rs.map_raster(model, raster, tmp_path / "map.tif", mask=mask)
    assert areas["pixels"].sum() == 48 * 96
    assert (classes(tmp_path / "map.tif") >= 0).all(axis=1).tolist() == [False, True, True]


@pytest.mark.parametrize("kind", ["aoi", "mask", "mosaic"])
def test_windows_without_ground_are_not_read(tmp_path, raster, model, kind, monkeypatch):
    monkeypatch.setattr(tiling, "WINDOW_SIDE", 32)
    seen = []
    read = windows.WindowTask.read
    monkeypatch.setattr(windows.WindowTask, "read", lambda *given: seen.append(given[0]) or read(*given))
    corner, rest = box(1, 1, 31, 31), box(0, 0, 96, 96) - box(1, 1, 31, 31)
    options = {}
    if kind == "mosaic":
        for name, left in (("a", 0), ("b", 3200)):
            place = UTM | {"transform": Affine(2, 0, 500_000 + 2 * left, 0, -2, 5_300_000)}
            raster = write_raster(tmp_path / "sheets" / f"{name}.tif", PIXELS[:32, :32], **place).parent
    else:
        options[kind] = write_shapes(tmp_path / "a.gpkg", [(corner if kind == "aoi" else rest, "")])
    areas = keras_rs.map_raster(model, raster, tmp_path / "map.tif", **options)
    assert len(seen) == areas["cells"].sum() == (2 if kind == "mosaic" else 1)


def test_ground_that_cannot_be_meant_is_refused(tmp_path, raster, model_file):
    far = write_shapes(tmp_path / "far.gpkg", [(box(900, 900, 990, 990), "")])
    for flag, path, cause in (
        ("--aoi", far, "lies outside"),
        ("--aoi", raster, "takes polygons"),
        ("--aoi", tmp_path / "absent.gpkg", "does not exist"),
        ("--mask", write_raster(tmp_path / "rgb.tif", PIXELS, **UTM), "a mask has one"),
        ("--mask", raster, "cannot be imagery too"),
    ):
        assert cause in cli("map", model_file, raster, tmp_path / "map.tif", flag, path).stderr


def test_a_gap_in_one_band_leaves_the_class_to_the_others(tmp_path, model):
    wide = np.tile(PIXELS[:32] | 1, (1, 24, 1))
    wide[:, 600:640, 1] = 0
    for band, name in enumerate(("red", "green", "blue")):
        write_raster(tmp_path / "bands" / f"{name}.tif", wide[..., band], nodata=0, **UTM)
    keras_rs.map_raster(model, tmp_path / "bands", tmp_path / "map.tif")
    assert (classes(tmp_path / "map.tif") >= 0).all()


def test_chips_take_the_options_and_never_the_labels(tmp_path):
    for band, name in enumerate(("ndvi", "slope")):
        write_raster(tmp_path / "layers" / f"{name}.tif", PIXELS[..., band], **UTM)
    labels = write_raster(tmp_path / "layers" / "training.tif", CODES, **UTM)
    manifest = keras_rs.chips(
        tmp_path / "layers",
        labels,
        tmp_path / "chips",
        tile=32,
        with_rasters=write_raster(tmp_path / "dem.tif", np.float32(ROWS), **UTM),
        aoi=write_shapes(tmp_path / "aoi.gpkg", [(box(0, 0, 64, 96), "")]),
        mask=write_raster(tmp_path / "layers" / "built.tif", np.uint8(ROWS < 32), **UTM),
    )
    assert [len(places) for places in corners(manifest).values()] == [1, 1, 1]
    chip = RasterFile(tmp_path / "chips" / manifest["path"][0])
    assert chip.tags.names == ("ndvi", "slope", "dem")
    np.testing.assert_array_equal(chip.read().values[..., 2], ROWS[32:64, :32])
    (tmp_path / "all.vrt").write_text(
        '<VRTDataset rasterXSize="96" rasterYSize="96"><VRTRasterBand><SimpleSource>'
        f"<SourceFilename>{labels}</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"
    )
    for raster, added in ((labels, ()), (tmp_path / "all.vrt", ()), (tmp_path / "dem.tif", labels)):
        with pytest.raises(KerasRSError, match="holds the labels"):
            keras_rs.chips(raster, labels, tmp_path / "more", tile=32, with_rasters=added)


@pytest.mark.slow
def test_train_map_and_a_worker_read_the_same_ground(tmp_path, rng):
    folder = tmp_path / "layers"
    for name in ("x_1", "x_2"):
        write_raster(folder / f"{name}.tif", np.float32(rng.normal(100, 20, ROWS.shape)), **UTM)
    reference = write_raster(folder / "x_3.tif", CODES, **UTM)
    labels = write_raster(folder / "x_4.tif", CODES * (ROWS % 32 < 16), nodata=0, **UTM)
    height = write_raster(tmp_path / "height.tif", np.float32(CODES + rng.normal(0, 0.1, ROWS.shape)), **UTM)
    aoi = write_shapes(tmp_path / "aoi.gpkg", [(box(0, 0, 64, 96), "")])
    flags = "--with", height, "--aoi", aoi
    done = cli(
        "train-map", folder, labels, "--out", tmp_path / "run", "--reference", reference, *flags, *QUICK
    )
    assert done.exit_code == 0, done.output
    model = tmp_path / "run" / "model.keras"
    assert TrainedModel(model).metadata.imagery.band_names == ("band 1", "band 2", "height")
    mapped = classes(tmp_path / "run" / "map.tif")
    step = 96 // len(mapped)
    assert (mapped == np.where(ROWS < 64, CODES.astype(int), -1)[::step, ::step]).mean() > 0.95
    assert "--with height.tif" in cli("map", model, folder / "x_[12].tif", tmp_path / "a.tif").stderr

    distributed = pytest.importorskip("distributed")
    ports = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=1, processes=False, protocol="tcp://", **ports) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        options = {"with_rasters": height, "aoi": aoi, "codes": True, "scheduler": client}
        keras_rs.map_raster(model, folder / "x_[12].tif", tmp_path / "spread.tif", **options)
    np.testing.assert_array_equal(classes(tmp_path / "spread.tif"), mapped)
