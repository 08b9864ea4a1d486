"""Second-order pooling."""

import keras
import tensorflow as tf

from keras_rs.layers.registration import register
from keras_rs.layers.shapes import Shape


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
