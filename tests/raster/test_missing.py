import cv2
import numpy as np
import pytest

import keras_rs
from keras_rs import KerasRSError
from keras_rs.raster.missing import from_valid_pixels
from keras_rs.raster.reader import read_image
from keras_rs.raster.resampling import averaged_down
from tests.raster.reading import ground, imagery_of, mapped, read
from tests.support import UTM, arrays, noted, probabilities, write_raster

IMAGES = arrays(1)[0]
SCENE = IMAGES[0].astype(np.float32)
ROWS, COLUMNS = np.indices((64, 96))
COLLARS = {
    "slanted": ROWS + COLUMNS < 50,
    "frame": (abs(ROWS - 32) > 27) | (abs(COLUMNS - 48) > 43),
    "strip": COLUMNS > 80,
    "rotated": abs(ROWS - 32) / 40 + abs(COLUMNS - 48) / 60 > 1,
}


def holed(gap):
    return np.where(gap[..., None], np.nan, SCENE)


def test_a_whole_scene_is_passed_on_as_it_is():
    assert from_valid_pixels(SCENE) is SCENE
    assert averaged_down(SCENE, (17, 17)) is SCENE


@pytest.mark.parametrize("valid", [8, 16, 29])
def test_the_valid_part_is_mirrored(valid):
    filled = from_valid_pixels(holed(np.indices((32, 32))[1] >= valid))
    np.testing.assert_array_equal(
        filled, np.pad(SCENE[:, :valid], ((0, 0), (0, 32 - valid), (0, 0)), "reflect")
    )


def test_any_gap_is_filled_with_valid_pixels_alone(rng):
    rows, columns = np.indices((32, 32))
    for gap in (
        rows > columns,
        np.hypot(rows - 16, columns - 16) < 12,
        rng.random((32, 32)) < 0.7,
        rows % 2 == 0,
    ):
        filled = from_valid_pixels(holed(gap))
        np.testing.assert_array_equal(filled[~gap], SCENE[~gap])
        assert set(map(tuple, filled[gap])) <= set(map(tuple, SCENE[~gap]))


def test_a_gap_in_one_band_leaves_the_others():
    pixels = SCENE.copy()
    pixels[20:, :, 0], pixels[..., 1] = np.nan, np.nan
    filled = from_valid_pixels(pixels)
    np.testing.assert_array_equal(filled[..., 0], np.pad(SCENE[:20, :, 0], ((0, 12), (0, 0)), "reflect"))
    np.testing.assert_array_equal(filled[..., 1:], pixels[..., 1:])


def test_too_few_valid_pixels_get_no_class():
    assert from_valid_pixels(holed(np.indices((32, 32))[0] >= 7)) is None


def test_predict_and_map_classify_from_the_valid_pixels(tmp_path, model):
    pixels = np.hstack([IMAGES[0], IMAGES[2]])
    pixels[16:, :32], pixels[5:, 32:] = 0, 0
    expected = np.asarray(model(np.pad(IMAGES[0][:16], ((0, 16), (0, 0), (0, 0)), "reflect")[None]))[0]
    files = [
        write_raster(tmp_path / f"{left}.tif", pixels[:, left : left + 32], nodata=0) for left in (0, 32)
    ]
    np.testing.assert_allclose(
        probabilities(keras_rs.predict(model, files)), [expected, [np.nan] * 3], atol=1e-5
    )
    classes, confidence, *_ = mapped(
        model, write_raster(tmp_path / "a.tif", pixels, nodata=0, **UTM), tmp_path
    )
    assert classes == [[expected.argmax(), 255]]
    assert confidence[0][0] == pytest.approx(expected.max(), abs=1e-3)


@pytest.mark.parametrize(("factor", "bands"), [(2, 1), (4, 3), (5, 13)])
def test_a_finer_scene_is_averaged(rng, factor, bands):
    fine = rng.random((8 * factor, 12 * factor, bands), np.float32)
    expected = fine.reshape(8, factor, 12, factor, bands).mean(axis=(1, 3))
    np.testing.assert_allclose(averaged_down(fine, (8, 12)), expected, atol=1e-6)


