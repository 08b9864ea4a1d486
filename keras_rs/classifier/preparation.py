"""From raw pixels to a network's input."""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_rs.classifier.array_preparation import Preparation
from keras_rs.layers.registration import register
from keras_rs.layers.shapes import Shape
from keras_rs.raster.imagery import LARGEST_VALUE


def standardised(images: tf.Tensor, centre: np.ndarray, spread: np.ndarray) -> tf.Tensor:
    """`(images - centre) / spread`, per band."""
    width, bands = images.shape[2:]
    if width is not None:  # Broadcasting along whole rows is faster than along three bands.
        centre, spread = (np.broadcast_to(values, (width, bands)) for values in (centre, spread))
    return (images - centre) * (1 / spread)


@register
class ScenePreparation(keras.Layer):
    """Fills missing values, resizes and normalises scenes that are in the units of training.

    Resizing is bilinear to `size`, then an average over blocks of `downscale` pixels. That converts to
    every export format, and scenes of the training size are never interpolated.

    Args:
        size: Height and width, before the downscale. If both are None, scenes keep their own size.
        fill: Per band, what replaces NaN and infinity.
        centre, spread: Per band; the output is `(value - centre) / spread`.
    """

    needs_float32 = True

    def __init__(
        self,
        size: Sequence[Any],
        downscale: int,
        fill: Sequence[float],
        centre: Sequence[float],
        spread: Sequence[float],
        **kwargs: Any,
    ) -> None:
        super().__init__(**{"name": "preparation", "dtype": "float32"} | kwargs)
        self.size = tuple(size)
        self.downscale = downscale
        self.fill = np.array(fill, np.float32)
        self.centre = np.array(centre, np.float32)
        self.spread = np.array(spread, np.float32)
        self.input_spec = keras.InputSpec(ndim=4, axes={-1: len(self.fill)})
        self.in_numpy = Preparation(self.size, downscale, fill, centre, spread)
        self.resizes = self.in_numpy.resizes
        self.output_size = self.in_numpy.output_size

    def call(self, images: tf.Tensor) -> tf.Tensor:
        images = tf.cast(images, tf.float32)
        # A comparison finds NaN as well, and every export format has one.
        images = tf.where(tf.abs(images) < LARGEST_VALUE, images, self.fill)
        if self.resizes and tuple(images.shape[1:3]) != self.size:
            images = tf.image.resize(images, self.size)
        if self.downscale > 1:
            images = tf.nn.avg_pool2d(images, self.downscale, self.downscale, "VALID")
        return standardised(images, self.centre, self.spread)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return (input_shape[0], *self.output_size)

    def get_config(self) -> dict[str, Any]:
        values = {name: getattr(self, name).tolist() for name in ("fill", "centre", "spread")}
        return super().get_config() | {"size": list(self.size), "downscale": self.downscale} | values
