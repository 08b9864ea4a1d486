"""Ways to combine the outputs of several learners into logits."""

from typing import Any

import keras
import tensorflow as tf

from keras_rs.layers.registration import register
from keras_rs.layers.shapes import Shape


@register
class BoostedSum(keras.Layer):
    """`shrinkage` times the sum of the learners' outputs, each with one multiplier per class."""

    needs_float32 = True

    def __init__(self, shrinkage: float, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.shrinkage = shrinkage

    def build(self, input_shape: list[Shape]) -> None:
        self.multipliers = self.add_weight((len(input_shape), input_shape[0][-1]), "ones", name="multipliers")

    def call(self, outputs: list[tf.Tensor]) -> tf.Tensor:
        return self.shrinkage * tf.reduce_sum(tf.stack(outputs, axis=1) * self.multipliers, axis=1)

    def compute_output_shape(self, input_shape: list[Shape]) -> Shape:
        return input_shape[0]

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"shrinkage": self.shrinkage}


@register
class AveragedSoftmax(keras.Layer):
    """The logarithm of the learners' mean probabilities."""

    needs_float32 = True

    def call(self, outputs: list[tf.Tensor]) -> tf.Tensor:
        return tf.math.log(tf.reduce_mean(tf.nn.softmax(tf.stack(outputs, axis=1)), axis=1) + 1e-30)

    def compute_output_shape(self, input_shape: list[Shape]) -> Shape:
        return input_shape[0]
