"""Losses from targets and outputs, with one value per scene."""

from collections.abc import Callable

import tensorflow as tf

Loss = Callable[[tf.Tensor, tf.Tensor], tf.Tensor]


def cross_entropy(targets: tf.Tensor, logits: tf.Tensor) -> tf.Tensor:
    """The softmax loss."""
    return tf.nn.softmax_cross_entropy_with_logits(targets, logits)


def binary_cross_entropy(targets: tf.Tensor, logits: tf.Tensor) -> tf.Tensor:
    """The logistic loss, summed over the labels so that it is of the softmax loss's size."""
    return tf.reduce_sum(tf.nn.sigmoid_cross_entropy_with_logits(targets, logits), axis=-1)


def squared_error(targets: tf.Tensor, outputs: tf.Tensor) -> tf.Tensor:
    """Half the squared distance."""
    return _half_squared_length(outputs - targets)


@tf.custom_gradient
def _half_squared_length(vectors: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
    # TensorFlow's own gradient would take three passes over the vectors.
    return tf.reduce_sum(tf.square(vectors), axis=-1) / 2, lambda upstream: upstream[..., None] * vectors


def loss_for(multi_label: bool) -> Loss:
    """The loss of a classifier."""
    return binary_cross_entropy if multi_label else cross_entropy


def hits(targets: tf.Tensor, logits: tf.Tensor, multi_label: bool) -> tf.Tensor:
    """Whether each scene's class is right or, with several labels, the share of them that is."""
    if multi_label:
        return tf.reduce_mean(tf.cast(tf.equal(logits > 0, targets > 0.5), tf.float32), axis=-1)
    return tf.cast(tf.argmax(logits, axis=1) == tf.argmax(targets, axis=1), tf.float32)
