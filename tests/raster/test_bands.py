"""Other files are read as the training scenes were: by band name, and in the same units."""

from dataclasses import replace

import numpy as np
import pytest
from rasterio.windows import Window

import keras_rs
from keras_rs import KerasRSError
from keras_rs.maps.source import open_source
from keras_rs.raster.imagery import Imagery
from keras_rs.raster.read_options import ReadOptions
from keras_rs.raster.writer import write_scene
from tests.raster.reading import ground, imagery_of, mapped, read, write_tagged
from tests.support import UTM, arrays, cli, noted, probabilities, train_tiny, write_raster

FOUR = arrays(1, bands=4)[0]
NAMES = ["B02", "B04", "B8A", "B11"]
COUNTS = arrays(1)[0].astype(np.uint16) * 20
# The same reflectances, and the tags that lead to them.
STORED = {
    "reflectance": ((COUNTS * 1e-4).astype(np.float32), None),
    "sentinel": (COUNTS, (1e-4, 0)),
    "newer sentinel": (COUNTS + 1000, (1e-4, -0.1)),
    "landsat": (((COUNTS * 1e-4 + 0.2) / 2.75e-5).round().astype(np.uint16), (2.75e-5, -0.2)),
    "per band": (COUNTS * np.uint16([1, 2, 4]), ([1e-4, 5e-5, 2.5e-5], 0)),
}


@pytest.mark.parametrize(
    ("trained", "names", "order"),
    [
        (NAMES, ["B11", "B02", "B8A", "B04"], [3, 0, 2, 1]),
        (NAMES, ["b8a", "SR_B11", "B4 (665 nm)", "B2"], [2, 3, 1, 0]),
        (["red", "green", "blue", None], ["NIR", "R", "G", "B"], [3, 0, 1, 2]),
    ],
)
def test_bands_are_matched_by_name(tmp_path, trained, names, order):
    imagery = imagery_of(tmp_path, FOUR, names=trained, photometric="minisblack")
    path = write_raster(tmp_path / "a.tif", FOUR[0][..., order], names=names, photometric="minisblack")
    pixels, notes = read(path, imagery)
    np.testing.assert_array_equal(pixels, FOUR[0])
    assert "Taking bands" in notes


def test_names_come_before_the_numbers_picked_in_training(tmp_path):
    imagery = imagery_of(tmp_path, FOUR, {"bands": [3, 4]}, names=NAMES)
    path = write_raster(tmp_path / "a.tif", FOUR[0][..., ::-1], names=NAMES[::-1])
    np.testing.assert_array_equal(read(path, imagery)[0], FOUR[0][..., 2:])


def test_other_bands_are_refused_and_unnamed_ones_taken_in_order(tmp_path):
    imagery = imagery_of(tmp_path, FOUR, names=NAMES)
    other = write_raster(tmp_path / "a.tif", FOUR[0], names=["B02", "B03", "B04", "B08"])
    with pytest.raises(KerasRSError, match=r"lacks swir16 \(B11 of Sentinel-2\).*`bands`"):
        read(other, imagery)
    np.testing.assert_array_equal(read(other, imagery, bands=[1, 2, 3, 4])[0], FOUR[0])
    assert not read(write_raster(tmp_path / "b.tif", FOUR[0], photometric="minisblack"), imagery)[1]


def test_numbers_are_no_colours_without_a_sensor(tmp_path):
    rgb = imagery_of(tmp_path, FOUR[..., :3])
    with pytest.raises(KerasRSError, match="lacks red, green, blue"):
        read(write_raster(tmp_path / "a.tif", COUNTS[0], names=["B02", "B03", "B04"]), rgb)
    counted = write_raster(tmp_path / "b.tif", COUNTS[0], names=["b1", "b2", "b3"])
    np.testing.assert_array_equal(read(counted, rgb)[0], COUNTS[0])
    assert Imagery.of([f"B{number}" for number in range(1, 8)], (8, 8)).named_rgb_bands is None
    assert Imagery.of([f"sur_refl_b0{number}" for number in range(1, 8)], (8, 8)).rgb_bands == (1, 4, 3)


def test_scenes_of_other_bands_are_refused(tmp_path):
    for label, names in (("a", NAMES), ("b", NAMES), ("c", ["B02", "B03", "B04", "B08"])):
        write_raster(tmp_path / label / "a.tif", FOUR[0], names=names)
    with pytest.raises(KerasRSError, match=r"c.a\.tif: it has the bands .*, and the others have"):
        keras_rs.load_scenes(tmp_path)
    assert keras_rs.load_scenes(tmp_path, bands=["red", "blue"]).pixels(2).shape[-1] == 2


def test_bands_are_chosen_by_name(tmp_path, model, model_file):
    path = write_raster(tmp_path / "a.tif", FOUR[0], names=NAMES)
    np.testing.assert_array_equal(read(path, bands=["b11", 1, "B4"])[0], FOUR[0][..., [3, 0, 1]])
    by_name, by_number = (
        cli("predict", model_file, path, "--bands", text) for text in ("B8A, B11,1", "3,4,1")
    )
    assert (by_name.exit_code, by_name.stdout) == (0, by_number.stdout)
    with pytest.raises(KerasRSError, match="'B12', but its bands are B02, B04, B8A, B11"):
        read(path, bands=["B12"])
    for bands in ([0], [""], ["-1"], [1.5], []):
        with pytest.raises(KerasRSError, match="counted from 1"):
            read(path, bands=bands)


