"""Second-order statistics of maps: over the whole, and around each cell."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from keras_rs.layers.precision import Float32Layer
from keras_rs.layers.registration import register
from keras_rs.layers.shapes import Shape, size_of

_ROOT_ITERATIONS = 5

# Added to a variance, so that the logarithm of a flat area is finite and its noise is not magnified.
_LEAST_VARIANCE = 1e-3


@register
class GlobalDeviationPooling(Float32Layer):
    """Each channel's standard deviation over a map, or over the tokens that follow a class token."""

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        values, axes = (inputs[:, 1:], (1,)) if inputs.shape.rank == 3 else (inputs, (1, 2))
        centred = values - tf.reduce_mean(values, axes, keepdims=True)
        return tf.sqrt(tf.reduce_mean(tf.square(centred), axes) + 1e-8)  # The root of 0 has no gradient.

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return (input_shape[0], input_shape[-1])


@register
class TokenPooling(Float32Layer):
    """The class token beside the mean of the patch tokens."""

    def call(self, tokens: tf.Tensor) -> tf.Tensor:
        return tf.concat([tokens[:, 0], tf.reduce_mean(tokens[:, 1:], axis=1)], axis=-1)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return (input_shape[0], 2 * input_shape[-1])


@register
class CovariancePooling(Float32Layer):
    """How a map's channels vary together: the upper triangle of their covariance's matrix square root.

    Channels are taken in groups of `group_size`, so that the output grows only linearly with them. Those
    after the last whole group are left out. Each entry's signed square root evens out their sizes.
    """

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


@register
class LocalStatistics(Float32Layer):
    """Each band's mean and log deviation under Gaussians of several widths, at the centre of each cell.

    Args:
        cells: The rows, and the columns, of the output.
        sigmas: The standard deviation of each Gaussian, in pixels of the square, standardised input.
    """

    def __init__(self, cells: int, sigmas: Sequence[float], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.cells, self.sigmas = cells, tuple(sigmas)

    def call(self, images: tf.Tensor) -> tf.Tensor:
        side, bands = images.shape[2:]
        # Centred, since the mean square less the squared mean cancels, above all in a GPU's TF32 products.
        centre = tf.reduce_mean(images, (1, 2), keepdims=True)
        centred = images - centre
        rows = tf.reshape(tf.concat([centred, tf.square(centred)], -1), [-1, side, side * 2 * bands])
        outputs = []
        for sigma in self.sigmas:
            weights = self._gaussians(side, sigma)
            blurred = tf.matmul(weights, tf.reshape(tf.matmul(weights, rows), [-1, side, 2 * bands]))
            mean, square = tf.split(tf.reshape(blurred, [-1, self.cells, self.cells, 2 * bands]), 2, -1)
            variance = tf.nn.relu(square - tf.square(mean))
            outputs += [mean + centre, 0.5 * tf.math.log(variance + _LEAST_VARIANCE)]
        return tf.concat(outputs, -1)

    def _gaussians(self, side: int, sigma: float) -> np.ndarray:
        """1 x cells x pixels. Each row sums to 1, so the image's edge needs no padding."""
        centres = (np.arange(self.cells) + 0.5) * side / self.cells
        distances = (np.arange(side) + 0.5 - centres[:, None]) / sigma
        weights = np.exp(-0.5 * distances**2) * (np.abs(distances) < 6)  # Denormal numbers are slow.
        return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)[None]

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return (input_shape[0], self.cells, self.cells, 2 * len(self.sigmas) * input_shape[-1])

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"cells": self.cells, "sigmas": list(self.sigmas)}
