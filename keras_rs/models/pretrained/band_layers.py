"""Layers that let an RGB backbone work on imagery with other bands."""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_rs.classifier.preparation import standardised
from keras_rs.layers.registration import register
from keras_rs.layers.shapes import Shape


@register
class PickBands(keras.Layer):
    """Takes the bands at `indexes`, and returns `(value - centre) / spread`."""

    needs_float32 = True

    def __init__(
        self, indexes: Sequence[int], centre: Sequence[float], spread: Sequence[float], **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.indexes, self.centre, self.spread = tuple(indexes), tuple(centre), tuple(spread)

    def call(self, images: tf.Tensor) -> tf.Tensor:
        if tuple(self.indexes) != tuple(range(images.shape[-1])):
            images = tf.gather(images, list(self.indexes), axis=3)
        return standardised(images, np.array(self.centre, np.float32), np.array(self.spread, np.float32))

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return (*input_shape[:-1], len(self.indexes))

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {
            name: list(getattr(self, name)) for name in ("indexes", "centre", "spread")
        }


@register
class BandStatistics(keras.Layer):
    """Each band's mean, mean absolute deviation, and mean difference between neighbouring pixels."""

    needs_float32 = True

    def call(self, images: tf.Tensor) -> tf.Tensor:
        mean = tf.reduce_mean(images, (1, 2), keepdims=True)
        corner = images[:, 1:, 1:]
        roughness = tf.abs(corner - images[:, :-1, 1:]) + tf.abs(corner - images[:, 1:, :-1])
        return tf.concat(
            [tf.reduce_mean(x, (1, 2)) for x in (mean, tf.abs(images - mean), roughness)], axis=-1
        )

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return (input_shape[0], 3 * input_shape[-1])
