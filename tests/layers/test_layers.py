import math

import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_rs import layers
from keras_rs.layers.normalization import FusedBatchNormalization
from keras_rs.models.gbrcn.layers import LocalResponseNormalization


def pooled_by_definition(x, grid, upstream):
    """The maxima, the means, and the gradient of the maxima."""
    maxima, means, gradient = np.zeros(upstream.shape), np.zeros(upstream.shape), np.zeros(x.shape)
    for i, j in np.ndindex(grid):
        rows, columns = (
            slice(math.floor(at * size / cells), math.ceil((at + 1) * size / cells))
            for at, size, cells in zip((i, j), x.shape[1:3], grid, strict=True)
        )
        cell = x[:, rows, columns]
        maxima[:, i, j], means[:, i, j] = cell.max(axis=(1, 2)), cell.mean(axis=(1, 2))
        gradient[:, rows, columns] += (cell == maxima[:, i, j, None, None]) * upstream[:, i, j, None, None]
    return maxima, means, gradient


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.tuples(st.integers(1, 13), st.integers(1, 13)), st.tuples(st.integers(1, 5), st.integers(1, 5)))
def test_adaptive_pooling_matches_its_definition(size, grid):
    rng = np.random.default_rng(0)
    x = tf.constant(rng.permutation(2 * math.prod(size) * 3).reshape(2, *size, 3), tf.float32)
    upstream = rng.normal(size=(2, *grid, 3)).astype(np.float32)
    with tf.GradientTape() as tape:
        tape.watch(x)
        found = layers.AdaptiveMaxPooling2D(grid)(x)
    maxima, means, gradient = pooled_by_definition(x.numpy(), grid, upstream)
    np.testing.assert_array_equal(found, maxima)
    np.testing.assert_allclose(tape.gradient(found, x, tf.constant(upstream)), gradient, atol=1e-5)
    np.testing.assert_allclose(layers.AdaptiveAveragePooling2D(grid)(x), means, rtol=1e-5)


@pytest.mark.parametrize("kind", [layers.AdaptiveMaxPooling2D, layers.AdaptiveAveragePooling2D])
def test_adaptive_pooling_takes_sizes_unknown_when_traced(kind, rng):
    layer = kind(3)
    traced = tf.function(lambda x: layer(x), [tf.TensorSpec((None, None, None, 2))])
    for size in ((7, 11), (2, 1), (6, 6)):
        x = rng.normal(size=(2, *size, 2)).astype(np.float32)
        np.testing.assert_allclose(traced(x), layer(x), atol=1e-6)


@pytest.mark.parametrize("dtype", ["float32", "mixed_bfloat16"])
@pytest.mark.parametrize(
    ("kind", "arguments", "shape"),
    [
        (layers.AdaptiveMaxPooling2D, [(2, 3)], (9, 8, 4)),
        (layers.AdaptiveAveragePooling2D, [2], (9, 8, 4)),
        (layers.LargePatchSampling, [(0.6, 0.8)], (9, 8, 4)),
        (layers.SqueezeExcite, [2, False], (9, 8, 4)),
        (layers.ConvolutionalEncoder, [5, 3, 2, True], (9, 8, 4)),
        (layers.SparseAutoEncoder, [5], (6,)),
        (layers.ZCAWhitening, [0.2], (6,)),
    ],
)
def test_public_layers_survive_saving(kind, arguments, shape, dtype, tmp_path, rng):
    model = keras.Sequential([keras.Input(shape), kind(*arguments, dtype=dtype)])
    model.save(tmp_path / "layer.keras")
    loaded, x = keras.saving.load_model(tmp_path / "layer.keras"), rng.normal(size=(3, *shape))
    assert loaded.layers[0].get_config() == model.layers[0].get_config()
    np.testing.assert_array_equal(loaded(x, training=False), model(x, training=False))
    assert tf.TensorShape(model.output_shape).is_compatible_with(model(x, training=True).shape)


def test_squeeze_excite_matches_its_equation_and_can_start_as_the_identity(rng):
    x = rng.normal(size=(2, 4, 5, 32)).astype(np.float32)
    np.testing.assert_array_equal(layers.SqueezeExcite()(x), x)
    layer = layers.SqueezeExcite(identity=False)
    found = layer(x)
    first, first_bias, second, second_bias = layer.get_weights()
    gates = 1 / (1 + np.exp(-np.maximum(x.mean(axis=(1, 2)) @ first + first_bias, 0) @ second - second_bias))
    assert first.shape == (32, 2)
    np.testing.assert_allclose(found, x * gates[:, None, None], atol=1e-6)


def test_normalisations_match_keras_and_tensorflow(rng):
    x = rng.normal(3, 20, size=(8, 16, 16, 7)).astype(np.float32)
    ours, theirs = FusedBatchNormalization(momentum=0.5), keras.layers.BatchNormalization(momentum=0.5)
    for training in (True, False):
        np.testing.assert_allclose(ours(x, training=training), theirs(x, training=training), atol=3e-3)
    np.testing.assert_allclose(LocalResponseNormalization()(x), tf.nn.lrn(x, 2, 2, 1e-4, 0.75), rtol=1e-4)
