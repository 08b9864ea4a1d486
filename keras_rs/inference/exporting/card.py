"""The model card: a page to read, and a STAC item."""

import json
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

from keras_rs.classifier.metadata import Metadata
from keras_rs.inference.exporting.formats import FORMATS, Export, public_metadata
from keras_rs.models.registry import MODELS
from keras_rs.pages.rendering import render_page
from keras_rs.raster.imagery import Imagery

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
_HUB_CARD = """---
library_name: keras
pipeline_tag: image-classification
tags: [remote-sensing, scene-classification, keras_rs]
---

# A classifier of aerial or satellite scenes

Made with keras_rs {version} (the distribution `keras-rs-scenes`). It takes raw pixel values, and gives class
probabilities. Expect less than its held-out accuracy on other places, seasons or sensors.

```python
import keras_rs

model = keras_rs.load_model("hf://OWNER/NAME")  # This repository's name.
print(keras_rs.predict(model, "my_scenes"))
```

```json
{facts}
```

`card.html` says more about its input, and `stac.json` describes it for catalogues.
"""
_MLM = "https://stac-extensions.github.io/mlm/v1.5.2/schema.json"
_RASTER = "https://stac-extensions.github.io/raster/v2.0.0/schema.json"


def write_card(
    stage: Path, model: "SceneClassifier", export: Export, metrics: Mapping[str, Any] | None
) -> None:
    """Writes the files of the card into `stage`."""
    metadata = public_metadata(model.metadata)
    weights = model.count_params()
    origin = model.pretrained_weights
    headline = None if metrics is None else {key: metrics[key] for key in _HEADLINE if key in metrics}
    citation = MODELS[metadata.architecture].citation if metadata.architecture in MODELS else None
    if metadata.cell_size and origin is None:  # Its recipe offered a backbone, which was not chosen.
        metadata = replace(metadata, recipe=metadata.recipe | {"weights": None})
        citation = None
    page = render_page(
        "inference/exporting/card.html",
        metadata=metadata,
        weights=weights,
        resizes=model.preparation.resizes,
        export=export,
        metrics=headline,
        origin=origin,
        citation=citation,
    )
    (stage / export.card.name).write_text(page, encoding="utf-8")
    entries = stac_item(metadata, weights, export, headline)
    entries["properties"]["keras_rs:pretrained"] = origin
    item = json.dumps(entries, indent=2, ensure_ascii=False)
    (stage / export.stac_item.name).write_text(item + "\n", encoding="utf-8")
    if export.format == "hub":
        (stage / "README.md").write_text(_hub_card(metadata, headline, origin), encoding="utf-8")


def _hub_card(metadata: Metadata, metrics: Mapping[str, Any] | None, origin: Mapping[str, Any] | None) -> str:
    """The page that the Hub shows. Users' text stands in JSON, where Markdown gives it no meaning."""
    imagery = metadata.imagery
    facts = {
        "architecture": metadata.architecture,
        "pretrained_weights": origin,
        "classes": metadata.class_names,
        "bands": imagery.band_names,
        "tile_size": imagery.tile_size,
        "metres_per_pixel": imagery.ground_resolution,
        "held_out_metrics": metrics,
        "recipe": metadata.recipe,
    }
    lines = ",\n".join(f'  "{key}": {json.dumps(value, ensure_ascii=False)}' for key, value in facts.items())
    return _HUB_CARD.format(version=metadata.library_version, facts=f"{{\n{lines}\n}}")


def stac_item(
    metadata: Metadata, weights: int, export: Export, metrics: Mapping[str, Any] | None
) -> dict[str, Any]:
    """The item for an export of a model with this metadata, and so many weights."""
    imagery = metadata.imagery
    format = FORMATS[export.format]
    name = _ascii_name(metadata.architecture).strip("_-")
    name = name if re.fullmatch(r"[a-zA-Z].{2,}", name) else f"model_{name}".strip("_")
    href = {"savedmodel": "./", "hub": "./model.keras"}.get(export.format, f"./{quote(export.path.name)}")
    properties = {
        "datetime": datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ"),
        "bands": _bands(imagery),
        **({"gsd": imagery.ground_resolution} if imagery.ground_resolution else {}),
        "mlm:name": name,
        "mlm:architecture": metadata.architecture,
        "mlm:tasks": _tasks(metadata),
        "mlm:framework": format.framework,
        "mlm:total_parameters": weights,
        **_training(metadata.recipe),
        "mlm:input": [_input(imagery)],
        "mlm:output": _outputs(metadata),
        "keras_rs:tile_size": imagery.tile_size,
        "keras_rs:source_bands": imagery.source_bands,
        "keras_rs:multi_label": metadata.multi_label,
        "keras_rs:thresholds": metadata.thresholds,
        "keras_rs:metrics": metrics,
    }
    return {
        "type": "Feature",
        "stac_version": "1.1.0",
        "stac_extensions": [_MLM, _RASTER] if imagery.physical_units else [_MLM],
        "id": f"{name}-{export.format}",
        "geometry": None,
        "properties": properties,
        "links": [],
        "assets": {
            "model": {
                "href": href,
                "type": f"application/octet-stream; framework={format.framework.lower()}",
                "roles": ["mlm:model"],
                "mlm:artifact_type": format.artifact_type,
            },
            "card": {"href": f"./{quote(export.card.name)}", "type": "text/html", "roles": ["metadata"]},
        },
    }


