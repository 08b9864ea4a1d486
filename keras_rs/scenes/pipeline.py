"""Large patch sampling (Zhong, Fei and Zhang 2016), and the `tf.data` pipeline of users' `fit` and ours."""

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

# From a scene's index and a view, its input arrays. Patches are cut from the first.
Read = Callable[[int, int], tuple[np.ndarray, ...]]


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


def draw_patches(
    count: Any, sides: Sequence[Any], ratios: Sequence[float], seed: tf.Tensor
) -> tuple[tf.Tensor, list[Any]]:
    """The top left corners of `count` uniformly placed patches, and the height and width that they share.

    Args:
        count: The number of scenes.
        sides: Their height and width.
        ratios: A patch's share of each side. One is drawn for all.
        seed: Two integers, which settle every draw.
    """
    ratio_seed, corner_seed = tf.unstack(tf.random.experimental.stateless_split(seed))
    size = [patch_side(side, ratios[0]) for side in sides]
    if len(ratios) > 1:
        drawn = tf.random.stateless_uniform([], ratio_seed, 0, len(ratios), tf.int32)
        size = [tf.gather([patch_side(side, ratio) for ratio in ratios], drawn) for side in sides]
    room = tf.stack(sides) - tf.stack(size)
    corners = tf.random.stateless_uniform([count, 2], corner_seed) * tf.cast(room + 1, tf.float32)
    return tf.minimum(tf.cast(corners, tf.int32), room), size


class Batch(NamedTuple):
    """A batch, or one replica's part of it. `first` is the place of that part in the whole."""

    inputs: tuple[tf.Tensor, ...]
    targets: tf.Tensor
    seed: tf.Tensor
    first: tf.Tensor | int = 0
    weights: tf.Tensor = None
    gain: tf.Tensor = None
    shift: tf.Tensor = None


def _pipeline(steps: tf.data.Dataset, make_batch: Callable[..., Any]) -> tf.data.Dataset:
    """Makes batches in parallel. It has one `map`, since each adds to the start of every pass."""
    as_written = tf.autograph.experimental.do_not_convert(make_batch)
    return steps.map(as_written, num_parallel_calls=tf.data.AUTOTUNE).prefetch(2)


