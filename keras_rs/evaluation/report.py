"""The files of an evaluation: its metrics, its predictions and the self-contained HTML report."""

import json
from collections.abc import Mapping
from contextlib import suppress
from itertools import zip_longest
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import pandas as pd

from keras_rs.backbones.backbone_recipes import PretrainedRecipe
from keras_rs.classifier.history import curves
from keras_rs.errors import KerasRSError
from keras_rs.evaluation.label_errors import find_suspects
from keras_rs.evaluation.metrics import AnyEvaluation, indicators
from keras_rs.inference.explain import heat_maps
from keras_rs.inference.exporting.formats import public_metadata
from keras_rs.inference.trained import TrainedModel
from keras_rs.pages.rendering import data_uri, render_page
from keras_rs.raster.imagery import Imagery
from keras_rs.raster.pictures import overlay, thumbnail
from keras_rs.scenes.scene_set import SceneSet
from keras_rs.tables import write_csv

RESULT_FILES = ("metrics.json", "predictions.csv", "report.html")
_MOST_MISTAKES = 12
_MOST_SUSPECTS = 24
_SUSPECT_SIDE = 128
Card = dict[str, Any]


def write_results(
    folder: Path,
    trained: TrainedModel,
    scenes: SceneSet,
    evaluation: AnyEvaluation | None,
    history: pd.DataFrame | None = None,
    record: Mapping[str, Any] | None = None,
    training: tuple[SceneSet, np.ndarray] | None = None,
) -> None:
    """Writes the report on an evaluation, a run, or both, and an evaluation's metrics and predictions.

    With `training`, the training scenes and their feature vectors, the report lists doubtful labels.
    """
    if evaluation is not None:
        (folder / "metrics.json").write_text(json.dumps(evaluation.to_dict(), indent=2) + "\n", "utf-8")
        write_csv(evaluation.predictions, folder / "predictions.csv")
    filters = []
    if not trained.is_export:
        from keras_rs.evaluation.filters import filter_pictures  # It starts TensorFlow.

        filters = filter_pictures(trained.model.network)
    is_probe = trained.metadata.recipe.get("method") == "probe"
    page = render_page(
        "evaluation/report.html",
        metadata=public_metadata(trained.metadata),
        weights=None if trained.is_export else trained.model.count_params(),
        unused=PretrainedRecipe.FINE_TUNING_FIELDS if is_probe else (),
        result=evaluation,
        record=record,
        curves=None if history is None or history.empty else data_uri(curves(history)),
        filters=[data_uri(picture) for picture in filters],
        mistakes=[] if evaluation is None else _worst_mistakes(trained, scenes, evaluation),
        suspects=None if training is None else _suspects(*training, trained.metadata.imagery),
    )
    (folder / "report.html").write_text(page, encoding="utf-8")


def _card(scenes: SceneSet, index: int, picture: np.ndarray) -> Card:
    scene = scenes.records[index]
    return {"name": PurePath(scene.path).name, "label": scene.label, "picture": data_uri(picture, "jpeg")}


def _worst_mistakes(trained: TrainedModel, scenes: SceneSet, evaluation: AnyEvaluation) -> list[Card]:
    """Each with the class that the model was most wrong about, and where it saw that class."""
    metadata = trained.metadata
    names = evaluation.class_names
    table = evaluation.predictions
    scenes = scenes.with_bands(metadata.imagery)
    truth, chosen = (indicators(table[key], names, metadata.multi_label) for key in ("label", "predicted"))
    probabilities = table[[f"p_{name}" for name in names]].to_numpy()
    is_wrong = truth != chosen if metadata.multi_label else chosen & ~truth
    errors = np.where(is_wrong, np.abs(probabilities - truth), -1)
    worst = np.argsort(-errors.max(axis=1), kind="stable")[: min(_MOST_MISTAKES, is_wrong.any(axis=1).sum())]
    indexes = table.index[worst]
    columns = errors[worst].argmax(axis=1).tolist()
    heats: list[np.ndarray] = []
    if columns and not trained.is_export and names == list(trained.class_names):  # No merged class has one.
        with suppress(KerasRSError):  # Nor has a network without gradients.
            heats = heat_maps(trained, map(scenes.pixels, indexes), columns)
    cards = []
    for row, index, column, heat in zip_longest(worst, indexes, columns, heats):
        picture = thumbnail(scenes.pixels(index), metadata.imagery)
        facts = {
            "class": names[column],
            "probability": probabilities[row, column],
            "is_missed": truth[row, column],
            "heat": None if heat is None else data_uri(overlay(picture, heat), "jpeg"),
        }
        cards.append(_card(scenes, index, picture) | facts)
    return cards


def _suspects(scenes: SceneSet, features: np.ndarray, imagery: Imagery) -> list[Card]:
    targets = scenes.targets
    return [
        _card(scenes, index, thumbnail(scenes.pixels(index), imagery, _SUSPECT_SIDE))
        | {"class": scenes.class_names[column], "has_it": targets[index, column]}
        for index, column in find_suspects(features, targets, scenes.multi_label)[:_MOST_SUSPECTS]
    ]
