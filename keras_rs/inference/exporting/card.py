"""The model card: a page to read, and a STAC item."""

import json
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from keras_rs.inference.exporting.formats import FORMATS, Export, public_metadata
from keras_rs.models.registry import MODELS
from keras_rs.pages.rendering import render_page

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
    "include_seen",
)


def write_card(
    stage: Path, model: "SceneClassifier", export: Export, metrics: Mapping[str, Any] | None
) -> None:
    """Writes the files of the card into `stage`."""
    metadata = public_metadata(model.metadata)
    citation = MODELS[metadata.architecture].citation if metadata.architecture in MODELS else None
    if metadata.cell_size and model.pretrained_weights is None:  # The recipe's backbone was not chosen.
        metadata = replace(metadata, recipe=metadata.recipe | {"weights": None})
        citation = None
    name = _ascii(metadata.architecture)
    classes = [_ascii(name) for name in metadata.class_names]
    if not all(classes) or len(set(classes)) < len(classes):
        classes = [f"{name or 'class'}_{index}" for index, name in enumerate(classes)]
    facts = {
        "metadata": metadata,
        "weights": model.count_params(),
        "resizes": model.preparation.resizes,
        "origin": model.pretrained_weights,
        "citation": citation,
        "metrics": metrics and {key: metrics[key] for key in _HEADLINE if key in metrics},
        "export": export,
        "format": FORMATS[export.format],
        "short_name": name if re.fullmatch(r"[a-zA-Z].{2,}", name) else f"model_{name}".strip("_"),
        "short_classes": classes,
        "now": datetime.now(UTC),
    }
    item = json.loads(render_page("inference/exporting/stac_item.jinja", **facts))
    texts = {
        export.card.name: render_page("inference/exporting/card.html", **facts),
        export.stac_item.name: json.dumps(item, indent=2, ensure_ascii=False),
    }
    if export.format == "hub":
        texts["README.md"] = render_page("inference/exporting/hub_card.jinja", **facts)
    for file, text in texts.items():
        (stage / file).write_text(text + "\n", encoding="utf-8")


def _ascii(name: str) -> str:
    """A name as STAC allows it: in ASCII letters, digits, `_` and `-`."""
    letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    return re.sub(r"[^\w-]", "_", letters).strip("_-")
