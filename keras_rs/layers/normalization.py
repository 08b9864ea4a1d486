"""Normalisation layers."""

import keras
import tensorflow as tf

from keras_rs.layers.registration import register
from keras_rs.layers.shapes import Shape


@register
class FusedBatchNormalization(keras.layers.BatchNormalization):
    """Batch normalisation of channels-last images by TensorFlow's fused kernel, unused by Keras 3."""

    def call(self, inputs: tf.Tensor, training: bool | None = None) -> tf.Tensor:
        mean, variance = tf.convert_to_tensor(self.moving_mean), tf.convert_to_tensor(self.moving_variance)
        gamma = tf.convert_to_tensor(self.gamma) if self.scale else tf.ones(mean.shape)
        beta = tf.convert_to_tensor(self.beta)
        normalise = tf.compat.v1.nn.fused_batch_norm
        if not (training and self.trainable):
            return normalise(inputs, gamma, beta, mean, variance, self.epsilon, is_training=False)[0]
        outputs, batch_mean, batch_variance = normalise(inputs, gamma, beta, epsilon=self.epsilon)
        self.moving_mean.assign(batch_mean + self.momentum * (mean - batch_mean))
        self.moving_variance.assign(batch_variance + self.momentum * (variance - batch_variance))
        return outputs


@register
class LocalResponseNormalization(keras.Layer):
    """Divides by `(2 + 1e-4 * s) ** 0.75`, where `s` sums the squares of five neighbouring channels."""

    needs_float32 = True

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        # TensorFlow's own kernel has no 16-bit form, and a slow gradient on the CPU.
        channels = inputs.shape[-1]
        squares = tf.pad(tf.square(inputs), [[0, 0], [0, 0], [0, 0], [2, 2]])
        sums = tf.add_n([squares[..., start : start + channels] for start in range(5)])
        root = tf.math.rsqrt(2 + 1e-4 * sums)
        return inputs * root * tf.sqrt(root)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return input_shape
