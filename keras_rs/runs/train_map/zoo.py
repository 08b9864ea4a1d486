"""Cross-validates and trains a scene classifier, of the zoo or the user's, on chips of a labelled raster."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.errors import KerasRSWarning
from keras_rs.inference.predictor import Predictor
from keras_rs.runs.train import train_resumably
from keras_rs.runs.train_map.labelled_raster import LabelledRaster
from keras_rs.runs.train_map.unfinished import Unfinished
from keras_rs.training.feature_cache import shared_features
from keras_rs.training.linear_head import grouped_folds

_CHIPS = 1000


def fit_on_chips(
    raster: LabelledRaster,
    tile: int,
    model: str | Callable[..., Any],
    recipe: str,
    settings: Mapping[str, Any],
    unfinished: Unfinished,
) -> tuple[SceneClassifier, np.ndarray]:
    """The model that all shapes train, and each sample's logits from a fit without its shape, or NaN."""
    (scenes, origins), samples = raster.chips(tile, _CHIPS), raster.samples
    shapes = samples.table["shape"].to_numpy()[origins]

    def train(name: str, rows: np.ndarray) -> SceneClassifier:
        part, checkpoint = scenes.subset(rows.tolist()), unfinished.folder / f"{name}.npz"
        return train_resumably(model, part, recipe, raster.seed, settings, checkpoint)[0]

    def judge(name: str, fit: np.ndarray, held: np.ndarray) -> np.ndarray:
        with warnings.catch_warnings(action="ignore", category=KerasRSWarning):  # The last training says it.
            predictor = Predictor(train(name, fit))
        chances = np.zeros((len(held), len(samples.class_names)))
        columns = [samples.class_names.index(label) for label in predictor.class_names]
        chances[:, columns] = predictor(map(scenes.pixels, held))
        return np.log(chances.clip(1e-12))

    logits = np.full((len(samples.table), len(samples.class_names)), np.nan)
    with shared_features():
        for number, (fit, held) in enumerate(grouped_folds(scenes.labels, shapes, raster.seed)):
            logits[origins[held]] = unfinished.array(f"fold_{number}", judge, f"fold_{number}", fit, held)
        return train("final", np.arange(len(scenes))), logits