def test_a_set_is_read_in_one_order_and_one_unit(tmp_path):
    names = ["B2", "B3", "B4"]
    for label in "ab":
        write_tagged(tmp_path / label / "a.tif", COUNTS[0], (1e-4, 0), names=names)
    write_tagged(tmp_path / "c" / "a.tif", COUNTS[0][..., ::-1] + 1000, (1e-4, -0.1), names=names[::-1])
    with noted("Taking bands 3, 2, 1.*units of the others"):
        scenes = keras_rs.load_scenes(tmp_path)
    np.testing.assert_allclose(scenes.pixels(2), COUNTS[0], atol=1e-2)


@pytest.mark.parametrize("trained", STORED)
def test_values_are_brought_to_the_trainings_units(tmp_path, trained):
    expected, tags = STORED[trained]
    imagery = imagery_of(tmp_path, expected, tags=tags)
    for name, (images, tags) in STORED.items():
        pixels, notes = read(write_tagged(tmp_path / f"{name}.tif", images[0], tags), imagery)
        np.testing.assert_allclose(pixels, expected[0], rtol=1e-3, err_msg=name)
        assert ("units of the training" in notes) == (name != trained)


@pytest.mark.parametrize(("trained", "given"), [(None, (1e-4, 0)), ((1e-4, 0), None)])
def test_the_same_counts_are_left_alone_when_one_side_has_lost_its_tags(tmp_path, trained, given):
    path = write_tagged(tmp_path / "a.tif", COUNTS[0], given)
    np.testing.assert_array_equal(read(path, imagery_of(tmp_path, COUNTS, tags=trained))[0], COUNTS[0])


def test_a_scale_that_the_user_gives_is_not_applied_twice(tmp_path):
    path = write_tagged(tmp_path / "a.tif", COUNTS[0], (1e-4, 0))
    reflectance = STORED["reflectance"][0]
    np.testing.assert_allclose(
        read(path, imagery_of(tmp_path, reflectance), scale=1e-4)[0], reflectance[0], 1e-6
    )


def test_the_scale_of_training_is_applied_again_where_the_values_need_it(tmp_path):
    imagery, reflectance = imagery_of(tmp_path, COUNTS, {"scale": 1e-4}), STORED["reflectance"][0][0]
    for name, pixels, options in (
        ("a", COUNTS[0], {}),
        ("b", COUNTS[0], {"scale": 1e-4}),
        ("c", reflectance, {}),
    ):
        found, notes = read(write_raster(tmp_path / f"{name}.tif", pixels), imagery, **options)
        np.testing.assert_allclose(found, reflectance, 1e-6)
        assert ("`scale=0.0001`" in notes) == (name == "a")


def test_a_model_that_knows_no_tags_keeps_its_answers(tmp_path):
    imagery = replace(imagery_of(tmp_path, COUNTS), units_from="nothing")
    pixels, notes = read(write_tagged(tmp_path / "a.tif", COUNTS[0], (0.5, 3)), imagery)
    np.testing.assert_array_equal(pixels, COUNTS[0])
    assert not notes


@pytest.mark.parametrize("tags", [None, (1e-4, -0.1)])
@pytest.mark.parametrize(
    "chosen",
    [
        {"bands": [4, 1, 2]},
        {"bands": [2, 3, 4, 1], "offset": -1000},
        {"scale": 0.5, "nodata": 7},
        {"bands": [3], "scale": 1e-4, "offset": -0.1},
    ],
    ids=str,
)
def test_a_model_reads_a_raster_and_its_chips_as_they_were_cut(tmp_path, chosen, tags):
    pixels = ground(4).astype(np.uint16) * 20
    pixels[3:6, 3:6] = 7
    raster, window = write_tagged(tmp_path / "a.tif", pixels, tags, **UTM), Window(0, 0, 32, 32)
    options = ReadOptions.of(**{"bands": None, "scale": 1, "offset": 0} | chosen)
    chip = tmp_path / "chips" / "class" / "a.tif"
    chip.parent.mkdir(parents=True)
    with open_source(raster, options) as (image, choice):
        write_scene(chip, image.read(window), image.place.regrid((32, 32)), image.bands(), choice, options)
    imagery = keras_rs.load_scenes(chip.parent.parent).describe()
    expected = read(raster, window=window, **chosen)[0]
    for path, given in ((raster, {}), (raster, chosen), (chip, {})):
        np.testing.assert_allclose(read(path, imagery, window, **given)[0], expected, atol=1e-6)


def test_predict_and_map_use_the_names_and_units_that_a_model_file_keeps(tmp_path):
    imagery_of(tmp_path, COUNTS, tags=(1e-4, 0), names=["B2", "B3", "B4"])
    train_tiny("lpcnn", keras_rs.load_scenes(tmp_path / "training"), epochs=1).save(tmp_path / "model.keras")
    model = keras_rs.load_model(tmp_path / "model.keras")
    other = write_tagged(
        tmp_path / "a.tif", COUNTS[0][..., ::-1] + 1000, (1e-4, -0.1), names=["B4", "B3", "B2"]
    )
    expected = np.asarray(model(COUNTS[:1]))
    with noted("Taking bands 3, 2, 1.*`offset=-1000`"):
        np.testing.assert_allclose(probabilities(keras_rs.predict(model, other)), expected, atol=1e-5)
        assert mapped(model, other, tmp_path)[1][0][0] == pytest.approx(expected.max(), abs=1e-4)
