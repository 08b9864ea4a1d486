"""What a trainer gets, and what it returns."""

import json
import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Generic, TypeVar

import keras
import numpy as np
import tensorflow as tf

from keras_rs.classifier.metadata import Metadata
from keras_rs.classifier.preparation import ScenePreparation
from keras_rs.raster.imagery import Imagery
from keras_rs.scenes.ground import Ground, ground_numbers
from keras_rs.scenes.scene_set import SceneSet
from keras_rs.training.calibration import loss_and_accuracy, smoothed
from keras_rs.training.checkpoints import Checkpoint, write_checkpoint
from keras_rs.training.recipes import Recipe
from keras_rs.version import __version__

R = TypeVar("R", bound=Recipe)


@dataclass(frozen=True)
class Examples:
    """The scenes of `sets`, one after another, whatever their own labels say.

    Attributes:
        targets: Scenes x classes, as 0 and 1 or as probabilities.
        weights: Each scene's weight in the loss. Their mean is 1.
    """

    sets: Sequence[SceneSet]
    targets: np.ndarray
    weights: np.ndarray

    def __len__(self) -> int:
        return len(self.targets)

    @property
    def groups(self) -> np.ndarray:
        """A number for each scene, which those of the same ground share."""
        return ground_numbers([scene for scenes in self.sets for scene in scenes.records])

    def pixels(self, index: int) -> np.ndarray:
        """One scene, as `SceneSet.pixels` gives it."""
        for scenes in self.sets:
            if index < len(scenes):
                break
            index -= len(scenes)
        return scenes.pixels(index)


@dataclass
class Fitted:
    """A trainer's result. `network` maps prepared scenes to logits.

    A trainer that has them anyway also gives, with a row per example, their `features` (the input of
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

    A trainer learns from `examples`, which begin with the labelled `scenes`. `checkpoint` is where to go on
    from, and collects the history. Without a `checkpoint_path`, nothing is saved. `start` is a trained
    network whose features to begin with. `redraw` gives the scenes as they are in one more epoch, if they
    change. `seen` is the ground that the model will have seen. After the fit,
    `features` has a row per labelled scene.
    """

    builder: Callable[..., keras.Model]
    trainer: Callable[["Job"], Fitted]
    recipe: R
    scenes: SceneSet
    examples: Examples
    validation: SceneSet | None
    unlabelled: SceneSet | None
    imagery: Imagery
    seed: int
    strategy: tf.distribute.Strategy
    checkpoint: Checkpoint
    seen: Ground
    start: keras.Model | None = None
    checkpoint_path: Path | None = None
    started: float = field(default_factory=time.monotonic)
    callbacks: Sequence[keras.callbacks.Callback] = ()
    redraw: Callable[[], SceneSet] | None = None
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
        """The examples' targets, with label smoothing."""
        return smoothed(self.examples.targets, smoothing, self.multi_label)

    def validation_scores(self, logits: np.ndarray) -> dict[str, float]:
        """The loss and the accuracy of the validation scenes' logits, as columns of the history."""
        assert self.validation is not None
        return loss_and_accuracy(logits, self.validation.targets, self.multi_label, prefix="val_")

    def metadata(self) -> Metadata:
        """What the model records about its training so far. It is not yet calibrated."""
        identity = self.checkpoint.identity
        return Metadata(
            identity["model"],
            tuple(self.scenes.class_names),
            self.imagery,
            without_folders(identity["recipe"]),
            self.seed,
            __version__,
            self.multi_label,
            thresholds=(0.5,) * self.class_count if self.multi_label else None,
            history=tuple(json.loads(json.dumps(self.checkpoint.history))),
            seen=self.seen.to_config(),
            label_kind=self.scenes.label_kind,
        )

    def log(self, stage: str, step: int, **metrics: Any) -> None:
        """Adds a row to the history."""
        self.checkpoint.history.append({"stage": stage, "step": step, **metrics})

    def save(self, done: int, arrays: Sequence[np.ndarray]) -> None:
        """Records that `done` epochs, levels or rounds are finished, and the state after them."""
        if self.checkpoint_path is not None:
            checkpoint = replace(self.checkpoint, done=done, seconds=self.seconds, arrays=arrays)
            write_checkpoint(self.checkpoint_path, checkpoint)


def without_folders(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Settings that can be passed on. Of a local `start` or `weights`, at most a file's name is left."""
    public = dict(settings)
    for key, value in settings.items():
        if key in ("start", "weights") and isinstance(value, str) and os.path.exists(value):
            public[key] = Path(value).name if os.path.isfile(value) else "a local folder"
    return public
