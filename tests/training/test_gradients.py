from contextlib import nullcontext

import keras
import numpy as np
import pytest
import tensorflow as tf

from keras_rs.training.convolutions import transposed_kernel_gradients


@pytest.mark.parametrize(
    ("kernel", "options", "width", "is_transposed"),
    [
        (3, {}, 9, True),
        (5, {"padding": "same"}, 4, True),
        ((1, 7), {"padding": "same"}, 10, True),
        (3, {}, 40, False),
        (3, {"strides": 2}, 9, False),
        (3, {"dilation_rate": 2}, 9, False),
        (2, {"padding": "same"}, 9, False),
    ],
)
def test_transposed_gradients_are_tensorflows(kernel, options, width, is_transposed):
    model = keras.Sequential([keras.Input((7, width, 3)), keras.layers.Conv2D(5, kernel, **options)])
    images = tf.constant(np.random.default_rng(0).normal(size=(4, 7, width, 3)), tf.float32)

    def trace(context):
        def gradients(x):
            with tf.GradientTape() as tape, context:
                tape.watch(x)
                loss = tf.reduce_sum(tf.sin(model(x)))
            return tape.gradient(loss, [x, *model.trainable_weights])

        function = tf.function(gradients, autograph=False).get_concrete_function(images)
        return function(images), "Conv2DBackpropFilter" not in {
            op.type for op in function.graph.get_operations()
        }

    ours, transposed = trace(transposed_kernel_gradients(model))
    theirs, still_transposed = trace(nullcontext())
    assert (transposed, still_transposed) == (is_transposed, False)
    for found, expected in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-4)
