"""Awkward rasters, through the public functions and commands alone."""

import shutil
import subprocess
import warnings

import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
from affine import Affine
from rasterio.rpc import RPC

import keras_rs
from tests.support import CLASSES, UTM, arrays, cli, noted, probabilities, train_tiny, write_raster

needs_gdal = pytest.mark.skipif(not shutil.which("gdal_translate"), reason="GDAL's tools are not on PATH")
IMAGES = arrays(2, seed=5)[0]
GROUND = np.vstack([np.hstack(list(IMAGES[::2])), np.hstack(list(IMAGES[::-2]))])
ROWS, COLUMNS = np.indices(GROUND.shape[:2])
NAMES = ["B03", "B8A", "B12"]


def gdal(tool, *arguments):
    subprocess.run([tool, "-q", *map(str, arguments)], check=True)


def confidence(model, raster, folder, **options):
    paths = folder / "out" / "map.tif", folder / "out" / "sure.tif"
    keras_rs.map_raster(model, raster, paths[0], confidence=paths[1], overwrite=True, **options)
    with rasterio.open(paths[1]) as result:
        return result.read(1)


def clean_confidence(model, pixels=GROUND):
    tiles = pixels.reshape(2, 32, 3, 32, 3).swapaxes(1, 2).reshape(6, 32, 32, 3)
    return np.asarray(model(tiles.astype(np.float32))).max(axis=1).reshape(2, 3)


def polygons(path):
    return shapely.from_wkb(pyogrio.raw.read(path)[2])


@pytest.fixture(scope="module")
def sensor_model(tmp_path_factory):
    """Trained on named bands of counts, whose tags say that 200 counts are a reflectance of 1."""
    folder = tmp_path_factory.mktemp("sensor")
    for at, (image, label) in enumerate(zip(*arrays(4), strict=True)):
        path = write_raster(folder / label / f"{at}.tif", image.astype(np.uint16), names=NAMES)
        with rasterio.open(path, "r+") as dataset:
            dataset.scales = [0.005] * 3
    return train_tiny("lpcnn", keras_rs.load_scenes(folder))


