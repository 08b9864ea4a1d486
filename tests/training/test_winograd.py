from contextlib import nullcontext

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers

from keras_rs.training.convolutions import winograd_convolutions


def pooled(x, padding="valid"):
    return layers.MaxPooling2D(padding=padding)(x)


@pytest.mark.parametrize(
    ("options", "after", "is_used"),
    [
        ({}, layers.Identity(), True),
        ({"padding": "same", "activation": "tanh"}, layers.Identity(), True),
        ({}, pooled, True),
        ({"padding": "same"}, pooled, True),
        # These need the last row and column, which a plain pool drops.
        ({}, lambda x: pooled(x, "same"), True),
        ({}, lambda x: pooled(x) + layers.GlobalAveragePooling2D(keepdims=True)(x), True),
        ({"activity_regularizer": "l2"}, pooled, True),
        ({"filters": 8}, pooled, False),
        ({"strides": 2}, pooled, False),
        ({"dilation_rate": 2}, pooled, False),
    ],
)
def test_outputs_and_gradients_are_tensorflows(options, after, is_used, rng):
    image = keras.Input((17, 23, 96))
    model = keras.Model(image, after(layers.Conv2D(kernel_size=3, **{"filters": 128} | options)(image)))
    images = tf.constant(rng.normal(size=(4, 17, 23, 96)), tf.float32)

    def trace(context):
        def run(x):
            with tf.GradientTape() as tape, context:
                tape.watch(x)
                outputs = model(x)
                loss = tf.reduce_sum(tf.sin(outputs)) + sum(model.losses)
            return [outputs, *tape.gradient(loss, [x, *model.trainable_weights])]

        function = tf.function(run, autograph=False).get_concrete_function(images)
        return function(images), "Conv2D" not in {op.type for op in function.graph.get_operations()}

    (ours, used), (theirs, still_used) = trace(winograd_convolutions(model)), trace(nullcontext())
    assert (used, still_used) == (is_used, False)
    for found, expected in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(found, expected, atol=2e-4 * np.abs(expected).max())


@pytest.mark.parametrize(("kernel", "side"), [((7, 1), 6), ((3, 3), 2), ((4, 2), 3)])
def test_a_map_lower_than_the_kernel_is_padded_first_with_the_same_result(kernel, side, rng):
    model = keras.Sequential([keras.Input((side, side, 5)), layers.Conv2D(4, kernel, padding="same")])
    images = tf.constant(rng.normal(size=(2, side, side, 5)), tf.float32)

    def run():
        with tf.GradientTape() as tape:
            outputs = tf.sin(model(images))
        return [outputs, *tape.gradient(outputs, model.trainable_weights)]

    with winograd_convolutions(model):
        ours = tf.function(run, autograph=False).get_concrete_function()
    assert {op.get_attr("padding") for op in ours.graph.get_operations() if op.type == "Conv2D"} == {b"VALID"}
    for found, expected in zip(ours(), run(), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5)
