"""What computes a trained model: TensorFlow, NumPy, ONNX Runtime or LiteRT."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Protocol

import numpy as np

from keras_rs.data.raster.imagery import LARGEST_VALUE

Outputs = list[np.ndarray]
_BATCH_VALUES = 2**23


class Runtime(Protocol):
    """Takes float32 scenes of any size. Unless it `resizes` them, the network sees them as they are."""

    resizes: bool

    def run(self, scenes: Iterator[np.ndarray], features: bool, per_cell: bool = False) -> Iterator[Outputs]:
        """For each batch, the probabilities and, if asked for, the features: of its scenes or their cells."""


def batches_of_one_shape(scenes: Iterable[np.ndarray], most: int) -> Iterator[np.ndarray]:
    """Stacks runs of at most `most` scenes, in order. Large scenes go alone."""
    for shape, run in itertools.groupby(scenes, np.shape):
        count = max(min(most, _BATCH_VALUES // math.prod(shape)), 1)
        while batch := list(itertools.islice(run, count)):
            yield np.stack(batch, dtype=np.float32)


def is_complete(pixels: np.ndarray) -> bool:
    """Whether `ScenePreparation` would find nothing to fill."""
    return bool(-LARGEST_VALUE < pixels.min() <= pixels.max() < LARGEST_VALUE)


def filled_and_resized(scene: np.ndarray, fill: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """The first two steps of `ScenePreparation`, without TensorFlow."""
    if not is_complete(scene):
        scene = np.where(np.abs(scene) < LARGEST_VALUE, scene, fill)
    for axis, length in enumerate(size):
        if (given := scene.shape[axis]) != length:
            centres = ((np.arange(length, dtype=np.float32) + 0.5) * (given / length) - 0.5).clip(
                0, given - 1
            )
            lower, upper = (scene.take(rounded(centres).astype(int), axis) for rounded in (np.floor, np.ceil))
            scene = lower + (upper - lower) * (centres % 1).reshape(-1, *[1] * (2 - axis))
    return scene
