import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

from keras_rs import KerasRSError, load_scenes
from keras_rs.raster.read_options import ReadOptions
from keras_rs.scenes.loading import as_scenes
from tests.support import CLASSES, arrays, write_raster

IMAGES, NAMES = arrays(2, shape=(20, 24))
INDEXES = np.repeat(np.arange(3), 2)
LABELS = {
    "indexes": INDEXES,
    "a column": INDEXES[:, None],
    "a column of floats": INDEXES[:, None].astype("f"),
    "one-hot": np.eye(3, dtype="f")[INDEXES],
    "names": np.array(NAMES),
}


def assert_same(scenes, images=IMAGES):
    assert (scenes.class_names, scenes.labels.tolist()) == (list(CLASSES), INDEXES.tolist())
    np.testing.assert_array_equal([scenes.pixels(index) for index in range(len(scenes))], images)


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_pairs_and_data_sets_give_the_same_scenes(labels):
    assert_same(load_scenes((IMAGES, labels), class_names=CLASSES))
    for images in (IMAGES, IMAGES[..., 0]):
        single = tf.data.Dataset.from_tensor_slices((images, labels))
        for dataset in (single, single.batch(4), single.batch(1)):
            assert_same(load_scenes(dataset, class_names=CLASSES), images.reshape(6, 20, 24, -1))


def test_tables_records_and_tensors_work_too():
    assert_same(as_scenes((IMAGES, pd.Series(NAMES, index=range(9, 3, -1))), ReadOptions()))
    assert_same(load_scenes(IMAGES, pd.get_dummies(NAMES)))
    assert_same(load_scenes(IMAGES, map(str, NAMES)))
    assert_same(load_scenes(tf.constant(IMAGES), tf.constant(NAMES)))
    assert_same(load_scenes(tf.data.Dataset.from_tensor_slices({"image": IMAGES, "label": NAMES})))


def test_a_shuffling_data_set_of_keras_keeps_its_names_and_its_pairs(tmp_path):
    for index, (image, name) in enumerate(zip(IMAGES, NAMES, strict=True)):
        write_raster(tmp_path / name / f"{index}.png", image, driver="PNG")
    order = list(CLASSES[::-1])
    dataset = keras.utils.image_dataset_from_directory(
        tmp_path,
        label_mode="categorical",
        class_names=order,
        batch_size=4,
        image_size=(20, 24),
        verbose=False,
    )
    scenes = load_scenes(dataset)
    assert scenes.class_names == order
    found = {scenes.pixels(at).astype("B").tobytes(): order[label] for at, label in enumerate(scenes.labels)}
    assert found == {image.tobytes(): name for image, name in zip(IMAGES, NAMES, strict=True)}


@pytest.mark.parametrize(
    "labels",
    [
        np.array([[1, 1, 0], [0, 0, 0], [0, 1, 1]]),
        [["b", "a"], [], {"b", "c"}],
        ["a|b", "", "c | b"],
        [[1, 0], [], [2, 1]],
    ],
)
def test_several_labels_a_scene(labels):
    scenes = load_scenes(IMAGES[:3], labels, class_names=["a", "b", "c"], multi_label=True)
    assert scenes.targets.tolist() == [[1, 1, 0], [0, 0, 0], [0, 1, 1]]
    assert scenes.targets.dtype == np.float32
    again = load_scenes(scenes.to_dataset(2, shuffle=False), multi_label=True)
    assert (again.class_names, again.targets.tolist()) == (scenes.class_names, scenes.targets.tolist())


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (lambda: (IMAGES, np.ones((6, 3))), "Image 0 has 3 labels.*multi_label=True"),
        (lambda: (IMAGES, [["a", "b"]] * 6), "multi_label=True"),
        (lambda: (IMAGES, np.full((6, 3), 1 / 3)), "one-hot row"),
        (lambda: (IMAGES, np.zeros((6, 20, 24))), "not per pixel"),
        (lambda: (IMAGES, ["a", np.nan] * 3), "missing"),
        (lambda: (IMAGES, pd.array(["a", None] * 3, "string")), "missing"),
        (lambda: IMAGES, r"as \(images, labels\)"),
        (lambda: iter(IMAGES), "Cannot read scenes from a"),
        (lambda: tf.data.Dataset.from_tensor_slices(IMAGES), r"must be \(image, label\)"),
        (lambda: tf.data.Dataset.from_tensor_slices((IMAGES, INDEXES)).repeat(), "never ends"),
        (lambda: tf.data.Dataset.from_tensor_slices((IMAGES, INDEXES)).take(0), "no images"),
    ],
)
def test_what_is_no_scene_set_is_refused(source, cause):
    with pytest.raises(KerasRSError, match=cause):
        load_scenes(source())


def test_many_bands_that_come_first_are_noticed():
    with pytest.raises(KerasRSError, match="moveaxis"):
        load_scenes(np.random.default_rng(0).random((6, 13, 20, 20)), NAMES)
