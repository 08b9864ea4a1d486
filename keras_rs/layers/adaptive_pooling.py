"""Pooling to a fixed grid from any input size."""

from collections.abc import Sequence
from typing import Any

import keras
import tensorflow as tf

from keras_rs.errors import KerasRSError
from keras_rs.layers.registration import register
from keras_rs.layers.shapes import Shape, size_of


class _AdaptivePooling(keras.Layer):
    def __init__(self, output_size: int | Sequence[int], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.output_size = (output_size, output_size) if isinstance(output_size, int) else tuple(output_size)
        if len(self.output_size) != 2 or min(self.output_size) < 1:
            raise KerasRSError(f"output_size must be one or two positive numbers; got {output_size!r}.")
        self.input_spec = keras.InputSpec(ndim=4)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return (input_shape[0], *self.output_size, input_shape[3])

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"output_size": list(self.output_size)}

    def _plain_pool(self, inputs: tf.Tensor) -> tuple[tuple[int, ...], ...] | None:
        """The window and the strides of a plain pool with the same cells, if there is one. It is faster."""
        axes = []
        for length, cells in zip(inputs.shape[1:3], self.output_size, strict=True):
            if length is None or length < cells:
                return None
            stride, window = length // cells, _cell(0, cells, length)[1]
            if any(_cell(at, cells, length) != (at * stride, at * stride + window) for at in range(cells)):
                return None
            axes.append((window, stride))
        return tuple(zip(*axes, strict=True))


def _cell(index: Any, cells: int, length: Any) -> tuple[Any, Any]:
    return index * length // cells, ((index + 1) * length + cells - 1) // cells


@register
class AdaptiveMaxPooling2D(_AdaptivePooling):
    """The maximum in each cell of an `output_size` grid, for channels-last input of any size.

    Cell `i` of `n` over length `h` covers `floor(i * h / n)` up to `ceil((i + 1) * h / n)`.

    Args:
        output_size: The side of the grid, or its rows and columns.

    Examples:
        >>> import numpy as np, keras_rs
        >>> image = np.arange(16.0).reshape(1, 4, 4, 1)
        >>> keras_rs.layers.AdaptiveMaxPooling2D(2)(image).numpy().ravel().tolist()
        [5.0, 7.0, 13.0, 15.0]
    """

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        if pool := self._plain_pool(inputs):
            return tf.nn.max_pool2d(inputs, *pool, "VALID")
        for axis, cells in zip((1, 2), self.output_size, strict=True):
            spans = [slice(*_cell(index, cells, size_of(inputs, axis))) for index in range(cells)]
            parts = [inputs[:, span] if axis == 1 else inputs[:, :, span] for span in spans]
            inputs = tf.concat([tf.reduce_max(part, axis, keepdims=True) for part in parts], axis)
        return inputs


@register
class AdaptiveAveragePooling2D(_AdaptivePooling):
    """The mean in each cell of an `output_size` grid. The cells are those of `AdaptiveMaxPooling2D`.

    Args:
        output_size: The side of the grid, or its rows and columns.

    Examples:
        >>> import numpy as np, keras_rs
        >>> image = np.arange(16.0).reshape(1, 4, 4, 1)
        >>> keras_rs.layers.AdaptiveAveragePooling2D(2)(image).numpy().ravel().tolist()
        [2.5, 4.5, 10.5, 12.5]
    """

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        if pool := self._plain_pool(inputs):
            return tf.nn.avg_pool2d(inputs, *pool, "VALID")
        rows, columns = self.output_size
        height, width, channels = (size_of(inputs, axis) for axis in (1, 2, 3))
        x = tf.matmul(self._means(rows, height), tf.reshape(inputs, [-1, height, width * channels]))
        x = tf.matmul(self._means(columns, width), tf.reshape(x, [-1, width, channels]))
        return tf.reshape(x, [-1, rows, columns, channels])

    def _means(self, cells: int, length: Any) -> tf.Tensor:
        start, stop = _cell(tf.range(cells)[:, None], cells, length)
        inside = (tf.range(length) >= start) & (tf.range(length) < stop)
        shares = tf.cast(inside, tf.float32) / tf.cast(stop - start, tf.float32)
        return tf.cast(shares[None], self.compute_dtype)
