"""Finds a trained model's file and reads its metadata, without TensorFlow."""

import io
import json
import os
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from keras_rs.classifier.metadata import Metadata
from keras_rs.classifier.runner import onnx_session
from keras_rs.errors import KerasRSError, first_line
from keras_rs.outputs import PathLike
from keras_rs.presets import FOLDER, is_preset
from keras_rs.upgrades import upgraded
from keras_rs.upgrades.cards import record_from_card

REMEDY = "Give a .keras file or a run folder that keras_rs wrote."
HUB = "hf://"
WRAP = "keras_rs.wrap(network, class_names)"
# The record's key in an ONNX file's metadata, and its stem in the archive at the end of a LiteRT file.
RECORD = "keras_rs"
SAVEDMODEL_RECORD = f"assets.extra/{RECORD}.json"


@dataclass(frozen=True)
class Saved:
    """A trained model on disk. A "head" is a preset that ships only its classifier.

    Attributes:
        content: The file, read once. Everything is derived from these bytes, should the file be replaced.
        resizes: False for an export whose network takes scenes at their own size.
        takes_stored_values: False for an export that leaves the scale and the offset to its caller.
    """

    path: Path
    format: Literal["keras", "head", "onnx", "litert", "savedmodel"]
    content: bytes = field(repr=False)
    metadata: Metadata
    resizes: bool = True
    takes_stored_values: bool = True

    @property
    def is_export(self) -> bool:
        """Whether it runs without Keras."""
        return self.format not in ("keras", "head")

    @property
    def config(self) -> bytes:
        """A `.keras` file's description of its layers, as JSON."""
        return _archived(self.content).get("config.json", b"{}")


def find_saved(source: PathLike) -> Saved:
    """The model in a `.keras` file, a run folder, a preset, an export, or a repository on the Hub."""
    path = _find_file(source)
    try:
        content = b"" if path.is_dir() else path.read_bytes()
        format: Any = "head" if is_preset(source) and path.suffix == ".npz" else _format(path, content)
        record = upgraded("model", _record(path, format, content), str(path))
        options = {name: record[name] for name in ("resizes", "takes_stored_values") if name in record}
        return Saved(path, format, content, Metadata.from_config(record["metadata"]), **options)
    except KerasRSError:
        raise
    except (OSError, zipfile.BadZipFile, LookupError, ValueError, TypeError):
        raise KerasRSError(f"{path} is not a model, or is damaged. {REMEDY}") from None


def _find_file(source: PathLike) -> Path:
    if is_preset(source):
        path = FOLDER / f"{source}.keras"
        return path if path.exists() else path.with_suffix(".npz")
    if str(source).startswith(HUB):
        return _download(str(source))
    path = Path(source)
    if (path / "model.keras").exists():
        return path / "model.keras"
    if path.is_dir() and not (path / "saved_model.pb").exists():
        raise KerasRSError(
            f"{path} holds no model.keras. {REMEDY} An unfinished run needs training with `resume=True`."
        )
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


def _format(path: Path, content: bytes) -> str:
    """The format that a file's first bytes show."""
    if path.is_dir():
        return "savedmodel"
    if content[4:8] == b"TFL3":
        return "litert"
    return "onnx" if content[:3:2] == b"\x08\x12" else "keras"


def _record(path: Path, format: str, content: bytes) -> dict[str, Any]:
    """What a file says of its model, in the version of its day."""
    if format == "head":
        return json.loads(np.load(io.BytesIO(content), allow_pickle=False)["config"].tobytes())
    if format == "keras":
        config = {} if path.suffix in (".h5", ".hdf5") else json.loads(_archived(content)["config.json"])
        if not str(config.get("registered_name")).endswith(">SceneClassifier"):
            raise KerasRSError(
                f"{path} is a plain Keras model, without class names. Load it with Keras, and save what "
                f"{WRAP} returns. If the network does not take raw pixel values, put a rescaling before it."
            )
        return config["config"]
    if format == "savedmodel":
        if not (path / SAVEDMODEL_RECORD).is_file():
            raise KerasRSError(f"{path} is a SavedModel that does not describe its imagery. Export it again.")
        return json.loads((path / SAVEDMODEL_RECORD).read_bytes())
    if format == "litert":
        entries = {name.removesuffix(".json"): text.decode() for name, text in _archived(content).items()}
    else:
        entries = _onnx_entries(path, content)
    return json.loads(entries[RECORD]) if RECORD in entries else record_from_card(path, entries)


def _archived(content: bytes) -> dict[str, bytes]:
    """The descriptions in the zip archive that a file is, or ends in."""
    if not zipfile.is_zipfile(io.BytesIO(content)):
        return {}
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = {"config.json", f"{RECORD}.json", "labels.txt"} & set(archive.namelist())
        return {name: archive.read(name) for name in names}


def _onnx_entries(path: Path, content: bytes) -> dict[str, str]:
    from onnxruntime import GraphOptimizationLevel

    try:
        session = onnx_session(content, graph_optimization_level=GraphOptimizationLevel.ORT_DISABLE_ALL)
        return session.get_modelmeta().custom_metadata_map
    except Exception as error:  # ONNX Runtime's errors share no base class.
        raise KerasRSError(f"Cannot load {path}: {first_line(error)[:200]}. Export it again.") from error
