"""What a trainer gets, and what it returns."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Generic, TypeVar

import keras
import numpy as np
import tensorflow as tf

from keras_rs.classifier.preparation import ScenePreparation
from keras_rs.data.raster.imagery import Imagery
from keras_rs.data.scenes.scene_set import SceneSet
from keras_rs.training.checkpoints import Checkpoint, write_checkpoint
from keras_rs.training.losses import hits, loss_for
from keras_rs.training.recipes import Recipe, class_weights

R = TypeVar("R", bound=Recipe)


@dataclass
class Fitted:
    """A trainer's result. `network` maps prepared scenes to logits.

    A trainer that has them anyway also gives, with a row per training scene, their `features` (the input of
    the classifying layer, averaged over views) and their `held_out_logits`, from fits that left the scene
    out. A row of NaN means that there was no such fit. `novelty_width` limits the summary that
    tells unfamiliar imagery to so many of the first features.
    """

    preparation: ScenePreparation
    network: keras.Model
    views: int = 1
    features: np.ndarray | None = None
    held_out_logits: np.ndarray | None = None
    novelty_width: int | None = None


@dataclass
class Job(Generic[R]):
    """One training. It never holds a test scene.

    `checkpoint` is where to go on from, and collects the history. Without a `checkpoint_path`, nothing is
    saved. `start` is a trained network whose features to begin with. After the fit, `features` holds each
    training scene's feature vector.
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
    callbacks: Sequence[keras.callbacks.Callback] = ()
    features: np.ndarray | None = None

    @property
    def class_count(self) -> int:
        """The number of classes."""
        return len(self.scenes.class_names)

    @property
    def multi_label(self) -> bool:
        """Whether a scene may have several labels."""
        return self.scenes.multi_label

    @property
    def seconds(self) -> float:
        """The time spent, including that before a resume."""
        return self.checkpoint.seconds + time.monotonic() - self.started

    def targets(self, smoothing: float = 0.0) -> np.ndarray:
        """The training labels as scenes x classes: 1 for a scene's classes, and 0 for the others."""
        choices = 2 if self.multi_label else self.class_count
        return self.scenes.targets * np.float32(1 - smoothing) + np.float32(smoothing / choices)

    def scene_weights(self, targets: np.ndarray | None = None) -> np.ndarray:
        """Each scene's weight in the loss: the mean of its classes'. Their mean is 1.

        The scenes are those of training, unless `targets` gives the labels of others.
        """
        own = self.scenes.targets.astype(np.float64)
        per_class = class_weights(self.recipe.class_weights, self.scenes.class_names, own.sum(axis=0))
        targets = own if targets is None else targets
        counts = targets.sum(axis=1)
        weights = np.where(counts > 0, targets @ per_class / np.maximum(counts, 1), per_class.min())
        return (weights / weights.mean()).astype(np.float32)

    def scores(
        self, logits: np.ndarray, scenes: SceneSet, prefix: str = "", weights: np.ndarray | None = None
    ) -> dict[str, float]:
        """The loss and the accuracy of the logits of `scenes`, as columns of the history."""
        loss = loss_for(self.multi_label)
        targets, logits = scenes.targets.astype(np.float64), np.asarray(logits, np.float64)
        return {
            f"{prefix}loss": float(np.average(loss(targets, logits), weights=weights)),
            f"{prefix}accuracy": float(np.mean(hits(targets, logits, self.multi_label), dtype=np.float64)),
        }

    def log(self, stage: str, step: int, **metrics: Any) -> None:
        """Adds a row to the history."""
        self.checkpoint.history.append({"stage": stage, "step": step, **metrics})

    def save(self, done: int, arrays: Sequence[np.ndarray]) -> None:
        """Records that `done` epochs, levels or rounds are finished, and the state after them."""
        if self.checkpoint_path is not None:
            write_checkpoint(
                self.checkpoint_path, replace(self.checkpoint, done=done, seconds=self.seconds, arrays=arrays)
            )
