import io
import re
import warnings

import numpy as np
import pytest

import keras_rs
from keras_rs import KerasRSError, KerasRSWarning, load_scenes
from tests.support import CLASSES, arrays, noted, scene_set, write_folder, write_raster


@pytest.fixture(scope="module")
def given(tmp_path_factory):
    folder = tmp_path_factory.mktemp("given")
    for seed, (split, count) in enumerate({"train": 4, "val": 1, "test": 2}.items()):
        write_folder(folder / split, count, seed=seed)
    return load_scenes(folder)


def whole(dataset):
    return [np.concatenate(part) for part in zip(*dataset.as_numpy_iterator(), strict=True)]


def test_to_dataset_takes_one_part_of_a_given_split(given):
    with warnings.catch_warnings(action="error", category=KerasRSWarning):
        np.testing.assert_array_equal(whole(given.to_dataset(4, split="test"))[0], arrays(2, seed=2)[0])
        np.testing.assert_array_equal(whole(given.to_dataset(4, split="val"))[0], arrays(1, seed=1)[0])
        ordered = whole(given.to_dataset(5, split="train", shuffle=False))
        np.testing.assert_array_equal(ordered[0], arrays(4)[0])
        shuffled = whole(given.to_dataset(5, split="train"))[1].tolist()
        assert sorted(shuffled) == ordered[1].tolist() != shuffled
        given.split()[0].to_dataset(4)
    with pytest.raises(KerasRSError, match='split="train"'):
        given.to_dataset(4)
    with pytest.raises(KerasRSError, match=r"no split 'test'.*scenes\.split\(\)"):
        scene_set(1).to_dataset(4, split="test")


def test_to_dataset_numbers_a_folder_that_lacks_a_class_as_training_did():
    images, labels = arrays(1)
    test = load_scenes(images[1:], labels[1:])
    dataset = test.to_dataset(4, shuffle=False, class_names=CLASSES)
    assert (whole(dataset)[1].tolist(), dataset.class_names) == ([1, 2], list(CLASSES))
    with pytest.raises(KerasRSError, match="no entry for the labels 'stripes'"):
        test.to_dataset(4, class_names=CLASSES[:2])


def test_to_dataset_averages_down_to_a_size_and_then_cuts_patches():
    scenes, images = scene_set(1), arrays(1)[0]
    small = whole(scenes.to_dataset(2, shuffle=False, size=8))[0]
    np.testing.assert_allclose(small, images.reshape(3, 8, 4, 8, 4, 3).mean(axis=(2, 4)), atol=1e-3)
    assert scenes.to_dataset(2, 0.5, size=(40, 60)).element_spec[0].shape[1:] == (20, 30, 3)
    with pytest.raises(KerasRSError, match="size is a side"):
        scenes.to_dataset(2, size=(8, 8, 3))


@pytest.mark.parametrize("kind", ["tag", "flag", "mask", "nan"])
def test_a_scene_is_filled_from_its_valid_pixels_or_left_out(tmp_path, kind):
    images = arrays(1)[0].astype("f" if kind == "nan" else "B")
    for image, name, gap in zip(images, CLASSES, (16, 0, 28), strict=True):
        image[:, :gap] = np.nan if kind == "nan" else 0
        marks = {"tag": {"nodata": 0}, "mask": {"mask": image[..., 0] > 0}}.get(kind, {})
        write_raster(tmp_path / name / "a.tif", image, **marks)
    nodata = 0 if kind == "flag" else None
    with noted(r"under 25% of the pixels are valid: .*stripes|no scenes"):
        scenes = load_scenes(tmp_path, nodata=nodata)
    assert scenes.class_names == ["checks", "smooth"]
    assert "under 25%" in keras_rs.inspect(tmp_path, nodata=nodata).skipped[-1][1]
    filled = whole(scenes.to_dataset(2, shuffle=False))[0][0]
    np.testing.assert_array_equal(filled[:, 16:], images[0, :, 16:])
    assert np.isin(filled, images[0, :, 16:]).all()
    assert filled[:, :16].std() == pytest.approx(filled[:, 16:].std(), rel=0.1)


def test_a_notebook_shows_the_classes_of_each_part_as_text(given):
    rows = [re.findall("<t[hd]>(.*?)<", row) for row in given._repr_html_().split("<tr>")[1:3]]
    assert rows == [["class", "scenes", "train", "validation", "test"], ["checks", "7", "4", "1", "2"]]
    page = load_scenes(arrays(1)[0], ["<b>", "a", "a"])._repr_html_()
    assert "&lt;b&gt;" in page and "<b>" not in page and "32 x 32 px" in page
    assert "0 scenes" in given.subset([])._repr_html_()


def test_the_grid_shows_each_class_s_own_scenes():
    images = np.arange(1, 6).reshape(5, 1, 1, 1) * np.ones((8, 8, 4))
    figure = load_scenes(images, ["$a_$", "$a_$", "b", "b", "b"]).plot(per_class=3)
    assert [axes.get_title("left") for axes in figure.axes] == ["$a_$", "", "b", "", ""]
    assert [axes.images[0].get_array().mean() for axes in figure.axes] == [0, 0.25, 0.5, 0.75, 1]
    figure.savefig(io.BytesIO())


@pytest.mark.parametrize("options", [{}, {"scale": 2}, {"bands": [3, 2, 1]}, {"nodata": 50}])
def test_stored_values_are_the_pixels_and_stay_integers_if_nothing_changes_them(options):
    scenes = load_scenes(*arrays(1), **options)
    np.testing.assert_array_equal(scenes.stored(0), scenes.pixels(0))
    assert scenes.stored(0).dtype == (np.float32 if options else np.uint8)