@pytest.mark.parametrize("kind", ["transparent", "lowest float"])
def test_a_partly_missing_tile_is_judged_and_learned_from_its_valid_part(model, tmp_path, kind):
    def write(path, image):
        if kind == "transparent":
            return write_raster(path, np.dstack([image, np.uint8(255) * (ROWS >= 20)[:32, :32]]), "PNG")
        lowest = np.finfo(np.float32).min
        return write_raster(path, np.where((ROWS < 20)[:32, :32, None], lowest, image), nodata=lowest)

    suffix = "png" if kind == "transparent" else "tif"
    files = [write(tmp_path / "in" / CLASSES[at // 2] / f"{at}.{suffix}", x) for at, x in enumerate(IMAGES)]
    mirrored = np.pad(IMAGES[:, 20:], ((0, 0), (20, 0), (0, 0), (0, 0)), "reflect")
    expected = probabilities(keras_rs.predict(model, mirrored))
    np.testing.assert_allclose(probabilities(keras_rs.predict(model, files)), expected, atol=1e-5)
    assert confidence(model, files[0], tmp_path)[0, 0] == pytest.approx(expected[0].max(), abs=1e-5)
    batch = next(keras_rs.load_scenes(tmp_path / "in").to_dataset(6, shuffle=False).as_numpy_iterator())[0]
    np.testing.assert_allclose(batch, mirrored)


@pytest.mark.parametrize("kind", ["rotated, with alpha", "a mask beside it"])
def test_only_valid_ground_is_counted_and_outlined(model, tmp_path, kind):
    valid = (2 * ROWS + COLUMNS > 21)[:61, :89] & (ROWS + 50 > COLUMNS - 20)[:61, :89]
    if kind == "a mask beside it":
        with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False):
            raster = write_raster(tmp_path / "in.tif", GROUND[:61, :89], mask=valid, **UTM)
    else:
        place = UTM | {"transform": UTM["transform"] * Affine.rotation(25)}
        pixels = np.dstack([GROUND[:61, :89], valid * np.uint8(255)])
        raster = write_raster(tmp_path / "in.tif", pixels, photometric="rgb", alpha="yes", **place)
    areas = keras_rs.map_raster(model, raster, tmp_path / "map.gpkg")
    assert areas["area_m2"].sum() == pytest.approx(4 * valid.sum(), rel=1e-3)
    assert shapely.area(polygons(tmp_path / "map.gpkg")).sum() == pytest.approx(4 * valid.sum())


@pytest.mark.parametrize(
    ("name", "driver", "dtype", "fill"), [("a.png", "PNG", "uint8", 255), ("a.img", "HFA", "int16", -32768)]
)
def test_a_collar_is_left_out_and_can_be_declared(model_file, tmp_path, name, driver, dtype, fill):
    collar = (ROWS < 32) & (COLUMNS >= 32)
    raster = write_raster(tmp_path / name, np.where(collar[..., None], fill, GROUND.astype(dtype)), driver)
    for flags in ([], ["--nodata", fill]):
        result = cli("map", model_file, raster, tmp_path / "b.tif", "--overwrite", *flags)
        assert ("--nodata none" in result.stderr) == (not flags)
        with rasterio.open(tmp_path / "b.tif") as classes:
            np.testing.assert_array_equal(classes.read_masks(1) == 0, collar[::32, ::32])


def test_every_command_that_picks_bands_takes_nodata():
    helps = {name: cli(name, "--help").stdout for name in keras_rs.cli.main.list_commands(None)}
    reading = [name for name, text in helps.items() if "--bands" in text]
    assert {"inspect", "train", "evaluate", "predict", "map", "chips"} <= set(reading)
    assert [name for name in reading if "--nodata" not in helps[name]] == []


@pytest.mark.parametrize(
    ("name", "driver", "order"), [("a.dat", "ENVI", [2, 0, 1]), ("a.img", "HFA", [1, 0, 2])]
)
def test_band_names_of_other_formats_are_matched(sensor_model, tmp_path, name, driver, order):
    pixels, names = GROUND[..., order].astype(np.uint16), [NAMES[at] for at in order]
    raster = write_raster(tmp_path / name, pixels, driver, names=names, **UTM)
    (tmp_path / f"{name}.aux.xml").unlink(missing_ok=True)  # Other programs write only the header.
    for options in ({}, {"bands": NAMES}):
        found = confidence(sensor_model, raster, tmp_path, **options)
        np.testing.assert_allclose(found, clean_confidence(sensor_model), atol=1e-5)


@needs_gdal
def test_band_names_of_a_vrt_are_matched(sensor_model, tmp_path):
    raster = write_raster(tmp_path / "a.tif", GROUND.astype(np.uint16), names=NAMES, **UTM)
    gdal("gdal_translate", "-b", 3, "-b", 1, "-b", 2, raster, tmp_path / "a.vrt")
    found = confidence(sensor_model, tmp_path / "a.vrt", tmp_path)
    np.testing.assert_allclose(found, clean_confidence(sensor_model), atol=1e-5)


@needs_gdal
@pytest.mark.parametrize(
    ("name", "scale", "offset"), [("a.vrt", 0.001, -0.5), ("a.png", -0.005, 2.0), ("a.dat", 0.0025, 0.0)]
)
def test_scale_tags_of_other_formats_are_applied(sensor_model, tmp_path, name, scale, offset):
    counts = ((GROUND * 0.005 - offset) / scale).round().astype(np.uint16)
    driver = ["-of", "ENVI"] if name == "a.dat" else []
    stored = write_raster(tmp_path / "counts.tif", counts, **UTM)
    gdal("gdal_translate", *driver, "-a_scale", scale, "-a_offset", offset, stored, tmp_path / name)
    with noted("units of the training"):
        found = confidence(sensor_model, tmp_path / name, tmp_path, bands=[1, 2, 3])  # A PNG calls them RGB.
    np.testing.assert_allclose(found, clean_confidence(sensor_model), atol=1e-4)


@pytest.mark.parametrize("zoom", [(5, 5), (3, 7)], ids=str)
def test_finer_scenes_are_averaged_in_an_evaluation(model, tmp_path, rng, zoom):
    noise = rng.normal(0, 60, (6, 32, zoom[0], 32, zoom[1], 3))
    fine = IMAGES[:, :, None, :, None] + noise - noise.mean(axis=(2, 4), keepdims=True)
    for at, image in enumerate(fine.reshape(6, 32 * zoom[0], 32 * zoom[1], 3).astype(np.float32)):
        write_raster(tmp_path / CLASSES[at // 2] / f"{at}.tif", image)
    found = keras_rs.evaluate(model, keras_rs.load_scenes(tmp_path)).predictions
    np.testing.assert_allclose(probabilities(found), np.asarray(model(IMAGES)), atol=1e-4)


@pytest.mark.parametrize("crs", ["+proj=igh +datum=WGS84", "+proj=wintri +lon_0=20 +datum=WGS84"])
def test_a_crs_beyond_geotiff_is_kept_from_a_folder_of_sheets(model, tmp_path, crs):
    for left in (0, 64):
        grid = UTM["transform"] * Affine.translation(left, 0)
        write_raster(tmp_path / "in" / f"{left}.tif", GROUND[:, left : left + 64], crs=crs, transform=grid)
    for source in (tmp_path / "in" / "0.tif", tmp_path / "in"):
        confidence(model, source, tmp_path)
        with rasterio.open(tmp_path / "in" / "0.tif") as sheet:
            for name in ("map.tif", "sure.tif"):
                with rasterio.open(tmp_path / "out" / name) as result:
                    assert result.crs == sheet.crs and result.crs
        assert {x.name.removesuffix(".aux.xml") for x in tmp_path.glob("out/*")} == {"map.tif", "sure.tif"}


@needs_gdal
@pytest.mark.parametrize("options", [[], ["--config", "USE_RRD", "YES"]], ids=["ovr", "aux"])
def test_overviews_that_gdal_built_never_show_the_old_map(model, tmp_path, options):
    raster, out = write_raster(tmp_path / "in.tif", GROUND, **UTM), tmp_path / "map.tif"
    write_raster(out, np.full((8, 12), 9, np.uint8), **UTM)
    gdal("gdaladdo", "-ro", *options, out, 2)
    keras_rs.map_raster(model, raster, out, stride=8, overwrite=True)
    with rasterio.open(out) as result:
        assert result.read(1, out_shape=(4, 6)).max() == 2


@needs_gdal
@pytest.mark.parametrize("kind", ["given on the command line", "in a VRT of a VRT"])
def test_each_bands_nodata_is_missing_in_chips(tmp_path, kind):
    pixels = GROUND.astype(np.int16)
    pixels[:3, :, 0], pixels[5:9, :, 1], pixels[9:11, :, 2] = -1, -9999, 32767
    stored, vrt = write_raster(tmp_path / "a.tif", pixels, **UTM), tmp_path / "a.vrt"
    gdal("gdalbuildvrt", "-srcnodata", "-1 -9999 32767", vrt, stored)
    if kind == "in a VRT of a VRT":
        gdal("gdal_translate", "-ot", "Float32", vrt, vrt := tmp_path / "b.vrt")
    labels = write_raster(tmp_path / "labels.tif", np.uint8(1 + (COLUMNS >= 32)), **UTM)
    keras_rs.chips(vrt, labels, tmp_path / "chips", tile=32)
    expected = np.where((pixels < 0) | (pixels > 255), np.nan, pixels)
    np.testing.assert_array_equal(keras_rs.load_scenes(tmp_path / "chips").pixels(0), expected[:32, :32])


@pytest.mark.parametrize(("sidecar", "height"), [("RPB", 2200), ("RPCTXT", 800)])
def test_rpcs_in_a_sidecar_place_the_map_at_their_height(model, tmp_path, sidecar, height):
    one, longitude, latitude, up = np.eye(20)[:4]
    rows, columns = (one, -latitude + 0.4 * up, 31.5, 32), (one, longitude - 0.3 * up, 47.5, 48)
    rpcs = RPC(height, 400, -33, 0.001, *rows, 151, 0.002, *columns)
    raster = write_raster(tmp_path / "in.tif", GROUND, rpcs=rpcs, profile="BASELINE", **{sidecar: "YES"})
    with noted("approximate"):
        keras_rs.map_raster(model, raster, tmp_path / "map.geojson")
    bounds = shapely.total_bounds(polygons(tmp_path / "map.geojson"))
    np.testing.assert_allclose(bounds, (150.998, -33.001, 151.002, -32.999), atol=5e-6)


@pytest.mark.parametrize(("name", "driver", "tile"), [("a.jpg", "JPEG", None), ("a.webp", "WEBP", 16)])
def test_all_outputs_lie_over_a_plain_image(model, tmp_path, name, driver, tile):
    image = write_raster(tmp_path / name, GROUND, driver)
    confidence(model, image, tmp_path, tile=tile)
    keras_rs.map_raster(model, image, tmp_path / "map.gpkg", tile=tile)
    outline = tuple(shapely.total_bounds(polygons(tmp_path / "map.gpkg")))
    for output in ("map.tif", "sure.tif"):
        with rasterio.open(tmp_path / "out" / output) as result:
            assert tuple(result.bounds) == outline == (0, -64, 96, 0)


@pytest.mark.parametrize("kind", ["bands", "sheets", "a JPEG 2000 per band", "another suffix"])
def test_other_ways_to_store_a_raster_give_its_map(model, tmp_path, kind):
    source = tmp_path / "in"
    if kind == "sheets":
        for top in (0, 40):
            grid = UTM | {"transform": UTM["transform"] * Affine.translation(0, top)}
            write_raster(source / f"{top}.img", GROUND[top : top + 40], "HFA", **grid)
    elif kind == "another suffix":
        source = write_raster(source / "ortho.geotiff", GROUND, "HFA", **UTM)
    else:
        lossless = {"driver": "JP2OpenJPEG", "quality": 100, "reversible": True}
        suffix, options = ("dat", {"driver": "ENVI"}) if kind == "bands" else ("jp2", lossless)
        for band in range(3):
            write_raster(source / f"T33_B0{band + 2}.{suffix}", GROUND[..., band], **options, **UTM)
    np.testing.assert_allclose(confidence(model, source, tmp_path), clean_confidence(model), atol=1e-5)


def test_a_world_file_and_its_prj_place_the_map(model, tmp_path):
    image = write_raster(tmp_path / "a.jpg", GROUND, "JPEG")
    (tmp_path / "a.jpgw").write_text("2.0\r\n0.0\r\n0.0\r\n-2.0\r\n500001.0\r\n5299999.0\r\n")
    (tmp_path / "a.prj").write_text(rasterio.CRS.from_epsg(32633).to_wkt(version="WKT2_2019"))
    confidence(model, image, tmp_path)
    with rasterio.open(tmp_path / "out" / "map.tif") as result:
        assert (result.crs, result.bounds.left, result.bounds.top) == (UTM["crs"], 500_000, 5_300_000)


@pytest.mark.parametrize("kind", ["11 bits", "palette"])
def test_an_alpha_band_is_a_mask_beside_any_colours(model, tmp_path, kind):
    shown = COLUMNS >= 32
    if kind == "palette":
        pixels = np.dstack([GROUND[..., 0], shown * np.uint8(255)])
        options = {"palette": {at: (at, at, 255 - at) for at in range(256)}, "photometric": "palette"}
    else:
        pixels, options = np.dstack([GROUND, shown * np.uint16(2047)]), {"nbits": 11, "photometric": "rgb"}
    raster = write_raster(tmp_path / "in.tif", pixels, alpha="yes", **options, **UTM)
    assert keras_rs.map_raster(model, raster, tmp_path / "map.tif")["area_m2"].sum() == pytest.approx(
        4 * shown.sum(), rel=1e-3
    )


def test_geojson_of_a_compound_crs_follows_the_rasters_edge(model, tmp_path):
    place = {"crs": "EPSG:7405", "transform": Affine(3000, 0, 200_000, 0, -3000, 900_000)}
    raster = write_raster(tmp_path / "in.tif", np.tile(IMAGES[2], (1, 3, 1)), **place)
    with warnings.catch_warnings(action="ignore"):
        keras_rs.map_raster(model, raster, tmp_path / "map.geojson")
    (shape,) = polygons(tmp_path / "map.geojson")
    middle = shapely.points(*rasterio.warp.transform("EPSG:27700", "EPSG:4326", [330_000], [900_000]))
    assert shapely.distance(middle, shape.exterior) < 1e-4