def _loaded(plan: Batch, read: Read, specs: Sequence[tf.TensorSpec], ratios: Sequence[float]) -> Batch:
    """The batch of a plan, whose inputs are the scenes' indexes and views.

    A patch is copied from the stored scene straight into its batch, so no other pixel is ever converted.
    """
    dtypes = [spec.dtype for spec in specs]

    def gather(indexes: np.ndarray, views: np.ndarray, corners: np.ndarray, size: np.ndarray) -> list[Any]:
        scenes = [list(read(int(index), int(view))) for index, view in zip(indexes, views, strict=True)]
        if ratios:
            for arrays, (top, left) in zip(scenes, corners, strict=True):
                arrays[0] = arrays[0][top : top + size[0], left : left + size[1]]
        columns = zip(zip(*scenes, strict=True), dtypes, strict=True)
        return [np.array(arrays, dtype.as_numpy_dtype) for arrays, dtype in columns]

    indexes, views = plan.inputs
    shapes = [spec.shape.as_list() for spec in specs]
    corners = tf.zeros((tf.size(indexes), 2), tf.int32)
    size = [0, 0]
    if ratios:
        corners, size = draw_patches(plan.first + tf.size(indexes), shapes[0][:2], ratios, plan.seed)
        corners = corners[plan.first :]
        shapes[0][:2] = size if len(ratios) == 1 else (None, None)
    inputs = tf.nest.flatten(tf.numpy_function(gather, [indexes, views, corners, tf.stack(size)], dtypes))
    for tensor, shape in zip(inputs, shapes, strict=True):
        tensor.set_shape((*indexes.shape, *shape))
    return plan._replace(inputs=tuple(inputs))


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
    """The batches of `SceneSet.to_dataset`. `read` gives a scene as integers, or floats with NaN in gaps."""
    if batch_size < 1 or patches_per_scene < 1:
        raise KerasRSError(
            f"batch_size and patches_per_scene must be 1 or more; got {batch_size} and {patches_per_scene}."
        )
    ratios = () if patch_ratio is None else patch_ratios(patch_ratio)
    shape = tuple(imagery.tile_size) if size is None else _checked_size(size)
    mean = np.array(imagery.mean, np.float32)

    # Integers are batched as they are, since TensorFlow converts them several times faster than NumPy.
    dtype = read(0).dtype if len(labels) and shape == tuple(imagery.tile_size) else np.dtype(np.float32)
    if dtype.kind == "f" or any(read(index).dtype != dtype for index in range(len(labels))):
        dtype = np.dtype(np.float32)

    def whole_scene(index: int, view: int) -> tuple[np.ndarray]:
        pixels = read(index)
        if pixels.shape[:2] == shape and (pixels.dtype.kind != "f" or not np.isnan(pixels.min())):
            return (pixels,)
        pixels = pixels.astype(np.float32)
        usable = for_model(pixels, shape)
        pixels = pixels if usable is None else usable
        pixels = np.where(np.isnan(pixels), mean, pixels)  # A band with no value has nothing to mirror.
        pixels = tf.image.resize(pixels, shape).numpy()
        return (pixels if dtype.kind == "f" else pixels.round(),)

    def make_batch(indexes: tf.Tensor, draw: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        plan = Batch((indexes, tf.zeros_like(indexes)), tf.gather(labels, indexes), tf.stack([draw, seed]))
        batch = _loaded(plan, whole_scene, [tf.TensorSpec((*shape, len(mean)), dtype)], ratios)
        return tf.cast(batch.inputs[0], tf.float32), batch.targets

    order = tf.data.Dataset.range(len(labels)).repeat(patches_per_scene)
    if shuffle:
        order = order.shuffle(len(labels) * patches_per_scene, seed=seed + 1)
    draws = tf.data.Dataset.random(seed + 1, rerandomize_each_iteration=True)
    return _pipeline(tf.data.Dataset.zip(order.batch(batch_size), draws), make_batch)


def _checked_size(size: int | Sequence[int]) -> tuple[int, int]:
    sides = np.atleast_1d(size)
    if sides.shape not in ((1,), (2,)) or sides.dtype.kind not in "iu" or sides.min() < 1:
        raise KerasRSError(f"size is a side in pixels, or a height and a width; got {size!r}.")
    return int(sides[0]), int(sides[-1])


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

    read: Read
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

    def dataset(self, steps: range, replicas: range = range(1), replica_count: int = 1) -> tf.data.Dataset:
        """For each step, the part of each of this worker's `replicas`."""
        size = self.batch_size // replica_count
        order = functools.lru_cache(1)(self._order)

        def draw(number: int) -> Batch:
            step, local = divmod(int(number), len(replicas))
            epoch, step_of_epoch = divmod(step, self.steps_per_epoch)
            first = replicas[local] * size
            part = slice(first, first + size)
            indexes = order(epoch)[step_of_epoch * self.batch_size :][part]
            random = np.random.default_rng([self.seed, 1, step])
            seed = random.integers(2**30, size=2, dtype=np.int32)
            views = random.integers(self.views, size=self.batch_size)[part]
            noise = random.uniform(-1, 1, (2, self.batch_size, 1, 1, 1)).astype(np.float32)[:, part]
            gain = 1 + self.jitter[0] * noise[0]
            shift = self.jitter[1] * noise[1]
            targets = self.targets[indexes]
            return Batch((indexes, views), targets, seed, np.int32(first), self.weights[indexes], gain, shift)

        def make_batch(number: tf.Tensor) -> Batch:
            example = draw(0)
            arrays = tf.nest.flatten(example)
            dtypes = [array.dtype for array in arrays]
            tensors = tf.numpy_function(lambda n: tf.nest.flatten(draw(n)), [number], dtypes)
            for tensor, array in zip(tensors, arrays, strict=True):
                tensor.set_shape(array.shape)
            specs = [tf.TensorSpec(array.shape, array.dtype) for array in self.read(0, 0)]
            return _loaded(tf.nest.pack_sequence_as(example, tensors), self.read, specs, self.ratios)

        numbers = tf.data.Dataset.range(steps.start * len(replicas), steps.stop * len(replicas))
        return _pipeline(numbers, make_batch)

    def _order(self, epoch: int) -> np.ndarray:
        visits = np.random.default_rng([self.seed, 0, epoch]).permutation(len(self.targets) * self.repeats)
        return np.resize(visits % len(self.targets), self.steps_per_epoch * self.batch_size)
