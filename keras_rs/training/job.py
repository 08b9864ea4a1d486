"""What a trainer gets, and what it returns."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import keras
import numpy as np
import scipy.special
import tensorflow as tf

from keras_rs.classifier.preparation import ScenePreparation
from keras_rs.data.raster.imagery import Imagery
from keras_rs.data.scenes.scene_set import SceneSet
from keras_rs.training.checkpoints import Checkpoint, write_checkpoint
from keras_rs.training.recipes import Recipe

R = TypeVar("R", bound=Recipe)


class Fitted(NamedTuple):
    """A trainer's result. `network` maps prepared scenes to logits."""

    preparation: ScenePreparation
    network: keras.Model
    views: int = 1


@dataclass
class Job(Generic[R]):
    """One training. It never holds a test scene.

    `checkpoint` is where to go on from, and collects the history. Without a `checkpoint_path`, nothing is
    saved. `start` is a trained network whose features to begin with.
    """

    builder: Callable[..., keras.Model]
    trainer: Callable[["Job"], Fitted]
    recipe: R
    scenes: SceneSet
    validation: SceneSet | None
    unlabelled: SceneSet | None
    imagery: Imagery
    seed: int
    strategy: tf.distribute.Strategy
    checkpoint: Checkpoint
    start: keras.Model | None = None
    checkpoint_path: Path | None = None
    started: float = field(default_factory=time.monotonic)

    @property
    def class_count(self) -> int:
        """The number of classes."""
        return len(self.scenes.class_names)

    @property
    def seconds(self) -> float:
        """The time spent, including that before a resume."""
        return self.checkpoint.seconds + time.monotonic() - self.started

    def targets(self, smoothing: float = 0.0) -> np.ndarray:
        """The training labels, one-hot."""
        one_hot = np.eye(self.class_count, dtype=np.float32)[self.scenes.labels]
        return one_hot * np.float32(1 - smoothing) + np.float32(smoothing / self.class_count)

    def scene_weights(self) -> np.ndarray:
        """Each training scene's weight in the loss. Their mean is 1."""
        labels = self.scenes.labels
        is_balanced = self.recipe.class_weights == "balanced"
        weights = 1 / np.bincount(labels)[labels] if is_balanced else np.ones(len(labels))
        return (weights / weights.mean()).astype(np.float32)

    def log(self, stage: str, step: int, **metrics: Any) -> None:
        """Adds a row to the history."""
        self.checkpoint.history.append({"stage": stage, "step": step, **metrics})

    def save(self, done: int, arrays: Sequence[np.ndarray]) -> None:
        """Records that `done` epochs, levels or rounds are finished, and the state after them."""
        if self.checkpoint_path is not None:
            write_checkpoint(
                self.checkpoint_path, replace(self.checkpoint, done=done, seconds=self.seconds, arrays=arrays)
            )


def scores(
    logits: np.ndarray, labels: np.ndarray, prefix: str = "", weights: np.ndarray | None = None
) -> dict[str, float]:
    """Cross-entropy and accuracy, as columns of the history."""
    losses = -scipy.special.log_softmax(logits.astype(np.float64), axis=1)[np.arange(len(labels)), labels]
    accuracy = np.mean(logits.argmax(axis=1) == labels)
    return {f"{prefix}loss": float(np.average(losses, weights=weights)), f"{prefix}accuracy": float(accuracy)}
