"""Chooses how training is spread over devices and machines."""

import functools

import tensorflow as tf

from keras_rs.errors import KerasRSError, first_line
from keras_rs.training.cluster import read_cluster


def choose_strategy() -> tf.distribute.Strategy:
    """The cluster in `TF_CONFIG`, else all local GPUs, else one device."""
    if read_cluster().size > 1:
        return _join_cluster()
    if len(tf.config.get_visible_devices("GPU")) > 1:
        return tf.distribute.MirroredStrategy()
    return tf.distribute.get_strategy()


@functools.cache
def _join_cluster() -> tf.distribute.Strategy:
    try:
        return tf.distribute.MultiWorkerMirroredStrategy()
    except (RuntimeError, tf.errors.OpError) as error:
        raise KerasRSError(
            f"Cannot join the cluster in TF_CONFIG: {first_line(error)}. "
            "Check the addresses, and train before any other use of TensorFlow in this process."
        ) from error


def check_agreement(strategy: tf.distribute.Strategy, digest: bytes) -> None:
    """Refuses to go on unless every worker has the same `digest` of its data, recipe and checkpoint."""
    if strategy.num_replicas_in_sync > 1:
        mine = tf.constant([list(digest)], tf.int32)
        everyone = strategy.gather(
            strategy.experimental_distribute_values_from_function(lambda _: mine), axis=0
        )
        if not tf.reduce_all(everyone == mine):
            raise KerasRSError(
                "The workers differ in their data, recipe, seed or checkpoint. "
                "Give each the same command and scenes, and an output folder that they share."
            )
