"""Runs any trained model on scenes of any size."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from functools import cache, cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from keras_rs.classifier.array_preparation import made_up_scenes
from keras_rs.classifier.metadata import Metadata
from keras_rs.errors import KerasRSError
from keras_rs.inference.loading import Trained, as_model, load_saved
from keras_rs.inference.runtime import ModelRuntime, Runtime, open_export
from keras_rs.inference.saved import Saved, find_saved
from keras_rs.outputs import PathLike
from keras_rs.raster.missing import from_valid_pixels, without_gaps
from keras_rs.raster.resampling import averaged_down
from keras_rs.threads import one_blas_thread

if TYPE_CHECKING:
    from keras_rs.classifier.scene_classifier import SceneClassifier

Part = TypeVar("Part")
PRECISIONS = ("float32", "bfloat16", "int8")


class Predictor:
    """A trained model, ready for any number of scenes.

    A model on disk is loaded at the first scene, so that a caller can check its input against `metadata`
    before TensorFlow starts. With `keep`, each scene's features are kept in the cache, and looked for there.
    """

    def __init__(self, trained: Trained | Saved, precision: str = "float32", keep: bool = False) -> None:
        if precision not in PRECISIONS:
            raise KerasRSError(f"The precision must be one of {', '.join(PRECISIONS)}; got {precision!r}.")
        self.precision = precision
        self._keep = keep
        if isinstance(trained, str | os.PathLike):
            trained = find_saved(trained)
        self.source: Saved | SceneClassifier = trained if isinstance(trained, Saved) else as_model(trained)
        self.metadata: Metadata = self.source.metadata
        source = self.source
        self._load = cache(lambda: load_saved(source) if isinstance(source, Saved) else source)
        self._parts: dict[Any, Any] = {}
        if self.is_export and precision != "float32":
            raise KerasRSError("An export computes as it was written. Leave out --precision.")

    @property
    def class_names(self) -> list[str]:
        """The classes, in the order of the probabilities."""
        return list(self.metadata.class_names)

    @property
    def is_export(self) -> bool:
        """Whether it is an export, which has no `model` and gives no features."""
        return isinstance(self.source, Saved) and self.source.is_export

    @property
    def model(self) -> "SceneClassifier":
        """The Keras model. Asking for it starts TensorFlow."""
        return self._load()

    @cached_property
    def runtime(self) -> Runtime:
        """What computes the model."""
        if isinstance(self.source, Saved) and self.is_export:
            return open_export(self.source)
        return self.model_runtime

    @cached_property
    def model_runtime(self) -> ModelRuntime:
        """The runtime of the Keras model, which can also run parts of it."""
        file = self.source.path if isinstance(self.source, Saved) else None
        return ModelRuntime(self._load, file, self.metadata, self.precision, self._keep)

    def __call__(self, scenes: Iterable[np.ndarray], count: int = 0) -> np.ndarray:
        """The probabilities of float32 scenes, as scenes x classes. `count` says how many will come.

        NaN marks a missing value. A scene is classified from its valid pixels, and gets a row of NaN if too
        few are. One that is much finer than the training scenes is averaged down.
        """
        return self._run(scenes, count, features=False)[0]

    def with_features(self, scenes: Iterable[np.ndarray], count: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities, and a feature vector per scene."""
        probabilities, features = self._run(scenes, count, features=True)
        return probabilities, features

    def with_novelty(self, scenes: Iterable[np.ndarray], count: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities, and a score per scene: above 1 if unfamiliar, NaN if the model cannot tell."""
        if (novelty := self.metadata.novelty) is None:
            probabilities = self(scenes, count)
            return probabilities, np.full(len(probabilities), np.nan, np.float32)
        probabilities, features = self.with_features(scenes, count)
        scores = np.full(len(features), np.nan, np.float32)
        if (has_class := ~np.isnan(probabilities[:, 0])).any():
            with one_blas_thread():
                scores[has_class] = novelty.scores(features[has_class])
        return probabilities, scores

    def cells(self, tiles: Iterable[np.ndarray], count: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities and the novelty of each tile's cells. One valid pixel is enough for a tile."""
        novelty = self.metadata.novelty
        whole = (averaged_down(without_gaps(tile), self.metadata.imagery.tile_size) for tile in tiles)
        probabilities, scores = [], []
        with one_blas_thread():
            for found, *features in self.runtime.run(whole, count, per_cell=True):
                probabilities.append(check_finite(found))
                scores.append(np.full(found.shape[:-1], np.nan, np.float32))
                if novelty is not None:
                    scores[-1].flat[:] = novelty.scores(features[0].reshape(scores[-1].size, -1))
        return np.stack(probabilities), np.stack(scores)

    def require_novelty(self) -> None:
        """Refuses a model that cannot score novelty."""
        if self.metadata.novelty is None:
            remedy = "Use the .keras model that it was made from" if self.is_export else "Train it again"
            raise KerasRSError(
                f"This model keeps no summary of its training scenes. {remedy}, or leave out --novelty."
            )

    def part(self, kind: Callable[["Predictor"], Part]) -> Part:
        """`kind(self)`, made once: another graph of this model, kept for as long as this one."""
        if kind not in self._parts:
            self._parts[kind] = kind(self)
        return self._parts[kind]

    def _run(self, scenes: Iterable[np.ndarray], count: int, features: bool) -> list[np.ndarray]:
        if features and self.is_export:
            raise KerasRSError(
                "An export gives no feature vectors. Use the .keras model that it was made from."
            )
        has_class: list[bool] = []
        usable = self._usable(scenes, has_class)
        found = [np.empty((0, len(self.class_names))), np.empty((0, 0))][: 1 + features]
        if first := list(itertools.islice(usable, 1)):  # Without a scene, no runtime is started.
            with one_blas_thread():
                each = [x[: 1 + features] for x in self.runtime.run(itertools.chain(first, usable), count)]
            found = [check_finite(np.stack(rows)) for rows in zip(*each, strict=True)]
        outputs = [np.full((len(has_class), rows.shape[1]), np.nan, np.float32) for rows in found]
        for output, rows in zip(outputs, found, strict=True):
            output[np.array(has_class, bool)] = rows
        return outputs

    def _usable(self, scenes: Iterable[np.ndarray], has_class: list[bool]) -> Iterator[np.ndarray]:
        """The scenes that have enough valid pixels, as the runtime takes them. `has_class` notes which."""
        size = self.metadata.imagery.tile_size
        for scene in scenes:
            whole = from_valid_pixels(np.asarray(scene, np.float32))
            has_class.append(whole is not None)
            if whole is not None:
                yield averaged_down(whole, size) if self.runtime.resizes else whole


def open_predictor(trained: Trained | Predictor, precision: str = "float32", keep: bool = False) -> Predictor:
    """A predictor for a model, a file, a run folder, a preset or an export. A predictor stays as it is."""
    return trained if isinstance(trained, Predictor) else Predictor(trained, precision, keep)


def keep_graph(model: "SceneClassifier", file: PathLike) -> None:
    """Converts a model that was just saved as `file`, so that its first use need not start TensorFlow."""
    runtime = ModelRuntime(lambda: model, Path(file), model.metadata, "float32", keep=False)
    runtime.converts = True
    scenes = iter(made_up_scenes(model.metadata.imagery, [1]))
    list(runtime.run(scenes, 1, per_cell=model.metadata.cell_size is not None))


def check_finite(probabilities: np.ndarray) -> np.ndarray:
    """Refuses probabilities that are not numbers, which would otherwise pass for the first class."""
    if not np.isfinite(probabilities).all():
        raise KerasRSError(
            "The model's output is not finite. Check the imagery's value range and nodata value."
        )
    return probabilities
