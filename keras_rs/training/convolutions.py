"""Faster ways to train convolutions on a CPU."""

import functools
import itertools
import math
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import keras
import numpy as np
import tensorflow as tf

from keras_rs.layers.precision import all_layers
from keras_rs.training.devices import cpu_flags, has_accelerator

# Winograd's F(4 x 4, 3 x 3), as in Lavin and Gray 2016. A tile of 6 x 6 pixels gives 4 x 4 outputs by 36
# products, where 144 are usual: `OUTPUT @ ((KERNEL @ kernel) * (INPUT @ tile))`, with all three flattened.
_INPUT = np.array(
    [
        [4, 0, -5, 0, 1, 0],
        [0, -4, -4, 1, 1, 0],
        [0, 4, -4, -1, 1, 0],
        [0, -2, -1, 2, 1, 0],
        [0, 2, -1, -2, 1, 0],
        [0, 4, 0, -5, 0, 1],
    ]
)
_KERNEL = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
_OUTPUT = np.array([[1, 1, 1, 1, 1, 0], [0, 1, -1, 2, -2, 0], [0, 1, 1, 4, 4, 0], [0, 1, -1, 8, -8, 1]])
INPUT, KERNEL, OUTPUT = (np.kron(matrix, matrix).astype(np.float32) for matrix in (_INPUT, _KERNEL, _OUTPUT))

# Measured: transforming one channel of a tile takes as long as so many products, and the kernel as so many
# tiles.
_TRANSFORM_PRODUCTS, _KERNEL_TILES = 1600, 32
_MOST_VALUES = 2**27
# On wider maps, the transposes cost more than they save.
_WIDEST_MAP = 18


def fastest_convolutions(model: keras.Model, precision: str) -> AbstractContextManager[None]:
    """The way that suits this machine. Each is taken only where it was measured to pay."""
    flags = set() if has_accelerator() else cpu_flags()
    if precision == "bfloat16" and "avx512_bf16" in flags and "amx_bf16" not in flags:
        return transposed_kernel_gradients(model)  # It loses in float32.
    is_narrow = "avx512f" not in flags or os.environ.get("ONEDNN_MAX_CPU_ISA", "").startswith("AVX2")
    if precision == "float32" and "avx2" in flags and is_narrow:
        return winograd_convolutions(model)
    return nullcontext()


def winograd_convolutions(model: keras.Model) -> AbstractContextManager[None]:
    """Calls of `model` in this context use Winograd's method, which takes a quarter of the products.

    On a CPU without AVX-512, products are slow beside memory, so this pays although it moves more values.
    """
    layers = [x for x in _plain_convolutions(model) if x.kernel_size[0] > 1 and x.compute_dtype == "float32"]
    return _convolving(layers, functools.partial(_convolve, _following_pools(model)))


def _plain_convolutions(model: keras.Model) -> list[keras.layers.Conv2D]:
    return [
        layer
        for layer in all_layers(model)
        if type(layer) is keras.layers.Conv2D
        and layer.trainable
        and (*layer.strides, *layer.dilation_rate, layer.groups) == (1, 1, 1, 1, 1)
        and layer.data_format == "channels_last"
    ]


@contextmanager
def _convolving(layers: list[keras.layers.Conv2D], convolve: Callable[..., tf.Tensor]) -> Iterator[None]:
    try:
        for layer in layers:
            layer.convolution_op = functools.partial(convolve, layer)
        yield
    finally:
        for layer in layers:
            del layer.convolution_op


def _following_pools(model: keras.Model) -> dict[int, int]:
    """In a plain chain, the side of the max pool after a layer. It drops the rows that fill no block."""
    if not isinstance(model, keras.Function) or not type(model).call.__module__.startswith("keras."):
        return {}
    pairs = list(itertools.pairwise(model.operations))
    is_chain = model.input is pairs[0][0].output and model.output is pairs[-1][1].output
    if not is_chain or any(after.input is not before.output for before, after in pairs):
        return {}
    return {
        id(before): pool.strides[0]
        for before, pool in pairs
        if type(pool) is keras.layers.MaxPooling2D
        and (pool.padding, pool.data_format) == ("valid", "channels_last")
        and len({*pool.pool_size, *pool.strides}) == 1
        and getattr(before, "activity_regularizer", None) is None
        and getattr(before, "activation", None) in (keras.activations.linear, keras.activations.relu)
    }


