"""The model card: a page to read, and a STAC Machine Learning Model item."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from urllib.parse import quote

from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.evaluation.pages import render_page

_MLM = "https://stac-extensions.github.io/mlm/v1.5.2/schema.json"
_HEADLINE = (
    "overall_accuracy",
    "overall_accuracy_interval",
    "average_accuracy",
    "kappa",
    "macro_f1",
    "scene_count",
)
# The framework, the artifact type and the media type.
_FORMATS = {
    "savedmodel": ("TensorFlow", "tf.saved_model.save", "application/octet-stream; framework=tensorflow"),
    "onnx": ("ONNX", "onnx", "application/octet-stream; framework=onnx"),
    "litert": ("LiteRT", "tf.lite.TFLiteConverter.convert", "application/octet-stream; framework=litert"),
}


@dataclass(frozen=True)
class Export:
    """What `export` wrote, and how it compares with the Keras model.

    Attributes:
        card, stac_item: The model card's two files.
        input_size: The height and width that the format fixes, or None if it takes any.
        largest_difference: In any probability, on the `checked` scenes.
        agreement: The share of those scenes that get the same class.
        is_quantised: Whether it computes in 8 bits.
    """

    path: Path
    format: str
    card: Path
    stac_item: Path
    input_size: tuple[int, int] | None
    checked: int
    largest_difference: float
    agreement: float
    is_quantised: bool


def write_card(
    stage: Path, model: SceneClassifier, export: Export, metrics: Mapping[str, Any] | None, citation: str
) -> None:
    """Writes both files of the card into `stage`."""
    headline = None if metrics is None else {key: metrics[key] for key in _HEADLINE}
    page = render_page(
        "card.html", model=model, metadata=model.metadata, export=export, metrics=headline, citation=citation
    )
    (stage / export.card.name).write_text(page, encoding="utf-8")
    item = json.dumps(_stac_item(model, export, headline), indent=2, ensure_ascii=False)
    (stage / export.stac_item.name).write_text(item + "\n", encoding="utf-8")


def _stac_item(model: SceneClassifier, export: Export, metrics: Mapping[str, Any] | None) -> dict[str, Any]:
    metadata, imagery, tasks = model.metadata, model.metadata.imagery, ["scene-classification"]
    framework, artifact, media_type = _FORMATS[export.format]
    weights = model.recipe.get("weights")
    classes = [
        {"value": index, "name": re.sub(r"[^\w-]", "_", name, flags=re.ASCII), "description": name}
        for index, name in enumerate(model.class_names)
    ]
    properties = {
        "datetime": datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ"),
        "bands": [
            {"name": name, "statistics": {"mean": mean, "stddev": std}}
            for name, mean, std in zip(imagery.band_names, imagery.mean, imagery.std, strict=True)
        ],
        **({"gsd": imagery.ground_resolution} if imagery.ground_resolution else {}),
        "mlm:name": metadata.architecture,
        "mlm:architecture": metadata.architecture,
        "mlm:tasks": tasks,
        "mlm:framework": framework,
        "mlm:total_parameters": model.count_params(),
        "mlm:pretrained": weights is not None,
        "mlm:pretrained_source": weights and (Path(weights).name if Path(weights).is_absolute() else weights),
        "mlm:hyperparameters": {key: value for key, value in model.recipe.items() if key != "weights"},
        "mlm:input": [
            {
                "name": "image",
                "description": "Raw pixel values. Resizing and normalisation are in the model.",
                "bands": model.band_names,
                "input": {
                    "shape": [-1, *(export.input_size or (-1, -1)), imagery.band_count],
                    "dim_order": ["batch", "height", "width", "bands"],
                    "data_type": "float32",
                },
                "value_scaling": None,
                "resize_type": "interpolation-linear" if export.input_size else None,
            }
        ],
        "mlm:output": [
            {
                "name": "probabilities",
                "tasks": tasks,
                "result": {
                    "shape": [-1, len(classes)],
                    "dim_order": ["batch", "class"],
                    "data_type": "float32",
                },
                "classification:classes": classes,
            }
        ],
        "keras_rs:tile_size": imagery.tile_size,
        "keras_rs:metrics": metrics,
    }
    href = "./" if export.format == "savedmodel" else f"./{quote(export.path.name)}"
    return {
        "type": "Feature",
        "stac_version": "1.1.0",
        "stac_extensions": [_MLM],
        "id": f"{metadata.architecture}-{export.format}",
        "geometry": None,
        "properties": properties,
        "links": [],
        "assets": {
            "model": {
                "href": href,
                "type": media_type,
                "roles": ["mlm:model"],
                "mlm:artifact_type": artifact,
            },
            "card": {"href": f"./{quote(export.card.name)}", "type": "text/html", "roles": ["metadata"]},
        },
    }
