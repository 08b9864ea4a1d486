"""Compares an export with the Keras model."""

from typing import TYPE_CHECKING

import numpy as np

from keras_rs.data.raster.bands import ReadOptions
from keras_rs.data.raster.imagery import Imagery
from keras_rs.data.raster.resampling import for_model
from keras_rs.data.scenes.loading import load_unlabelled
from keras_rs.data.scenes.scene_set import SceneSet
from keras_rs.errors import KerasRSError
from keras_rs.exporting.formats import Runner
from keras_rs.inference.runtimes import filled_and_resized
from keras_rs.outputs import PathLike

if TYPE_CHECKING:
    from keras_rs.classifier.scene_classifier import SceneClassifier

_MOST_SCENES = 200
_EIGHT_BITS = (128.0,), (40.0,)


def compare(model: "SceneClassifier", run: Runner, scenes: np.ndarray) -> tuple[float, float]:
    """The largest difference and the agreement, in a batch of one and then batches of three."""
    import tensorflow as tf

    from keras_rs.classifier.batching import never_alone

    batches = np.split(scenes, range(1, len(scenes), 3))
    with tf.device("/CPU:0"):  # A GPU multiplies in TF32, which is further off than an export may be.
        expected, found = (
            np.concatenate([side(batch) for batch in batches]) for side in (never_alone(model), run)
        )
    if (thresholds := model.thresholds) is None:
        agrees = found.argmax(axis=1) == expected.argmax(axis=1)
    else:
        agrees = ((found >= thresholds) == (expected >= thresholds)).all(axis=1)
    return float(np.abs(found - expected).max()), float(agrees.mean())


def made_up_scenes(imagery: Imagery) -> np.ndarray:
    """Four scenes of noise at several scales, with the training imagery's statistics and a gap."""
    random = np.random.default_rng(0)

    def noise(side: int) -> np.ndarray:
        return _at_training_size(random.normal(size=(side, side, imagery.band_count)), imagery)

    mixed = np.stack([sum(map(noise, (2, 8, 32, 128))) / 2 for _ in range(4)])
    # A wrapped network may come without statistics.
    mean, std = (imagery.mean, imagery.std) if any(imagery.std) else _EIGHT_BITS
    scenes = (np.array(mean) + np.array(std) * mixed).astype(np.float32)
    scenes[-1, :4, :4] = np.nan
    return scenes


def given_scenes(
    source: SceneSet | PathLike, options: ReadOptions, imagery: Imagery
) -> tuple[np.ndarray, np.ndarray]:
    """Scenes to calibrate on, and others to check on, at the training size."""
    scenes = load_unlabelled(source, options, imagery)
    indexes = np.linspace(0, len(scenes) - 1, min(len(scenes), 2 * _MOST_SCENES)).astype(int)
    usable = (for_model(scenes.pixels(index), imagery.tile_size) for index in indexes)
    resized = [_at_training_size(scene, imagery) for scene in usable if scene is not None]
    if len(resized) < 2:
        raise KerasRSError(
            "An 8-bit export needs two scenes or more: some to calibrate on, and some to check."
        )
    return np.stack(resized[::2]), np.stack(resized[1::2])


def _at_training_size(scene: np.ndarray, imagery: Imagery) -> np.ndarray:
    return filled_and_resized(scene, np.array(imagery.mean, np.float32), imagery.tile_size)
