"""The mean and the deviation of each band around each cell of a grid."""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_rs.layers.registration import register
from keras_rs.layers.shapes import Shape

# Added to a variance, so that the logarithm of a flat area is finite and its noise is not magnified.
_LEAST_VARIANCE = 1e-3


@register
class LocalStatistics(keras.Layer):
    """Each band's mean and log deviation under Gaussians of several widths, at the centre of each cell.

    Args:
        cells: The rows, and the columns, of the output.
        sigmas: The standard deviation of each Gaussian, in pixels of the square, standardised input.
    """

    needs_float32 = True

    def __init__(self, cells: int, sigmas: Sequence[float], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.cells, self.sigmas = cells, tuple(sigmas)

    def call(self, images: tf.Tensor) -> tf.Tensor:
        side, bands = images.shape[2:]
        rows = tf.reshape(tf.concat([images, tf.square(images)], -1), [-1, side, side * 2 * bands])
        outputs = []
        for sigma in self.sigmas:
            weights = self._gaussians(side, sigma)
            blurred = tf.matmul(weights, tf.reshape(tf.matmul(weights, rows), [-1, side, 2 * bands]))
            mean, square = tf.split(tf.reshape(blurred, [-1, self.cells, self.cells, 2 * bands]), 2, -1)
            outputs += [mean, 0.5 * tf.math.log(tf.nn.relu(square - tf.square(mean)) + _LEAST_VARIANCE)]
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
