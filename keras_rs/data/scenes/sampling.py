"""Stochastic large patch sampling (Zhong, Fei and Zhang 2016)."""

import numbers
from collections.abc import Sequence
from typing import Any

import tensorflow as tf

from keras_rs.errors import KerasRSError


def patch_ratios(ratio: float | Sequence[float]) -> tuple[float, ...]:
    """Checks one ratio or several. A large patch is never under a quarter of the scene's area."""
    given: Any = [ratio] if isinstance(ratio, numbers.Real) else ratio
    ratios = tuple(float(value) for value in given)
    if not ratios or not all(0.5 <= value <= 1 for value in ratios):
        raise KerasRSError(f"A patch ratio must be from 0.5 (a quarter of the area) to 1; got {ratio!r}.")
    return ratios


def patch_side(side: int, ratio: float) -> int:
    """The side of a patch: rounded up, in whole numbers, so that it works on tensors too."""
    return (side * round(ratio * 1000) + 999) // 1000


def sample_patches(images: tf.Tensor, ratios: Sequence[float], seed: tf.Tensor, first: Any = 0) -> tf.Tensor:
    """Cuts one window from each image of a batch, each at a uniformly random place.

    Args:
        images: Batch x height x width x bands.
        ratios: The window's share of each side. One is drawn for the whole batch.
        seed: Two integers, which settle every draw.
        first: The place of `images[0]` in a batch that is shared between devices.
    """
    shape = tf.shape(images)
    ratio_seed, place_seed = tf.unstack(tf.random.experimental.stateless_split(seed))
    places = tf.random.stateless_uniform([first + shape[0], 2], place_seed)[first:]
    pick = tf.random.stateless_uniform([], ratio_seed, 0, len(ratios), tf.int32)
    for axis in (1, 2):
        side = images.shape[axis] or shape[axis]
        sizes = [patch_side(side, ratio) for ratio in ratios]
        size = sizes[0] if len(sizes) == 1 else tf.gather(sizes, pick)
        starts = tf.cast(places[:, axis - 1] * tf.cast(side - size + 1, tf.float32), tf.int32)
        # A slice of a range, because XLA needs a bound on a size that is drawn.
        offsets = tf.range(side)[:size]
        images = tf.gather(
            images, tf.minimum(starts, side - size)[:, None] + offsets, axis=axis, batch_dims=1
        )
    return images
