import numpy as np
import pytest
import tensorflow as tf

from keras_rs import KerasRSError
from keras_rs.layers import LargePatchSampling
from keras_rs.scenes.orientations import dihedral
from keras_rs.scenes.pipeline import Batches
from tests.support import scene_set

# Each pixel holds its own row and column.
PLACES = np.tile(np.moveaxis(np.indices((20, 30), np.float32), 0, -1), (400, 1, 1, 1))


@pytest.mark.parametrize("compiled", [False, True])
def test_patches_are_whole_windows_at_every_place(compiled):
    sample = tf.function(LargePatchSampling(0.8, seed=0), jit_compile=compiled)
    patches = sample(PLACES).numpy()
    np.testing.assert_array_equal(patches - patches[:, :1, :1], PLACES[:, :16, :24])
    assert {tuple(corner) for corner in patches[:, 0, 0]} == set(np.ndindex(5, 7))


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_one_of_several_ratios_is_drawn_per_batch(compiled):
    sample = tf.function(LargePatchSampling((0.6, 0.9), seed=0), jit_compile=compiled)
    assert {tuple(sample(PLACES[:2]).shape) for _ in range(12)} == {
        (2, 12, 18, 2),
        (2, 18, 27, 2),
    }


def test_the_layer_samples_anew_and_only_in_training():
    layer = LargePatchSampling(0.5, seed=1)
    np.testing.assert_array_equal(layer(PLACES, training=False), PLACES)
    assert not np.array_equal(layer(PLACES, training=True), layer(PLACES, training=True))
    with pytest.raises(KerasRSError, match="quarter of the area"):
        LargePatchSampling(0.4)


def test_the_layer_samples_in_a_pipeline_from_one_image_or_a_batch():
    layer, images = LargePatchSampling(0.5), tf.data.Dataset.from_tensor_slices(PLACES[:4])
    assert next(iter(images.map(layer))).shape == (10, 15, 2)
    assert next(iter(images.batch(3).map(layer))).shape == (3, 10, 15, 2)


def test_the_pipeline_cuts_whole_windows_at_every_place():
    batches = Batches(
        lambda index, view: (PLACES[0],), np.ones((400, 1)), np.ones(400), 400, 0, ratios=(0.8,)
    )
    patches = next(iter(batches.dataset(range(1)))).inputs[0].numpy()
    np.testing.assert_array_equal(patches - patches[:, :1, :1], PLACES[:, :16, :24])
    assert {tuple(corner) for corner in patches[:, 0, 0]} == set(np.ndindex(5, 7))


def test_to_dataset_shuffles_and_samples_anew_but_repeatably():
    scenes = scene_set(4)
    dataset, again = (scenes.to_dataset(8, patch_ratio=0.75, patches_per_scene=2) for _ in range(2))
    first, second = list(dataset.as_numpy_iterator()), list(dataset.as_numpy_iterator())
    assert [images.shape for images, _ in first] == [(8, 24, 24, 3)] * 3
    assert np.bincount(np.concatenate([labels for _, labels in first])).tolist() == [8, 8, 8]
    assert not np.array_equal(first[0][0], second[0][0])
    np.testing.assert_array_equal(next(again.as_numpy_iterator())[0], first[0][0])
    images, labels = first[0]
    assert (images.min(axis=(1, 2, 3)) == 40 + 45 * labels).all()


@pytest.mark.parametrize("bands", [1, 3, 4, 13])
def test_the_eight_views_differ_and_do_not_depend_on_the_type(bands):
    image = np.random.default_rng(0).random((5, 7, bands)).astype(np.float16)
    assert len({dihedral(image, view).tobytes() for view in range(8)}) == 8
    for view in range(8):
        np.testing.assert_array_equal(dihedral(image, view), dihedral(image.astype(np.float32), view))


def test_a_batch_depends_on_the_step_alone_and_shards_add_up():
    batches = Batches(
        lambda index, view: (PLACES[0] + 100 * index + view,),
        np.eye(10, dtype="f"),
        np.ones(10, "f"),
        4,
        7,
        8,
        ratios=(0.6, 0.8),
    )

    def inputs(steps, replicas=range(1), count=1):
        return [batch.inputs[0].numpy() for batch in batches.dataset(steps, replicas, count)]

    whole = inputs(range(6))
    np.testing.assert_array_equal(inputs(range(4, 5))[0], whole[4])
    np.testing.assert_array_equal(
        np.concatenate([inputs(range(4, 5), range(at, at + 1), 2)[0] for at in (0, 1)]), whole[4]
    )
    assert {int(scene[0, 0, 0]) // 100 for batch in whole[:3] for scene in batch} == set(range(10))
