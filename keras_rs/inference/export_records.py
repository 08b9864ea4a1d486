"""What an ONNX or LiteRT export says about its model."""

import json
import zipfile
from pathlib import Path
from typing import Literal

from keras_rs.classifier.metadata import Metadata
from keras_rs.errors import KerasRSError, first_line
from keras_rs.inference.runtimes.exports import onnx_session
from keras_rs.upgrades import record_from_card, upgraded

# The record's key in an ONNX file's metadata, and its stem in the archive at the end of a LiteRT file.
RECORD = "keras_rs"
ExportFormat = Literal["onnx", "litert"]


def export_format(path: Path) -> ExportFormat | None:
    """The format that a file's first bytes show, if it is an export."""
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
    if format == "litert":
        if not zipfile.is_zipfile(path):
            return {}
        with zipfile.ZipFile(path) as archive:
            names = {f"{RECORD}.json", "labels.txt"} & set(archive.namelist())
            return {name.removesuffix(".json"): archive.read(name).decode() for name in names}
    try:
        return onnx_session(path.read_bytes(), optimise=False).get_modelmeta().custom_metadata_map
    except KerasRSError:
        raise
    except Exception as error:  # ONNX Runtime's errors share no base class.
        raise KerasRSError(f"Cannot load {path}: {first_line(error)[:200]}. Export it again.") from error
