"""Large patch sampling (Zhong, Fei and Zhang 2016), and the `tf.data` pipelines for users' `fit` and ours."""

import functools
import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from keras_rs.errors import KerasRSError
from keras_rs.raster.imagery import Imagery
from keras_rs.raster.resampling import for_model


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


def scene_dataset(
    read: Callable[[int], np.ndarray],
    labels: np.ndarray,
    imagery: Imagery,
    batch_size: int,
    *,
    patch_ratio: float | Sequence[float] | None,
    patches_per_scene: int,
    shuffle: bool,
    size: int | Sequence[int] | None,
    seed: int,
) -> tf.data.Dataset:
    """The pipeline of `SceneSet.to_dataset`."""
    if batch_size < 1 or patches_per_scene < 1:
        raise KerasRSError(
            f"batch_size and patches_per_scene must be 1 or more; got {batch_size} and {patches_per_scene}."
        )
    ratios = None if patch_ratio is None else patch_ratios(patch_ratio)
    shape = imagery.tile_size if size is None else _checked_size(size)
    mean = np.array(imagery.mean, np.float32)

    def filled(index: int) -> np.ndarray:
        pixels = read(index)
        usable = for_model(pixels, shape)
        pixels = pixels if usable is None else usable
        if np.isnan(pixels.sum()):  # A band with no value at all has nothing to mirror.
            pixels = np.where(np.isnan(pixels), mean, pixels)
        return pixels if pixels.shape[:2] == shape else tf.image.resize(pixels, shape).numpy()

    def load(indexes: tf.Tensor, draw: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        images = tf.numpy_function(lambda batch: np.stack([filled(i) for i in batch]), [indexes], tf.float32)
        images.set_shape([None, *shape, imagery.band_count])
        if ratios is not None:
            images = sample_patches(images, ratios, tf.stack([draw, seed]))
        return images, tf.gather(labels, indexes)

    order = tf.data.Dataset.range(len(labels)).repeat(patches_per_scene)
    if shuffle:
        order = order.shuffle(len(labels) * patches_per_scene, seed=seed + 1)
    draws = tf.data.Dataset.random(seed + 1, rerandomize_each_iteration=True)
    return tf.data.Dataset.zip(order.batch(batch_size), draws).map(load).prefetch(2)


def _checked_size(size: int | Sequence[int]) -> tuple[int, int]:
    sides = np.atleast_1d(size)
    if sides.shape not in ((1,), (2,)) or sides.dtype.kind not in "iu" or sides.min() < 1:
        raise KerasRSError(f"size is a side in pixels, or a height and a width; got {size!r}.")
    return int(sides[0]), int(sides[-1])


class Batch(NamedTuple):
    """One replica's part of a step. `first` is its place in the global batch."""

    inputs: tuple[tf.Tensor, ...]
    targets: tf.Tensor
    weights: tf.Tensor
    gain: tf.Tensor
    shift: tf.Tensor
    seed: tf.Tensor
    first: tf.Tensor


@dataclass(frozen=True, eq=False)
class Batches:
    """Training batches that depend on the seed and the step alone.

    So a run can resume at any step, and each worker can make its own part of a batch.

    Attributes:
        read: From a scene's index and a view below `views`, its input arrays.
        targets, weights: Per scene.
        repeats: How often an epoch visits each scene.
        ratios: Large patch ratios; none takes scenes whole.
        jitter: The greatest change of contrast (as a share) and brightness (in units of the input).
    """

    read: Callable[[int, int], tuple[np.ndarray, ...]]
    targets: np.ndarray
    weights: np.ndarray
    batch_size: int
    seed: int
    views: int = 1
    repeats: int = 1
    ratios: tuple[float, ...] = ()
    jitter: tuple[float, float] = (0.0, 0.0)

    @property
    def steps_per_epoch(self) -> int:
        """An epoch's last batch is filled up, so that every step has one shape."""
        return math.ceil(len(self.targets) * self.repeats / self.batch_size)

    def dataset(self, steps: range, replicas: range, replica_count: int, crop: bool) -> tf.data.Dataset:
        """For each step, the part of each of this worker's `replicas`. `crop` cuts patches here."""
        size = self.batch_size // replica_count
        samples = self.read(0, 0)
        order = functools.lru_cache(1)(self._order)

        def gather(number: np.ndarray) -> list[np.ndarray]:
            step, local = divmod(int(number), len(replicas))
            epoch, place = divmod(step, self.steps_per_epoch)
            first = replicas[local] * size
            indexes = order(epoch)[place * self.batch_size :][first : first + size]
            random = np.random.default_rng([self.seed, 1, step])
            seed = random.integers(2**30, size=2, dtype=np.int32)
            views = random.integers(self.views, size=self.batch_size)[first:]
            noise = random.uniform(-1, 1, (2, self.batch_size, 1, 1, 1)).astype(np.float32)[
                :, first : first + size
            ]
            scenes = [self.read(int(index), int(view)) for index, view in zip(indexes, views, strict=False)]
            inputs = [np.stack(arrays) for arrays in zip(*scenes, strict=True)]
            gain, shift = 1 + self.jitter[0] * noise[0], self.jitter[1] * noise[1]
            return [
                *inputs,
                self.targets[indexes],
                self.weights[indexes],
                gain,
                shift,
                seed,
                np.array(first, np.int32),
            ]

        specs = [
            tf.TensorSpec((size, *array.shape), array.dtype)
            for array in (*samples, self.targets[0], self.weights[0])
        ]
        specs += [tf.TensorSpec((size, 1, 1, 1))] * 2 + [
            tf.TensorSpec((2,), tf.int32),
            tf.TensorSpec((), tf.int32),
        ]

        def load(number: tf.Tensor) -> Batch:
            arrays = tf.numpy_function(gather, [number], [spec.dtype for spec in specs])
            tensors = [tf.ensure_shape(array, spec.shape) for array, spec in zip(arrays, specs, strict=True)]
            batch = Batch(tuple(tensors[: len(samples)]), *tensors[len(samples) :])
            if crop and self.ratios:
                return batch._replace(
                    inputs=(sample_patches(batch.inputs[0], self.ratios, batch.seed, batch.first),)
                )
            return batch

        return (
            tf.data.Dataset.range(steps.start * len(replicas), steps.stop * len(replicas))
            .map(load)
            .prefetch(2)
        )

    def _order(self, epoch: int) -> np.ndarray:
        visits = np.random.default_rng([self.seed, 0, epoch]).permutation(len(self.targets) * self.repeats)
        return np.resize(visits % len(self.targets), self.steps_per_epoch * self.batch_size)
