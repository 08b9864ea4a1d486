"""What an export says of its model. It is made to be handed on, so it names no folder of this machine."""

import json
import re
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from typing import TYPE_CHECKING, Any

from keras_rs.classifier.metadata import Metadata
from keras_rs.inference.export_records import RECORD
from keras_rs.upgrades import FORMAT_VERSION

if TYPE_CHECKING:
    from keras_rs.classifier.scene_classifier import SceneClassifier

_HUB_NAME = re.compile(r"[\w-]+/[\w.@-]+(?<!\.h5)(?<!\.keras)(?<!\.safetensors)")


def public_metadata(metadata: Metadata) -> Metadata:
    """The metadata without local paths, and without what only the Keras model can use."""
    recipe = {key: _without_folders(value, key == "weights") for key, value in metadata.recipe.items()}
    name = _without_folders(metadata.architecture)
    return replace(metadata, architecture=name, recipe=recipe, novelty=None, history=())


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
    if not isinstance(value, str) or not re.search(r"[/\\]", value):
        return value
    if may_name_hub and _HUB_NAME.fullmatch(value) and not Path(value).exists():
        return value
    return PureWindowsPath(value).name  # It knows both separators.
