"""The export formats, the record of one export, and what an export says of its model."""

import json
import re
from dataclasses import dataclass, replace
from pathlib import Path, PureWindowsPath
from typing import TYPE_CHECKING, Any, NamedTuple

from keras_rs.classifier.metadata import Metadata
from keras_rs.inference.saved import RECORD
from keras_rs.upgrades import FORMAT_VERSION

if TYPE_CHECKING:
    from keras_rs.classifier.scene_classifier import SceneClassifier

_HUB_NAME = re.compile(r"[\w-]+/[\w.@-]+(?<!\.h5)(?<!\.keras)(?<!\.safetensors)")


class Format(NamedTuple):
    """A format NAME, which `writers.write_NAME(model, path, calibration)` writes."""

    suffix: str
    tolerance: float
    framework: str
    artifact_type: str
    files: tuple[str, ...] = ()  # What a format that is a folder writes into it.


FORMATS = {
    "savedmodel": Format("", 1e-4, "TensorFlow", "tf.saved_model.save", ("saved_model.pb",)),
    "onnx": Format(".onnx", 1e-3, "ONNX", "onnx"),
    "litert": Format(".tflite", 1e-3, "LiteRT", "tf.lite.TFLiteConverter.convert"),
    "hub": Format("", 1e-4, "Keras", "tf.keras.Model.save", ("model.keras", "README.md")),
}


@dataclass(frozen=True)
class Export:
    """What `export` wrote, and how it compares with the Keras model.

    Attributes:
        card, stac_item: The model card's two files.
        largest_difference: In any probability, on the `checked` scenes.
        agreement: The share of those scenes that get the same class, or the same labels.
        is_quantised: Whether it computes in 8 bits.
    """

    path: Path
    format: str
    card: Path
    stac_item: Path
    checked: int
    largest_difference: float
    agreement: float
    is_quantised: bool


def public_metadata(metadata: Metadata) -> Metadata:
    """The metadata without local paths, and without what only the Keras model can use."""
    recipe = {key: _without_folders(value, key == "weights") for key, value in metadata.recipe.items()}
    name = _without_folders(metadata.architecture)
    private: dict[str, Any] = dict.fromkeys(("novelty", "sites", "seen", "training_ground"))
    return replace(metadata, architecture=name, recipe=recipe, history=(), **private)


def embedded_entries(model: "SceneClassifier") -> dict[str, str]:
    """The texts that an ONNX or LiteRT file carries, as JSON: for other programs, and the record for ours."""
    record = {
        "format_version": FORMAT_VERSION,
        "metadata": public_metadata(model.metadata).to_config(),
        "resizes": model.preparation.resizes,
    }
    entries: dict[str, Any] = {
        "class_names": model.class_names,
        "band_names": model.band_names,
        RECORD: record,
    }
    entries |= {"thresholds": model.thresholds} if model.thresholds else {}
    return {key: json.dumps(value, ensure_ascii=False) for key, value in entries.items()}


def _without_folders(value: Any, may_name_hub: bool = False) -> Any:
    if not isinstance(value, str) or not re.search(r"[/\\]", value) or value.startswith("hf://"):
        return value
    if may_name_hub and _HUB_NAME.fullmatch(value) and not Path(value).exists():
        return value
    return PureWindowsPath(value).name  # It knows both separators.
