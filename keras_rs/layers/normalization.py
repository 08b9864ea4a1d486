"""Statistics over a batch: its normalisation, and a mean that `LBFGS` keeps exact."""

import keras
import tensorflow as tf

from keras_rs.layers.registration import register


@register
class FusedBatchNormalization(keras.layers.BatchNormalization):
    """Batch normalisation of channels-last images by TensorFlow's fused kernel, unused by Keras 3."""

    def call(self, inputs: tf.Tensor, training: bool | None = None) -> tf.Tensor:
        # The kernel takes these in float32, whatever the policy.
        mean = keras.ops.cast(self.moving_mean, "float32")
        variance = keras.ops.cast(self.moving_variance, "float32")
        gamma = keras.ops.cast(self.gamma, "float32") if self.scale else tf.ones(mean.shape)
        beta = keras.ops.cast(self.beta, "float32")
        normalise = tf.compat.v1.nn.fused_batch_norm
        if not (training and self.trainable):
            return normalise(inputs, gamma, beta, mean, variance, self.epsilon, is_training=False)[0]
        outputs, batch_mean, batch_variance = normalise(inputs, gamma, beta, epsilon=self.epsilon)
        self.moving_mean.assign(batch_mean + self.momentum * (mean - batch_mean))
        self.moving_variance.assign(batch_variance + self.momentum * (variance - batch_variance))
        return outputs


class BatchMean:
    """A mean over all examples, which stays exact when they come in chunks.

    An optimiser first collects `latest` from each chunk, then sets `overall`. The result then has the
    overall value and this chunk's gradient, so the chunks' weighted gradients add up to the true one.
    """

    def __init__(self) -> None:
        self.latest: tf.Tensor | None = None
        self.overall: tf.Tensor | None = None
        self.is_collecting = False

    def __call__(self, values: tf.Tensor) -> tf.Tensor:
        # The gradient of `reduce_mean` would divide each value, where this divides one row.
        mean = tf.reduce_sum(values, axis=0) / tf.cast(tf.shape(values)[0], values.dtype)
        if self.is_collecting:
            self.latest = mean
        return mean if self.overall is None else self.overall + (mean - tf.stop_gradient(mean))
