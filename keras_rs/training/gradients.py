"""A faster gradient for the kernels of convolutions on small maps.

Without AMX, oneDNN's bfloat16 kernel for it is up to four times slower than its forward one when rows are
short. The same sum is a forward convolution of the input with the output's gradient, once the batch and the
channels change places.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import keras
import tensorflow as tf

from keras_rs.layers.precision import all_layers

# On wider maps, the transposes cost more than they save.
_WIDEST_MAP = 18


@contextmanager
def transposed_kernel_gradients(model: keras.Model) -> Iterator[None]:
    """Calls of `model` in this context take that way, in the convolutions where it pays."""
    layers = [layer for layer in all_layers(model) if _is_suited(layer)]
    try:
        for layer in layers:
            layer.convolution_op = functools.partial(_convolve, layer)
        yield
    finally:
        for layer in layers:
            del layer.convolution_op


def _is_suited(layer: keras.Layer) -> bool:
    return (
        type(layer) is keras.layers.Conv2D
        and layer.trainable
        and layer.kernel_size[1] > 1
        and all(side % 2 for side in layer.kernel_size)
        and (*layer.strides, *layer.dilation_rate, layer.groups) == (1, 1, 1, 1, 1)
        and layer.data_format == "channels_last"
    )


def _convolve(layer: keras.layers.Conv2D, inputs: tf.Tensor, kernel: keras.Variable) -> tf.Tensor:
    if inputs.shape[2] is None or inputs.shape[2] > _WIDEST_MAP:
        return type(layer).convolution_op(layer, inputs, kernel)
    padding = layer.padding.upper()
    margins = [[side // 2 if padding == "SAME" else 0] * 2 for side in (1, *layer.kernel_size, 1)]

    @tf.custom_gradient
    def convolve(x: tf.Tensor, weights: tf.Tensor) -> tuple[tf.Tensor, Callable]:
        def gradients(above: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            swapped = tf.nn.conv2d(
                tf.transpose(x, (3, 1, 2, 0)), tf.transpose(above, (1, 2, 0, 3)), 1, margins
            )
            return (
                tf.nn.conv2d_transpose(above, weights, tf.shape(x), 1, padding),
                tf.transpose(swapped, (1, 2, 0, 3)),
            )

        return tf.nn.conv2d(x, weights, 1, padding), gradients

    return convolve(inputs, keras.ops.convert_to_tensor(kernel))