def test_predict_and_map_average_a_finer_raster(tmp_path, model):
    detail = np.tile([[40, -40, -40, 40]], (128, 32))[..., None]  # Bilinear sampling sees only the -40.
    fine = write_raster(tmp_path / "a.tif", (SCENE.repeat(4, 0).repeat(4, 1) + detail).astype(np.float32))
    expected = np.asarray(model(SCENE[None]))
    np.testing.assert_allclose(probabilities(keras_rs.predict(model, fine)), expected, atol=1e-5)
    assert mapped(model, fine, tmp_path, tile=128)[1][0][0] == pytest.approx(expected.max(), abs=1e-3)


@pytest.mark.parametrize("shape", COLLARS)
@pytest.mark.parametrize(("dtype", "fill"), [("uint8", 0), ("uint8", 255), ("uint16", 0), ("float32", -9999)])
def test_a_collar_is_missing_unless_it_is_ground(tmp_path, shape, dtype, fill):
    collar = COLLARS[shape][..., None]
    stored = np.where(collar, fill, ground().astype(dtype))
    path = write_raster(tmp_path / "a.tif", stored)
    for nodata, expected in ((None, np.nan), (fill, np.nan), ("none", fill), (np.nan, fill)):
        pixels, notes = read(path, nodata=nodata)
        np.testing.assert_array_equal(pixels, np.where(collar, float(expected), ground()))
        assert (f"value {fill} are untagged fill" in notes) == bool(notes) == (nodata is None)


@pytest.mark.parametrize(
    ("dtype", "fill", "gap"),
    [
        ("uint8", 254, COLLARS["slanted"]),
        ("int16", -1, COLLARS["frame"]),
        ("uint16", 9999, COLLARS["strip"]),
        ("uint8", 0, abs(COLUMNS - 48) + ROWS < 30),
    ],
)
def test_a_collar_of_any_value_and_a_notch_in_an_edge_are_missing(tmp_path, dtype, fill, gap):
    path = write_raster(tmp_path / "a.tif", np.where(gap[..., None], fill, ground().astype(dtype)))
    np.testing.assert_array_equal(np.isnan(read(path)[0]).all(axis=-1), gap)
    assert read_image(path).bands.fill == (fill,)


def test_a_collar_is_found_through_jpeg_ripples_and_in_a_far_corner(tmp_path):
    large = np.tile(ground(), (12, 8, 1))
    large[np.add(*np.indices(large.shape[:2])) > 1200] = 0
    assert "value 0 are untagged fill" in read(write_raster(tmp_path / "a.jpg", large, "JPEG"))[1]


