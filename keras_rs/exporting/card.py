"""The model card: a page to read, and a STAC item."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from keras_rs.evaluation.pages import render_page
from keras_rs.exporting.formats import Export
from keras_rs.exporting.records import public_metadata
from keras_rs.exporting.stac import band_units, stac_item
from keras_rs.models.registry import MODELS

if TYPE_CHECKING:
    from keras_rs.classifier.scene_classifier import SceneClassifier

_HEADLINE = (
    "overall_accuracy",
    "overall_accuracy_interval",
    "average_accuracy",
    "kappa",
    "mean_average_precision",
    "micro_f1",
    "macro_f1",
    "scene_count",
)


def write_card(
    stage: Path, model: "SceneClassifier", export: Export, metrics: Mapping[str, Any] | None
) -> None:
    """Writes both files of the card into `stage`."""
    metadata, weights = public_metadata(model.metadata), model.count_params()
    headline = None if metrics is None else {key: metrics[key] for key in _HEADLINE if key in metrics}
    page = render_page(
        "card.html",
        metadata=metadata,
        weights=weights,
        resizes=model.preparation.resizes,
        units=band_units(metadata.imagery),
        export=export,
        metrics=headline,
        citation=MODELS[metadata.architecture].citation if metadata.architecture in MODELS else None,
    )
    (stage / export.card.name).write_text(page, encoding="utf-8")
    item = json.dumps(stac_item(metadata, weights, export, headline), indent=2, ensure_ascii=False)
    (stage / export.stac_item.name).write_text(item + "\n", encoding="utf-8")
