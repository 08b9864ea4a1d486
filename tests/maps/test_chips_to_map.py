"""What is chosen for chips, or is special about their raster, reaches the model and the map."""

import shutil
import subprocess

import numpy as np
import pytest
import rasterio
from affine import Affine
from rasterio.crs import CRS

import keras_rs
from tests.maps.drawing import PIXELS, box, write_shapes
from tests.support import UTM, arrays, train_tiny, write_raster

pytestmark = pytest.mark.filterwarnings("ignore::keras_rs.KerasRSWarning")
TWO_BOXES = [(box(0, 0, 32, 32), "a"), (box(64, 64, 96, 96), "b")]


def confidence(model, raster, folder, **options):
    keras_rs.map_raster(
        model, raster, folder / "map.tif", confidence=folder / "sure.tif", overwrite=True, **options
    )
    with rasterio.open(folder / "sure.tif") as dataset:
        return dataset.read(1)


@pytest.mark.parametrize(
    "choice", [{"bands": [4, 1, 2]}, {"bands": [4, 3, 2, 1], "scale": 0.01, "offset": -1.0, "nodata": 0}]
)
def test_the_choice_reaches_the_map(tmp_path, choice):
    images, labels = arrays(4, bands=4)
    pixels = np.concatenate(images, axis=1) * np.array([1, 2, 3, 5], np.uint16)
    pixels[:8, :8] = 0
    raster = write_raster(tmp_path / "in.tif", pixels, **UTM)
    shapes = [(box(0, 32 * at, 32, 32 * at + 32), label) for at, label in enumerate(labels)]
    table = keras_rs.chips(
        raster, write_shapes(tmp_path / "a.gpkg", shapes), tmp_path / "chips", tile=32, **choice
    )
    model = train_tiny("lpcnn", keras_rs.load_scenes(tmp_path / "chips"), epochs=2)

    in_order = sorted(table["path"], key=lambda path: int(path.split("_c")[1].removesuffix(".tif")))
    on_chips = keras_rs.predict(model, [tmp_path / "chips" / path for path in in_order])["confidence"]
    np.testing.assert_allclose(confidence(model, raster, tmp_path)[0], on_chips, atol=1e-5)


@pytest.mark.parametrize("codes", [[10, 2, 1, 3], [100.0, 20.0, -1.0, 3.0], ["12", "9", "111", "1"]])
def test_numeric_codes_keep_their_order(tmp_path, codes):
    shapes = [(box(0, 40 * at, 32, 40 * at + 32), code) for at, code in enumerate(codes)]
    raster = write_raster(tmp_path / "in.tif", PIXELS, **UTM)
    keras_rs.chips(
        raster, write_shapes(tmp_path / "a.gpkg", shapes, field="code"), tmp_path / "chips", tile=32
    )
    assert keras_rs.load_scenes(tmp_path / "chips").class_names == list(map(str, sorted(map(int, codes))))


@pytest.mark.parametrize(
    "projection",
    ["+proj=tmerc +lon_0=15 +k=0.9996 +x_0=500000 +vunits=m", "+proj=eqearth +lon_0=15", "+proj=natearth"],
)
def test_a_crs_that_needs_a_sidecar_is_kept(tmp_path, projection):
    grid = UTM | {"crs": CRS.from_proj4(f"{projection} +ellps=GRS80")}
    raster = write_raster(tmp_path / "in.tif", PIXELS, **grid)
    labels = write_raster(tmp_path / "labels.tif", np.ones((128, 192), np.uint8), **grid)
    keras_rs.chips(raster, labels, tmp_path / "chips", tile=32)
    table = keras_rs.chips(raster, labels, tmp_path / "chips", tile=64, overwrite=True)
    with rasterio.open(raster) as whole, rasterio.open(tmp_path / "chips" / table["path"][0]) as chip:
        assert chip.crs == whole.crs and chip.crs
    files = {path.name.removesuffix(".aux.xml") for path in (tmp_path / "chips" / "1").iterdir()}
    assert len(files) == len(keras_rs.load_scenes(tmp_path / "chips")) == 6


