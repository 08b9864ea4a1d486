"""Normalisation layers."""

import keras
import tensorflow as tf

from keras_rs.layers.registration import register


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
