"""What an ONNX or LiteRT export says about its model."""

import html
import json
import re
import zipfile
from pathlib import Path
from typing import Any, Literal

from keras_rs.classifier.metadata import Metadata, check_format
from keras_rs.data.raster.imagery import Imagery
from keras_rs.errors import KerasRSError, first_line, warn
from keras_rs.inference.runtimes.exports import onnx_session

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
    if RECORD not in entries:
        return _from_card(path, entries), True
    record = json.loads(entries[RECORD])
    check_format(record["format_version"], str(path))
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


def _from_card(path: Path, entries: dict[str, str]) -> Metadata:
    """Exports of format 1 hold only names. Their STAC item and their page have the rest between them."""
    item, page = (path.with_name(f"{path.name}.{suffix}") for suffix in ("stac.json", "card.html"))
    if not entries.keys() & {"class_names", "labels.txt"}:
        raise KerasRSError(f"{path} has no class names. Give a file that `keras-rs export` wrote.")
    if not (item.is_file() and page.is_file()):
        raise KerasRSError(
            f"{path} is an earlier export, which needs {item.name} and {page.name} beside it. "
            "Put them there, or export the model again."
        )
    properties = json.loads(item.read_bytes())["properties"]
    names = [entry["description"] for entry in properties["mlm:output"][0]["classification:classes"]]
    listed = (
        json.loads(entries["class_names"])
        if "class_names" in entries
        else entries["labels.txt"].split("\n")[:-1]
    )
    if names != listed:
        raise KerasRSError(f"{item} describes another model than {path.name}. Export the model again.")
    imagery = _imagery(path, properties, html.unescape(page.read_text(encoding="utf-8")))
    return Metadata(
        properties["mlm:architecture"], tuple(names), imagery, properties["mlm:hyperparameters"], 0, "0.1.0"
    )


def _imagery(path: Path, properties: dict[str, Any], page: str) -> Imagery:
    bands = properties["bands"]
    ranges = re.findall(r"</th><td>(\S+?)</td><td>\S+?</td><td>(\S+?)</td></tr>", page)
    low, high = zip(*((float(low), float(high)) for low, high in ranges), strict=True)
    [(scale, offset)] = re.findall(r"stored values by (\S+) and add (\S+), as in", page) or [(1, 0)]
    for picked in re.findall(r"Take the bands ([\d, ]+) of such", page):
        # The card does not say of how many bands, so the choice cannot be made for the user.
        warn(f"{path} was trained with --bands {picked.replace(' ', '')}. Pass that for files like those.")
    return Imagery(
        band_names=tuple(band["name"] for band in bands),
        tile_size=tuple(properties["keras_rs:tile_size"]),
        dtype=re.findall(r" px of (\w+)", page)[0],
        mean=tuple(band["statistics"]["mean"] for band in bands),
        std=tuple(band["statistics"]["stddev"] for band in bands),
        low=low,
        high=high,
        ground_resolution=properties.get("gsd"),
        scale=float(scale),
        offset=float(offset),
    )
