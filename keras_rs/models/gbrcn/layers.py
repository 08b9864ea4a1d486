"""GBRCN's layers: its learners' normalisation, and two ways to combine their outputs into logits."""

from typing import Any

import tensorflow as tf

from keras_rs.layers.precision import Float32Layer
from keras_rs.layers.registration import register
from keras_rs.layers.shapes import Shape


@register
class BoostedSum(Float32Layer):
    """`shrinkage` times the sum of the learners' outputs, each with one multiplier per class."""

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
class AveragedSoftmax(Float32Layer):
    """The logarithm of the learners' mean probabilities."""

    def call(self, outputs: list[tf.Tensor]) -> tf.Tensor:
        return tf.math.log(tf.reduce_mean(tf.nn.softmax(tf.stack(outputs, axis=1)), axis=1) + 1e-30)

    def compute_output_shape(self, input_shape: list[Shape]) -> Shape:
        return input_shape[0]


@register
class LocalResponseNormalization(Float32Layer):
    """Divides by `(2 + 1e-4 * s) ** 0.75`, where `s` sums the squares of five neighbouring channels."""

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        # TensorFlow's own kernel has no 16-bit form, and a slow gradient on the CPU.
        channels = inputs.shape[-1]
        squares = tf.pad(tf.square(inputs), [[0, 0], [0, 0], [0, 0], [2, 2]])
        sums = tf.add_n([squares[..., start : start + channels] for start in range(5)])
        root = tf.math.rsqrt(2 + 1e-4 * sums)
        return inputs * root * tf.sqrt(root)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return input_shape