def test_dark_and_saturated_scenes_have_no_collar(tmp_path, rng):
    relief = cv2.GaussianBlur(rng.normal(size=(64, 96)), (0, 0), 6)[..., None]
    relief = relief / relief.std() * np.sign(relief[0, 0]) + rng.normal(0, 0.02, (64, 96, 3))
    scenes = {
        "night": rng.normal(0, 2, (64, 96, 3)),
        "cloud": 240 + 60 * relief + 30 * (ROWS + COLUMNS < 30)[..., None],
        "shadow": 10 - 40 * relief,
        "glare": arrays(1, shape=(64, 96))[0][2] * 1.6,
        "dusk": arrays(1, shape=(64, 96))[0][0] - 70.0,
    }
    inside = np.hypot(ROWS - 32, COLUMNS - 40) < 28
    corner = (ROWS < 20) & (COLUMNS < 30)
    scenes |= {
        "lake": np.where(inside[..., None], 0, ground()),
        "roof": np.where(corner[..., None], 255, ground()),
        "black": np.zeros((64, 96, 3)),
        "classes": (COLUMNS // 24 + ROWS // 40 * 4)[..., None],
        "many classes": (COLUMNS // 12 * (ROWS // 8))[..., None],
    }
    for name, scene in scenes.items():
        assert not read(write_raster(tmp_path / f"{name}.tif", scene.clip(0, 255).astype(np.uint8)))[1], name


@pytest.mark.parametrize(
    ("dtype", "scale", "fill"),
    [
        ("float32", 1e-3, -9999),
        ("int16", 40, -9999),
        ("uint16", 40, 65535),
        ("float32", 1e-3, -77),
        ("int16", 1, -999),
    ],
)
def test_holes_of_a_far_value_are_missing(tmp_path, dtype, scale, fill):
    stored = ground().astype(dtype) * np.dtype(dtype).type(scale)
    stored[20:25, 30:35] = stored[40:44, 60:66, 1] = fill
    path = write_raster(tmp_path / "a.tif", stored)
    pixels, notes = read(path)
    np.testing.assert_array_equal(pixels, np.where(stored == fill, np.nan, stored))
    assert f"value {fill} are untagged fill" in notes
    np.testing.assert_array_equal(read(path, nodata="none")[0], stored)


def test_values_that_others_come_near_are_no_holes(tmp_path):
    depths = np.int16(-9960 - COLUMNS)
    glare = np.where(
        (abs(ROWS - 32) < 5)[..., None] & (abs(COLUMNS - 48) < 5)[..., None], 10_000, ground() * np.uint16(4)
    )
    stretched = (ground() * 400.0).clip(0, 65535).astype(np.uint16)
    for name, stored in {"depths": depths, "glare": np.uint16(glare), "stretched": stretched}.items():
        np.testing.assert_array_equal(
            read(write_raster(tmp_path / f"{name}.tif", stored))[0], np.atleast_3d(stored)
        )


@pytest.mark.parametrize("tiles", [(2, 2, 1), (12, 9, 1)])
def test_a_blank_sheet_inside_a_mosaic_is_missing(tmp_path, tiles):
    pixels = np.tile(ground(), tiles)
    pixels[40 : 10 * tiles[0] + 60, 50 : 15 * tiles[1] + 70] = 0
    found = read(write_raster(tmp_path / "a.tif", pixels))[0]
    np.testing.assert_array_equal(np.isnan(found), pixels == 0)


def test_the_collar_of_one_date_is_filled_from_the_others(tmp_path):
    whole = ground().astype(np.uint16)
    write_raster(tmp_path / "20210701.tif", whole * ~COLLARS["slanted"][..., None], **UTM)
    write_raster(tmp_path / "20210711.tif", whole, **UTM)
    np.testing.assert_array_equal(read(tmp_path)[0], np.dstack([whole, whole]))


def test_a_model_remembers_that_black_is_ground(tmp_path):
    pixels = ground() * ~COLLARS["strip"][..., None]
    imagery = imagery_of(tmp_path, IMAGES, {"nodata": "none"})
    np.testing.assert_array_equal(read(write_raster(tmp_path / "a.tif", pixels), imagery)[0], pixels)


def test_every_way_in_leaves_out_a_collar(tmp_path, model):
    pixels = ground()
    pixels[:, :40] = 0
    path = write_raster(tmp_path / "scenes" / "a" / "a.tif", pixels, **UTM)
    write_raster(tmp_path / "scenes" / "b" / "b.tif", ground())
    declared = write_raster(tmp_path / "declared.tif", pixels, nodata=0, **UTM)
    with noted(r"a\.tif.*value 0 are untagged fill"):
        assert mapped(model, path, tmp_path / "given") == mapped(model, declared, tmp_path / "tagged")
    np.testing.assert_array_equal(
        probabilities(keras_rs.predict(model, path)),
        probabilities(keras_rs.predict(model, declared)),
    )
    assert np.isnan(keras_rs.load_scenes(tmp_path / "scenes").pixels(0)[:, :40]).all()
    assert not keras_rs.load_scenes(tmp_path / "scenes", nodata="none").pixels(0)[:, :40].any()
    with pytest.raises(KerasRSError, match="one number"):
        keras_rs.predict(model, path, nodata="black")


def test_the_real_collar(real_data):
    assert "value 0 are untagged fill" in read(real_data / "rasters" / "s2_TCI.jp2")[1]


def test_nodata_travels_to_files_of_the_same_kind(tmp_path):
    imagery = imagery_of(tmp_path, IMAGES, {"nodata": 255})
    is_hole = np.hypot(ROWS - 32, COLUMNS - 48) < 9
    pixels = np.where(is_hole[..., None], np.uint8(255), ground())
    found, notes = read(write_raster(tmp_path / "a.tif", pixels), imagery)
    np.testing.assert_array_equal(np.isnan(found[..., 0]), is_hole)
    assert "255 as nodata, as in training" in notes
    for other in (
        write_raster(tmp_path / "deep.tif", pixels.astype(np.uint16)),
        write_raster(tmp_path / "declared.tif", pixels, nodata=0),
    ):
        np.testing.assert_array_equal(read(other, imagery)[0], pixels)


def test_a_band_that_ends_early_is_named(tmp_path):
    pixels = ground().astype(np.int16)
    pixels[:, 60:, 2] = -1
    assert "no values in band 3" in read(write_raster(tmp_path / "a.tif", pixels, nodata=-1))[1]