def _tasks(metadata: Metadata) -> list[str]:
    per_scene = "classification" if metadata.multi_label else "scene-classification"  # That means one label.
    return [per_scene, "semantic-segmentation"] if metadata.cell_size else [per_scene]


def _bands(imagery: Imagery) -> list[dict[str, Any]]:
    """Each band's statistics and units, of its stored values."""
    bands: list[dict[str, Any]] = [{"name": name} for name in imagery.band_names]
    for band, mean, std in zip(bands, imagery.mean, imagery.std, strict=True):
        if imagery.is_measured:
            stored_mean = (mean - imagery.offset) / imagery.scale
            band["statistics"] = {"mean": stored_mean, "stddev": std / abs(imagery.scale)}
    for band, (scale, offset) in zip(bands, imagery.physical_units, strict=False):
        band |= {"raster:scale": scale * imagery.scale, "raster:offset": scale * imagery.offset + offset}
    return bands


def _training(recipe: Mapping[str, Any]) -> dict[str, Any]:
    """Nothing for a wrapped network, whose training we did not see."""
    source = recipe.get("start") or recipe.get("weights")
    settings = {key: value for key, value in recipe.items() if key != "weights"}
    fields = {
        "mlm:pretrained": bool(source),
        "mlm:pretrained_source": source,
        "mlm:hyperparameters": settings,
    }
    return fields if settings else {}


def _input(imagery: Imagery) -> dict[str, Any]:
    return {
        "name": "image",
        "description": "Pixel values as stored, with NaN for missing ones. Any scaling is in the model.",
        "bands": list(imagery.band_names),
        "input": {
            "shape": [-1, -1, -1, imagery.band_count],
            "dim_order": ["batch", "height", "width", "bands"],
            "data_type": "float32",
        },
        "value_scaling": None,
        "resize_type": None,
    }


def _outputs(metadata: Metadata) -> list[dict[str, Any]]:
    names = metadata.class_names
    classes = [
        {"value": index, "name": short, "description": name}
        for index, (short, name) in enumerate(zip(_distinct_names(names), names, strict=True))
    ]

    def output(name: str, tasks: list[str], *axes: str) -> dict[str, Any]:
        shape = [-1] * len(axes) + [len(names)]
        result = {"shape": shape, "dim_order": [*axes, "class"], "data_type": "float32"}
        return {"name": name, "tasks": tasks, "result": result, "classification:classes": classes}

    outputs = [output("probabilities", _tasks(metadata)[:1], "batch")]
    if metadata.cell_size:
        outputs.append(output("cell_probabilities", _tasks(metadata)[1:], "batch", "height", "width"))
    return outputs


def _distinct_names(names: Sequence[str]) -> list[str]:
    """STAC allows only ASCII letters, digits, `_` and `-`. A name that is lost so gets the class's number."""
    found = [_ascii_name(name) for name in names]
    taken = set(found)
    distinct = []
    for index, (name, short) in enumerate(zip(names, found, strict=True)):
        if short != name and (found.count(short) > 1 or not short.strip("_-")):
            short = f"{short.strip('_-') or 'class'}_{index}"
            while short in taken:
                short += "_"
            taken.add(short)
        distinct.append(short)
    return distinct


def _ascii_name(name: str) -> str:
    letters = (letter for letter in unicodedata.normalize("NFKD", name) if not unicodedata.combining(letter))
    return re.sub(r"[^\w-]", "_", "".join(letters), flags=re.ASCII)
