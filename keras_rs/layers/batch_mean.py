"""A mean over a batch that `LBFGS` keeps exact."""

import tensorflow as tf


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
