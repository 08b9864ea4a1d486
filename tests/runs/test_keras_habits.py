"""What a Keras user writes without a second thought gives honest figures."""

import functools
import json
import types

import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from keras import layers
from sklearn.linear_model import Ridge

import keras_rs
from keras_rs import KerasRSError, KerasRSWarning
from keras_rs.benchmarking.methods import plan_methods
from keras_rs.classifier.structure import structure_of
from keras_rs.runs.plan import plan_job
from keras_rs.runs.request import Request
from keras_rs.training import transfer
from keras_rs.training.own_networks import fresh_network
from tests.support import CLASSES, arrays, noted, probabilities, same_weights, scene_set

SHAPE = (16, 16, 3)


def network_of(*first, classes=3, shape=SHAPE):
    last = [layers.Conv2D(4, 3), layers.GlobalAveragePooling2D(), layers.Dense(classes)]
    return keras.Sequential([keras.Input(shape), *first, *last])


def random_crops(drawn):
    images, labels = arrays(4)

    def examples():
        for index in np.random.default_rng(len(drawn)).permutation(len(labels)):
            top = len(drawn) // len(labels) % 8
            drawn.append(index)
            yield images[index, top : top + 16, :16], labels[index]

    signature = (tf.TensorSpec(SHAPE, tf.uint8), tf.TensorSpec((), tf.string))
    return tf.data.Dataset.from_generator(examples, output_signature=signature).batch(4)


@pytest.fixture(scope="module")
def habits(tmp_path_factory):
    """One training with a base that is made outside, random crops, a checkpoint and a global policy."""
    found = types.SimpleNamespace(path=tmp_path_factory.mktemp("habits") / "last.keras", seen=[])

    class Witness(layers.Layer):
        def call(self, x, training=False):
            if training:
                tf.numpy_function(lambda images: found.seen.append(images), [x], [])
            return x

    keras.saving.register_keras_serializable()(Witness)
    keras.mixed_precision.set_global_policy("mixed_float16")
    try:
        found.base = keras.Sequential([keras.Input(SHAPE), layers.Rescaling(1 / 255), layers.Conv2D(4, 3)])
        found.weights = found.base.get_weights()
        checkpoint = keras.callbacks.ModelCheckpoint(found.path, monitor="accuracy")
        found.model = keras_rs.train(
            lambda classes, shape: network_of(Witness(), found.base),
            random_crops([]),
            callbacks=[checkpoint],
            **{"epochs": 3, "batch_size": 12, "flips": False, "jitter": 0, "precision": "float32"},
        )
        assert keras.mixed_precision.global_policy().name == "mixed_float16"
    finally:
        keras.mixed_precision.set_global_policy("float32")
    return found


def test_a_base_made_outside_the_builder_stays_as_it_was(habits):
    assert all(map(np.array_equal, habits.base.get_weights(), habits.weights))
    assert not np.array_equal(habits.model.get_weights()[0], habits.weights[0])


def test_a_network_that_rescales_its_input_gets_the_pixels_as_they_are(habits):
    assert habits.model.recipe["normalisation"] == "0_to_255"
    assert {image.sum() for image in habits.seen[0]} == {image.sum() for image in arrays(4)[0][:, :16, :16]}


def test_the_file_of_a_checkpoint_callback_is_a_trained_model(habits):
    images, loaded = arrays(2)[0].astype(np.float32), keras_rs.load_model(habits.path)
    assert loaded.class_names == list(CLASSES)
    logits = [model.network(model.preparation(images)) for model in (loaded, habits.model)]
    np.testing.assert_array_equal(*logits)


def test_random_crops_are_drawn_in_each_epoch_or_a_note_says_otherwise(habits):
    assert len({batch.sum() for batch in habits.seen}) == 3
    with noted("read once"):
        keras_rs.load_scenes(random_crops([]))


def test_a_global_policy_stays_out_of_the_model(habits):
    assert "float16" not in json.dumps(keras.saving.serialize_keras_object(habits.model))
    wrapped = keras_rs.wrap(network_of(habits.base), CLASSES)
    assert "float16" not in json.dumps(keras.saving.serialize_keras_object(wrapped))
    assert habits.base.layers[-1].compute_dtype == "float16"


def test_our_layers_are_safe_in_16_bits():
    images = arrays(1)[0].astype(np.float32) * 40
    build = functools.partial(
        keras_rs.hcsae, 3, (32, 32, 3), units=(4, 4), contrast=True, features="covariance", seed=0
    )
    expected = build()(images)
    keras.mixed_precision.set_global_policy("mixed_float16")
    try:
        np.testing.assert_allclose(build()(images), expected, atol=0.01)
    finally:
        keras.mixed_precision.set_global_policy("float32")


def test_a_copy_keeps_what_is_frozen_and_what_is_not_registered():
    def halved(x):
        return x / 2

    image = keras.Input(SHAPE)
    x = layers.Conv2D(4, 3, activation=halved)(layers.Lambda(lambda x: tf.abs(x) + 1)(image / 3))
    base = keras.Model(image, layers.BatchNormalization(trainable=False)(x))
    whole = network_of(base)
    copy = fresh_network(lambda classes, shape: whole, "mine", 3, SHAPE, 0)
    assert same_weights(copy, whole) and not set(map(id, copy.weights)) & set(map(id, whole.weights))
    assert len(copy.trainable_weights) == len(whole.trainable_weights) == 6


def test_a_layer_that_cannot_be_copied_is_refused():
    class Forgetful(layers.Dense):
        def get_config(self):
            return super().get_config() | {"activation": None}

    base = Forgetful(3, "sigmoid")
    with pytest.raises(KerasRSError, match="Make all its layers inside the builder"):
        fresh_network(lambda classes, shape: network_of(base), "mine", 3, SHAPE, 0)