def _convolve(
    pools: dict[int, int], layer: keras.layers.Conv2D, inputs: tf.Tensor, kernel: keras.Variable
) -> tf.Tensor:
    pool = pools.get(id(layer), 1)
    margin = int(layer.padding == "same")
    if layer.kernel_size == (3, 3) and None not in inputs.shape:
        height, width = ((side + 2 * margin - 2) // pool * pool for side in inputs.shape[1:3])
        if _pays(inputs.shape[0], height, width, *kernel.shape[2:]):
            return _by_tiles(inputs, keras.ops.convert_to_tensor(kernel), margin, height, width)
    if margin and inputs.shape[1] is not None and inputs.shape[1] < layer.kernel_size[0]:
        # On a map that is lower than the kernel, oneDNN's gradient for AVX2 is 50 times slower.
        margins = [((side - 1) // 2, side // 2) for side in (1, *layer.kernel_size, 1)]
        return tf.nn.conv2d(tf.pad(inputs, margins), keras.ops.convert_to_tensor(kernel), 1, "VALID")
    return type(layer).convolution_op(layer, inputs, kernel)


def _pays(count: int, height: int, width: int, channels: int, filters: int) -> bool:
    tiles = count * math.ceil(height / 4) * math.ceil(width / 4)
    products = 36 * channels * filters * (tiles + _KERNEL_TILES)
    transforms = _TRANSFORM_PRODUCTS * (channels + filters) * tiles
    direct = 9 * channels * filters * count * height * width
    return products + transforms < 0.9 * direct and 36 * tiles * max(channels, filters) <= _MOST_VALUES


def _by_tiles(x: tf.Tensor, kernel: tf.Tensor, margin: int, height: int, width: int) -> tf.Tensor:
    """The first `height` x `width` outputs. The batch lies inside a pixel, so that copies move long runs."""
    count, (channels, filters) = x.shape[0], kernel.shape[2:]
    rows, columns = math.ceil(height / 4), math.ceil(width / 4)
    x = tf.transpose(x, (1, 2, 0, 3))
    lacking = [max(4 * tiles + 2 - margin - x.shape[axis], 0) for axis, tiles in enumerate((rows, columns))]
    if margin or any(lacking):
        x = tf.pad(x, [(margin, lacking[0]), (margin, lacking[1]), (0, 0), (0, 0)])
    down, across = (np.arange(6)[:, None] + 4 * np.arange(tiles) for tiles in (rows, columns))
    places = down[:, None, :, None] * x.shape[1] + across[:, None]  # 6 x 6 x rows x columns
    tiles = _gather(tf.reshape(x, [-1, count * channels]), places.ravel())

    tiles = tf.reshape(tf.matmul(INPUT, tf.reshape(tiles, [36, -1])), [36, -1, channels])
    kernel = tf.reshape(tf.matmul(KERNEL, tf.reshape(kernel, [9, -1])), [36, channels, filters])
    y = tf.matmul(OUTPUT, tf.reshape(tiles @ kernel, [36, -1]))
    y = tf.transpose(tf.reshape(y, [4, 4, rows, columns, count, filters]), (4, 2, 0, 3, 1, 5))
    y = tf.reshape(y, [count, 4 * rows, 4 * columns, filters])
    return y if y.shape[1:3] == (height, width) else tf.slice(y, [0] * 4, [count, height, width, filters])


def _gather(values: tf.Tensor, places: np.ndarray) -> tf.Tensor:
    """`tf.gather`, with a dense gradient."""

    @tf.custom_gradient
    def gather(x: tf.Tensor) -> tuple[tf.Tensor, Callable]:
        return tf.gather(x, places), lambda above: tf.math.unsorted_segment_sum(above, places, x.shape[0])

    return gather(values)


def transposed_kernel_gradients(model: keras.Model) -> AbstractContextManager[None]:
    """Calls of `model` in this context take a faster way to the gradient of kernels on small maps.

    Without AMX, oneDNN's bfloat16 kernel for it is up to four times slower than its forward one when rows
    are short. The same sum is a forward convolution of the input with the output's gradient, once the batch
    and the channels change places.
    """
    layers = [x for x in _plain_convolutions(model) if x.kernel_size[1] > 1 and math.prod(x.kernel_size) % 2]
    return _convolving(layers, _with_transposed_gradient)


def _with_transposed_gradient(
    layer: keras.layers.Conv2D, inputs: tf.Tensor, kernel: keras.Variable
) -> tf.Tensor:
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
