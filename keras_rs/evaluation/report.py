"""The self-contained HTML report."""

import warnings
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

import pandas as pd

from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.data.scenes.scene_set import SceneSet, with_bands
from keras_rs.errors import KerasRSWarning
from keras_rs.evaluation import plots
from keras_rs.evaluation.metrics import Evaluation
from keras_rs.evaluation.pages import data_uri, render_page

_MOST_MISTAKES = 12


def render_report(
    model: SceneClassifier,
    scenes: SceneSet,
    evaluation: Evaluation | None,
    history: pd.DataFrame | None,
    record: Mapping[str, Any] | None,
) -> str:
    """The page for an evaluation, a run, or both."""
    filters = plots.first_filters(model.network)
    return render_page(
        "report.html",
        metadata=model.metadata,
        weights=model.count_params(),
        result=evaluation,
        record=record,
        curves=None if history is None or history.empty else data_uri(plots.curves(history)),
        filters=None if filters is None else data_uri(filters),
        mistakes=[] if evaluation is None else _worst_mistakes(model, scenes, evaluation.predictions),
    )


def _worst_mistakes(model: SceneClassifier, scenes: SceneSet, table: pd.DataFrame) -> list[dict[str, Any]]:
    imagery = model.metadata.imagery
    with warnings.catch_warnings():  # The evaluation has said which bands it takes.
        warnings.simplefilter("ignore", KerasRSWarning)
        scenes = with_bands(scenes, imagery)
    worst = table[table["label"] != table["predicted"]].nlargest(_MOST_MISTAKES, "confidence")
    return [
        {
            **row[["path", "label", "predicted", "confidence"]],
            "name": PurePath(row["path"]).name,
            "picture": data_uri(plots.thumbnail(scenes.pixels(index), imagery)),
        }
        for index, row in worst.iterrows()
    ]