@pytest.mark.skipif(not shutil.which("gdalbuildvrt"), reason="GDAL's tools are not on PATH")
@pytest.mark.parametrize(
    ("dtype", "nodata"), [("int16", (0, -9999)), ("float32", (np.nan, -9999)), ("uint16", (None, 65535))]
)
def test_each_bands_nodata_stays_missing(tmp_path, dtype, nodata):
    expected = (PIXELS[..., :2] % 1000 + 1).astype(np.float32)
    expected[20, 20, 1] = 0  # Data in this band, whatever it is in the other.
    for band, value in enumerate(nodata):
        stored = expected[..., band].astype(dtype)
        if value is not None:
            stored[4 * band : 4 * band + 6], expected[4 * band : 4 * band + 6, :, band] = value, np.nan
        write_raster(tmp_path / f"{band}.tif", stored, nodata=value, **UTM)
    subprocess.run(["gdalbuildvrt", "-q", "-separate", "in.vrt", "0.tif", "1.tif"], cwd=tmp_path, check=True)
    keras_rs.chips(
        tmp_path / "in.vrt", write_shapes(tmp_path / "a.geojson", TWO_BOXES), tmp_path / "chips", tile=32
    )
    np.testing.assert_array_equal(keras_rs.load_scenes(tmp_path / "chips").pixels(0), expected[:32, :32])


@pytest.mark.parametrize("source", ["bands", "bands/*_B?.tif", "sheets"])
def test_a_folder_or_a_pattern_gives_the_chips_of_the_whole(tmp_path, source):
    for band in range(4):
        write_raster(tmp_path / "bands" / f"scene_B{band + 1}.tif", PIXELS[..., band], **UTM)
    for left in (0, 80):
        grid = UTM | {"transform": Affine(2, 0, 500_000 + 2 * left, 0, -2, 5_300_000)}
        write_raster(tmp_path / "sheets" / f"sheet_{left}.tif", PIXELS[:, left : 80 + 2 * left], **grid)
    keras_rs.chips(
        tmp_path / source, write_shapes(tmp_path / "a.geojson", TWO_BOXES), tmp_path / "chips", tile=32
    )
    np.testing.assert_array_equal(keras_rs.load_scenes(tmp_path / "chips").pixels(1), PIXELS[64:96, 64:96])


@pytest.mark.slow
def test_landsat_and_its_polygons_as_they_come(real_data, tmp_path):
    folder, planes = real_data / "landsat_nc", []
    for file in sorted(folder.glob("*.tif")):
        with rasterio.open(file) as band:
            planes.append(band.read(1, masked=True).astype(np.float32).filled(np.nan))
            grid = {"crs": band.crs, "transform": band.transform}
    stack = write_raster(tmp_path / "stack.tif", np.dstack(planes), nodata=np.nan, **grid)
    sets = []
    for name, raster in (("a", folder), ("b", stack)):
        keras_rs.chips(raster, folder / "landsat96_polygons.shp", tmp_path / name, tile=4)
        sets.append(keras_rs.load_scenes(tmp_path / name))
    assert len(sets[0].class_names) == 7 and len(sets[0]) == len(sets[1])
    for index in range(len(sets[0])):
        np.testing.assert_array_equal(sets[0].pixels(index), sets[1].pixels(index))
    maps = []
    for name, raster in (("a", folder), ("b", stack)):
        model = keras_rs.train("lpcnn", tmp_path / name, epochs=3, width=0.125, precision="float32")
        keras_rs.map_raster(model, raster, tmp_path / f"{name}.tif")
        with rasterio.open(tmp_path / f"{name}.tif") as classified:
            maps.append(classified.read(1))
    assert len(np.unique(maps[0])) > 2
    np.testing.assert_array_equal(*maps)
