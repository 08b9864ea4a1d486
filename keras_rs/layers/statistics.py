"""Second-order pooling."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_rs.layers.registration import register
from keras_rs.layers.shapes import Shape, size_of

_ROOT_ITERATIONS = 5


@register
class GlobalDeviationPooling(keras.Layer):
    """Each channel's standard deviation over a map, or over the tokens that follow a class token."""

    needs_float32 = True

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        values, axes = (inputs[:, 1:], (1,)) if inputs.shape.rank == 3 else (inputs, (1, 2))
        centred = values - tf.reduce_mean(values, axes, keepdims=True)
        return tf.sqrt(tf.reduce_mean(tf.square(centred), axes) + 1e-8)  # The root of 0 has no gradient.

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return (input_shape[0], input_shape[-1])


@register
class CovariancePooling(keras.Layer):
    """How a map's channels vary together: the upper triangle of their covariance's matrix square root.

    Channels are taken in groups of `group_size`, so that the output grows only linearly with them. Those
    after the last whole group are left out. Each entry's signed square root evens out their sizes.
    """

    needs_float32 = True

    def __init__(self, group_size: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.group_size = group_size

    def call(self, maps: tf.Tensor) -> tf.Tensor:
        groups, size = self._groups(maps.shape[-1])
        positions = size_of(maps, 1) * size_of(maps, 2)
        x = (maps - tf.reduce_mean(maps, (1, 2), keepdims=True))[..., : groups * size]
        x = tf.transpose(tf.reshape(x, [-1, positions, groups, size]), [0, 2, 1, 3])
        x = tf.reshape(x, [-1, positions, size])
        root = _matrix_root(tf.matmul(x, x, transpose_a=True) / tf.cast(positions, x.dtype))
        upper = np.ravel_multi_index(np.triu_indices(size), (size, size)).astype(np.int32)
        entries = tf.gather(tf.reshape(root, [-1, size * size]), upper, axis=1)
        entries = tf.reshape(entries, [-1, groups * len(upper)])
        return entries * tf.math.rsqrt(tf.abs(entries) + 1e-6)

    def _groups(self, channels: int) -> tuple[int, int]:
        size = min(self.group_size, channels)
        return channels // size, size

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        groups, size = self._groups(input_shape[-1])
        return (input_shape[0], groups * size * (size + 1) // 2)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"group_size": self.group_size}


def _matrix_root(matrices: tf.Tensor) -> tf.Tensor:
    """Newton and Schulz's iteration. It needs only products, so every export format can hold it."""
    identity = np.eye(matrices.shape[-1], dtype=np.float32)
    trace = tf.reduce_sum(matrices * identity, (1, 2), keepdims=True) + 1e-8
    root = matrices / trace  # It converges for eigenvalues up to 1.
    inverse = step = 1.5 * identity - 0.5 * root
    for _ in range(_ROOT_ITERATIONS - 1):
        root = root @ step
        step = 1.5 * identity - 0.5 * (inverse @ root)
        inverse = step @ inverse
    return (root @ step) * tf.sqrt(trace)
