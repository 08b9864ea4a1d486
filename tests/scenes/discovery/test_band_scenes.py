"""Scenes that are stored as one file per band."""

import warnings

import numpy as np
import pytest
from affine import Affine

import keras_rs
from keras_rs import KerasRSError, KerasRSWarning, load_scenes
from keras_rs.scenes.discovery.discover import discover
from tests.support import CLASSES, UTM, arrays, probabilities, write_raster

pytestmark = pytest.mark.filterwarnings("ignore::keras_rs.KerasRSWarning")
IMAGES, LABELS = arrays(2)
LAYOUTS = {
    "sentinel-2": ("{label}/S2A_{at}/S2A_{at}_{band}.tif", ("B02", "B8A", "B11"), True),
    "landsat, deeper": ("{label}/north/{at}/LC08_{at}_SR_{band}.TIF", ("B2", "B3", "B10"), True),
    "colours, unplaced": ("{label}/{at}/{band}.tif", ("red", "green", "blue"), False),
    "numbers": ("{label}/{at}/{band}.tif", ("1", "2", "10"), True),
    "by resolution": ("{label}/{at}/{band}.tif", ("R10m/B02_10m", "R10m/B03_10m", "R20m/B05_20m"), True),
    "one folder a class": ("{label}/tile{at}_{band}.tif", ("B2", "B3", "B4"), False),
}


def write(folder, form, bands, is_placed):
    for at, (image, label) in enumerate(zip(IMAGES, LABELS, strict=True)):
        place = UTM | {"transform": Affine(2, 0, 500_000 + 64 * at, 0, -2, 5_300_000)} if is_placed else {}
        for index, band in enumerate(bands):
            write_raster(folder / form.format(label=label, at=at, band=band), image[..., index], **place)
    return folder


def pixels(scenes):
    return [scenes.pixels(index) for index in range(len(scenes))]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_band_files_are_one_scene(tmp_path, layout):
    scenes = load_scenes(write(tmp_path, *LAYOUTS[layout]))
    assert (scenes.class_names, scenes.labels.tolist()) == (list(CLASSES), [0, 0, 1, 1, 2, 2])
    np.testing.assert_array_equal(pixels(scenes), IMAGES)


def test_quality_files_are_no_bands_and_a_missing_or_broken_band_is_named(tmp_path):
    write(tmp_path, *LAYOUTS["colours, unplaced"])
    write_raster(tmp_path / "checks" / "0" / "cloud_mask.tif", IMAGES[0, ..., 0])
    (tmp_path / "checks" / "0" / "metadata.json").write_text("{}")
    np.testing.assert_array_equal(pixels(load_scenes(tmp_path)), IMAGES)
    (tmp_path / "smooth" / "2" / "blue.tif").write_bytes(b"")
    with pytest.raises(KerasRSError, match=r"smooth/2: blue\.tif"):
        load_scenes(tmp_path)
    (tmp_path / "smooth" / "2" / "blue.tif").unlink()
    with pytest.raises(KerasRSError, match=r"1 have 2, such as .*smooth/2"):
        load_scenes(tmp_path)


@pytest.mark.parametrize("form", ["{label}/{at}", "C:\\old\\{at}"])
def test_a_manifest_lists_such_folders(tmp_path, form, recwarn):
    write(tmp_path, *LAYOUTS["colours, unplaced"])
    rows = [f"{form.format(label=label, at=at)},{label}" for at, label in enumerate(LABELS)]
    (tmp_path / "manifest.csv").write_text("\n".join(["path,label", *rows]))
    np.testing.assert_array_equal(pixels(load_scenes(tmp_path)), IMAGES)
    assert not any("Left out" in str(warning.message) for warning in recwarn)


def test_predict_gives_each_folder_one_row(tmp_path, model):
    write(tmp_path, *LAYOUTS["colours, unplaced"])
    expected = probabilities(keras_rs.predict(model, IMAGES))
    for folder, count in ((tmp_path, 6), (tmp_path / "checks", 2), (tmp_path / "checks" / "0", 1)):
        np.testing.assert_allclose(
            probabilities(keras_rs.predict(model, folder)), expected[:count], atol=1e-5
        )
    with pytest.raises(KerasRSError, match="no class folders"):
        load_scenes(tmp_path / "checks")


@pytest.mark.parametrize("bands", [1, 3])
def test_scenes_that_are_only_named_like_bands_stay_scenes(tmp_path, bands):
    for at, image in enumerate(IMAGES):
        letter = "abc"[at // 2]
        write_raster(tmp_path / letter / f"{letter}{at}.tif", image[..., :bands])
    assert len(load_scenes(tmp_path)) == 6
    with discover(tmp_path, labelled=False) as listing:
        assert len(listing.entries) == 6


def test_one_band_scenes_of_different_places_stay_scenes(tmp_path):
    write(tmp_path, "{label}/site/B{at}.tif", ["only"], is_placed=True)
    assert len(load_scenes(tmp_path)) == 6


@pytest.mark.parametrize(
    ("form", "bands", "is_placed"),
    [
        ("{label}/{band}/s{at}.tif", ("B2", "B3", "B4"), False),
        ("{band}/{label}/s{at}.tif", ("VV", "VH"), True),
    ],
)
def test_named_bands_that_lie_apart_are_refused(tmp_path, form, bands, is_placed):
    with pytest.raises(KerasRSError, match="look like the bands of one scene"):
        load_scenes(write(tmp_path, form, bands, is_placed))


@pytest.mark.parametrize(
    ("form", "bands", "is_placed"),
    [
        ("{label}/s{at}_{band}.tif", ("10", "20", "30"), True),
        ("{label}/s{at}/{band}.tif", ("ndvi", "height", "slope"), False),
    ],
)
def test_other_files_that_may_be_bands_are_named(tmp_path, form, bands, is_placed):
    with pytest.warns(KerasRSWarning, match="are read as a scene each. If they are the bands of one"):
        load_scenes(write(tmp_path, form, bands, is_placed))


@pytest.mark.parametrize("place", [{}, UTM])
def test_grey_scenes_numbered_alike_in_each_class_bring_no_warning(tmp_path, place):
    for at, (image, label) in enumerate(zip(IMAGES, LABELS, strict=True)):
        write_raster(tmp_path / label / f"{at % 2}.tif", image[..., 0], **place)
    with warnings.catch_warnings():
        warnings.simplefilter("error", KerasRSWarning)
        assert len(load_scenes(tmp_path)) == 6