def test_a_subclass_that_holds_a_base_from_outside_needs_it_frozen():
    base = layers.Conv2D(2, 3)

    class Holder(keras.Model):
        def __init__(self, **kwargs):
            super().__init__(**kwargs)
            self.base, self.pool, self.out = base, layers.GlobalAveragePooling2D(), layers.Dense(3)

        def call(self, x):
            return self.out(self.pool(self.base(x)))

    with pytest.raises(KerasRSError, match="Make all its layers inside the builder"):
        fresh_network(lambda classes, shape: Holder(), "mine", 3, SHAPE, 0)
    base.trainable = False
    assert len(fresh_network(lambda classes, shape: Holder(), "mine", 3, SHAPE, 0).trainable_weights) == 2


@pytest.mark.parametrize(
    ("first", "pixels"),
    [
        (lambda x: x, None),
        (lambda x: layers.BatchNormalization()(x), None),
        (lambda x: layers.Rescaling(1 / 127.5, -1)(x), "0_to_255"),
        (lambda x: layers.Normalization(mean=120, variance=58**2)(x), "0_to_255"),
        (lambda x: layers.Normalization(mean=0.45, variance=0.05)(x), "0_to_1"),
        (keras.applications.mobilenet_v2.preprocess_input, "0_to_255"),
        (keras.applications.resnet.preprocess_input, "0_to_255"),
        (lambda x: x / 10_000, "stored"),
        (lambda x: layers.Normalization(mean=900, variance=200**2)(x), "stored"),
    ],
)
def test_the_range_that_a_network_takes_is_found(first, pixels):
    image = keras.Input(SHAPE)
    assert structure_of(keras.Model(image, network_of()(first(image)))).pixels == pixels


def test_an_unknown_range_is_named_and_minus_one_to_one_is_offered():
    network = network_of()
    network.set_weights([np.random.default_rng(0).random(weight.shape) for weight in network.weights])
    job = plan_job(Request.of(lambda classes, shape: network), scene_set(2))
    with pytest.warns(KerasRSWarning, match="unknown range, so it gets z-scores"):
        assert transfer._range_of(network) == "z_score"
    preparation, _ = transfer._preparation(job.imagery, job.recipe.updated({"normalisation": "-1_to_1"}))
    prepared = preparation(np.broadcast_to([0, 127.5, 255], (1, 32, 32, 3)))
    np.testing.assert_allclose(prepared[0, 0, 0], [-1, 0, 1], atol=1e-6)


def test_a_wrapped_network_of_fixed_size_resizes_its_scenes():
    network, images = network_of(), arrays(1)[0].astype(np.float32)
    model = keras_rs.wrap(network, CLASSES, scenes=scene_set(2))
    expected = keras.ops.softmax(network(tf.image.resize(images, SHAPE[:2])))
    np.testing.assert_allclose(probabilities(keras_rs.predict(model, images)), expected, atol=1e-4)


def test_builders_have_the_recipe_best():
    assert len(plan_methods([network_of, "lpcnn"], "best", {}, {})) == 2
    fast, best = (plan_job(Request.of(network_of, name), scene_set(2)).recipe for name in ("fast", "best"))
    assert best.epochs > fast.epochs


def test_an_automatic_batch_size_fits_the_devices():
    three = types.SimpleNamespace(num_replicas_in_sync=3)
    for settings, size in (({}, 18), ({"batch_size": 16}, 16)):
        job = plan_job(Request.of("lpcnn", settings=settings), scene_set(2), strategy=three)
        assert job.recipe.batch_size == size


def test_training_and_test_scenes_do_not_validate():
    training, test = scene_set(4).split(0.5)
    images, labels = arrays(4)
    new, new_labels = arrays(1, seed=1)
    validation = keras_rs.load_scenes([*new, *images[::2]], new_labels + labels[::2])
    with noted("Left out 6 validation scene"):
        job = plan_job(Request.of("lpcnn"), training, validation, test)
    assert job.validation.paths == ["0", "1", "2"]


@pytest.mark.slow
def test_boost_copies_a_learner_that_it_is_given_twice(rng):
    x, y = rng.normal(size=(30, 4)).astype(np.float32), np.arange(30) % 3
    one = Ridge()
    shared, separate = (keras_rs.boost(build, x, y, 3) for build in (lambda *_: one, lambda *_: Ridge()))
    np.testing.assert_array_equal(shared.predict(x), separate.predict(x))

    network = keras.Sequential([keras.Input((4,)), layers.Dense(3)])
    before, dataset = network.get_weights(), tf.data.Dataset.from_tensor_slices((x, y))
    ensemble = keras_rs.boost(lambda *_: network, dataset, rounds=2, epochs=1)
    assert all(map(np.array_equal, network.get_weights(), before))
    np.testing.assert_allclose(
        ensemble.predict(dataset.batch(7)), keras.ops.softmax(ensemble.logits), atol=1e-5
    )


def test_lbfgs_takes_a_data_set_and_a_scene_set():
    scenes = scene_set(2)
    network = keras.Sequential([keras.Input((32, 32, 3)), layers.GlobalAveragePooling2D(), layers.Dense(3)])
    start, images = network.get_weights(), arrays(2)[0].astype(np.float32)
    optimizer = keras_rs.LBFGS(network, keras.losses.SparseCategoricalCrossentropy(from_logits=True))
    dataset, histories = tf.data.Dataset.from_tensor_slices((images, scenes.labels)), []
    for data in ((images, scenes.labels), [dataset], [dataset.batch(4)], [scenes]):
        network.set_weights(start)
        histories.append(pd.DataFrame(optimizer.fit(*data, iterations=2)))
        pd.testing.assert_frame_equal(histories[-1], histories[0])
