"""A user's builder gets the probe, freezing, views and patches, as the zoo's models do."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers

import keras_rs
from keras_rs import KerasRSError
from keras_rs.classifier.structure import structure_of
from keras_rs.models.registry import MODELS
from tests.support import arrays, scene_set, train_tiny

IMAGES = arrays(1, seed=1)[0]


def nested(num_classes, input_shape):
    """A trunk with a shortcut and a bare operation, inside a Sequential."""
    image = keras.Input(input_shape)
    x = layers.Conv2D(4, 3, 2, activation="relu", name="first")(image)
    x = layers.Conv2D(6, 1, 2)(x) + 0.5 * layers.Conv2D(6, 3, 2, "same", name="second")(x)
    trunk = keras.Model(image, layers.ReLU()(x))
    head = [layers.GlobalAveragePooling2D(), layers.Dense(num_classes, name="mine")]
    return keras.Sequential([keras.Input(input_shape), trunk, *head])


def train(builder, **settings):
    return keras_rs.train(builder, scene_set(4), precision="float32", **settings)


@pytest.mark.parametrize("precision", ["bfloat16", "float16"])
def test_a_users_network_learns_in_16_bits_whatever_its_last_layer_is_called(precision):
    model = keras_rs.train(nested, scene_set(), precision=precision, epochs=40, learning_rate=0.02)
    assert keras_rs.evaluate(model, scene_set(seed=1)).overall_accuracy == 1


def test_a_probe_of_our_backbone_in_a_builder_is_the_zoos():
    tiny = MODELS["dinov2"].tiny

    def builder(num_classes, input_shape):
        trunk = keras_rs.dinov2(weights=None, config=tiny["config"], include_top=False, pooling="avg", seed=0)
        return keras.Sequential([keras.Input(input_shape), trunk, layers.Dense(num_classes)])

    own = train(builder, method="probe", size=tiny["size"], views=2)
    zoos = train_tiny("dinov2", scene_set(4), views=2)
    np.testing.assert_allclose(keras_rs.embed(own, IMAGES), keras_rs.embed(zoos, IMAGES), atol=1e-4)
    np.testing.assert_allclose(own(IMAGES), zoos(IMAGES), atol=1e-3)


def test_a_frozen_stage_stays_put_and_trains_alike_from_its_cache(tmp_path):
    settings = {"freeze": "stage_1", "jitter": 0, "flips": False, "epochs": 3}
    cached, uncached = (train(nested, **settings, cached_views=views) for views in (1, 0))
    probe = train(nested, method="probe")
    assert [stage.stride for stage in structure_of(probe.network).stages] == [2, 4]
    assert probe.network.get_layer("logits").kernel.shape == (2 * (4 + 6), 3)
    stayed = [
        np.array_equal(*(model.network.get_layer(name).kernel for model in (cached, probe)))
        for name in ("first", "second")
    ]
    assert stayed == [True, False]
    cached.save(tmp_path / "model.keras")
    np.testing.assert_allclose(
        keras_rs.load_model(tmp_path / "model.keras")(IMAGES), uncached(IMAGES), atol=2e-3
    )


def test_patches_reach_the_network_and_views_are_averaged():
    sides = set()

    @keras.saving.register_keras_serializable("tests")
    class Watch(keras.Layer):
        def call(self, images, training=False):
            if training:
                tf.numpy_function(lambda x: sides.add(x.shape[1]) or True, [images], tf.bool)
            return images

    def builder(num_classes, input_shape):
        return keras.Sequential([keras.Input(input_shape), Watch(), nested(num_classes, input_shape)])

    model = train(builder, patch_ratio=0.75, views=8, epochs=1)
    assert sides == {24}
    np.testing.assert_allclose(model(IMAGES), model(IMAGES[:, ::-1]), atol=1e-5)


def test_a_network_without_stages_is_refused():
    def flat(num_classes, input_shape):
        return keras.Sequential([keras.Input(input_shape), layers.Flatten(), layers.Dense(num_classes)])

    with pytest.raises(KerasRSError, match="no stage to probe"):
        train(flat, method="probe")


def test_a_variant_of_a_backbone_is_trained_as_the_backbone_is():
    def copy(num_classes, input_shape, **arguments):
        return keras_rs.resnet50(num_classes, input_shape, **arguments)

    def with_a_head(num_classes, input_shape, **arguments):
        network = copy(num_classes, input_shape, **arguments)
        hidden = layers.Dense(8, "relu", name="hidden")(network.get_layer("features").output)
        return keras.Model(network.input, layers.Dense(num_classes, "softmax")(hidden))

    tiny = MODELS["resnet50"].tiny
    same = train(keras_rs.variant("resnet50", copy), **tiny)
    np.testing.assert_allclose(same(IMAGES), train("resnet50", **tiny)(IMAGES), atol=1e-6)
    changed = keras_rs.variant("resnet50", with_a_head)
    assert train(changed, **tiny, epochs=1).network.get_layer("hidden").trainable
    with pytest.raises(KerasRSError, match="would replace the head"):
        train(changed, **tiny, refit=True)
