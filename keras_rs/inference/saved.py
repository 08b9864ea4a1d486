"""Finds a trained model's file and reads its metadata, without TensorFlow."""

import json
import os
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from keras_rs.classifier.graphs import onnx_session
from keras_rs.classifier.metadata import Metadata
from keras_rs.errors import KerasRSError, first_line
from keras_rs.outputs import PathLike
from keras_rs.presets import FOLDER, is_preset
from keras_rs.upgrades import upgraded
from keras_rs.upgrades.stored_models import record_from_card

REMEDY = "Give a .keras file or a run folder that keras_rs wrote."
HUB = "hf://"
WRAP = "keras_rs.wrap(network, class_names)"
# The record's key in an ONNX file's metadata, and its stem in the archive at the end of a LiteRT file.
RECORD = "keras_rs"
ExportFormat = Literal["onnx", "litert", "savedmodel"]
SAVEDMODEL_RECORD = f"assets.extra/{RECORD}.json"


@dataclass(frozen=True)
class Saved:
    """A trained model on disk. A "head" is a preset that ships only its classifier.

    `resizes` is False for an export whose network takes scenes at their own size.
    """

    path: Path
    format: Literal["keras", "head", "onnx", "litert", "savedmodel"]
    metadata: Metadata
    resizes: bool = True

    @property
    def is_export(self) -> bool:
        """Whether it runs without Keras."""
        return self.format not in ("keras", "head")


def find_saved(source: PathLike) -> Saved:
    """The model in a `.keras` file, a run folder, a preset, an export, or a repository on the Hub."""
    path = _find_file(source)
    if is_preset(source) and path.suffix == ".npz":
        with np.load(path, allow_pickle=False) as head:
            config = upgraded("model", json.loads(head["config"].tobytes()), str(path))
        return Saved(path, "head", Metadata.from_config(config["metadata"]))
    try:
        if format := export_format(path):
            return Saved(path, format, *read_export(path, format))
        return Saved(path, "keras", _read_metadata(path))
    except KerasRSError:
        raise
    except (OSError, zipfile.BadZipFile, LookupError, ValueError, TypeError):
        raise KerasRSError(f"{path} is not a model, or is damaged. {REMEDY}") from None


def read_config(path: Path) -> dict[str, Any]:
    """What a `.keras` file says of its model."""
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("config.json"))


def _read_metadata(path: Path) -> Metadata:
    config = {} if path.suffix in (".h5", ".hdf5") else read_config(path)
    if not str(config.get("registered_name")).endswith(">SceneClassifier"):
        raise KerasRSError(
            f"{path} is a plain Keras model, without class names. Load it with Keras, and save what "
            f"{WRAP} returns. If the network does not take raw pixel values, put their rescaling before it."
        )
    return Metadata.from_config(upgraded("model", config["config"], str(path))["metadata"])


def _find_file(source: PathLike) -> Path:
    if is_preset(source):
        path = FOLDER / f"{source}.keras"
        return path if path.exists() else path.with_suffix(".npz")
    if str(source).startswith(HUB):
        return _download(str(source))
    path = Path(source)
    if (path / "saved_model.pb").exists() and not (path / "model.keras").exists():
        return path
    if path.is_dir():
        if not (path / "model.keras").exists():
            raise KerasRSError(
                f"{path} holds no model.keras. {REMEDY} An unfinished run needs train --resume."
            )
        return path / "model.keras"
    if not path.exists():
        raise KerasRSError(
            f"{path} does not exist. Give a .keras file, a run folder, or a preset from `keras-rs list`."
        )
    return path


def _download(source: str) -> Path:
    from huggingface_hub import hf_hub_download

    repository, _, revision = source.removeprefix(HUB).partition("@")
    try:
        endpoint = os.environ.get("HF_ENDPOINT")
        return Path(hf_hub_download(repository, "model.keras", revision=revision or None, endpoint=endpoint))
    except Exception as error:  # The Hub's client and its HTTP library share no base class.
        raise KerasRSError(
            f"Cannot get model.keras from {source}: {first_line(error)}. "
            "Give hf://OWNER/NAME of a repository that holds what `keras-rs export --format hub` writes."
        ) from error


def export_format(path: Path) -> ExportFormat | None:
    """The format that a file's first bytes show, if it is an export."""
    if path.is_dir():
        return "savedmodel"
    with path.open("rb") as file:
        start = file.read(8)
    return "litert" if start[4:] == b"TFL3" else "onnx" if start[:3:2] == b"\x08\x12" else None


def read_export(path: Path, format: ExportFormat) -> tuple[Metadata, bool]:
    """An export's metadata, and whether it resizes scenes."""
    entries = _entries(path, format)
    stored = json.loads(entries[RECORD]) if RECORD in entries else record_from_card(path, entries)
    record = upgraded("model", stored, str(path))
    return Metadata.from_config(record["metadata"]), record["resizes"]


def _entries(path: Path, format: ExportFormat) -> dict[str, str]:
    if format == "savedmodel":
        if not (path / SAVEDMODEL_RECORD).is_file():
            raise KerasRSError(f"{path} is a SavedModel that does not describe its imagery. Export it again.")
        return {RECORD: (path / SAVEDMODEL_RECORD).read_text(encoding="utf-8")}
    if format == "litert":
        if not zipfile.is_zipfile(path):
            return {}
        with zipfile.ZipFile(path) as archive:
            names = {f"{RECORD}.json", "labels.txt"} & set(archive.namelist())
            return {name.removesuffix(".json"): archive.read(name).decode() for name in names}
    try:
        return onnx_session(path.read_bytes(), optimise=False).get_modelmeta().custom_metadata_map
    except Exception as error:  # ONNX Runtime's errors share no base class.
        raise KerasRSError(f"Cannot load {path}: {first_line(error)[:200]}. Export it again.") from error
