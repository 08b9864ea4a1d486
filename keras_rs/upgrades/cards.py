"""The record that an export of format 1 lacks."""

import html
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from keras_rs.errors import KerasRSError, note


def record_from_card(path: Path, entries: Mapping[str, str]) -> dict[str, Any]:
    """Reads it from the export's class names, its STAC item and its page."""
    item, card = (path.with_name(f"{path.name}.{suffix}") for suffix in ("stac.json", "card.html"))
    if "class_names" in entries:
        names = json.loads(entries["class_names"])
    elif "labels.txt" in entries:
        names = entries["labels.txt"].split("\n")[:-1]
    else:
        raise KerasRSError(f"{path} has no class names. Give a file that `keras-rs export` wrote.")
    if not (item.is_file() and card.is_file()):
        raise KerasRSError(
            f"{path} is an earlier export, which needs {item.name} and {card.name} beside it. "
            "Put them there, or export the model again."
        )
    properties = json.loads(item.read_bytes())["properties"]
    if names != [entry["description"] for entry in properties["mlm:output"][0]["classification:classes"]]:
        raise KerasRSError(f"{item} describes another model than {path.name}. Export the model again.")
    page = html.unescape(card.read_text(encoding="utf-8"))
    ranges = re.findall(r"</th><td>(\S+?)</td><td>\S+?</td><td>(\S+?)</td></tr>", page)
    low, high = zip(*((float(low), float(high)) for low, high in ranges), strict=True)
    [(scale, offset)] = re.findall(r"stored values by (\S+) and add (\S+), as in", page) or [(1, 0)]
    for picked in re.findall(r"Take the bands ([\d, ]+) of such", page):
        # The card does not say of how many bands, so the choice cannot be made for the user.
        note(
            f"{path.name} was trained with `bands={picked.replace(' ', '')}`. Pass that for files like those."
        )
    imagery = {
        "band_names": [band["name"] for band in properties["bands"]],
        "tile_size": properties["keras_rs:tile_size"],
        "dtype": re.findall(r" px of (\w+)", page)[0],
        "mean": [band["statistics"]["mean"] for band in properties["bands"]],
        "std": [band["statistics"]["stddev"] for band in properties["bands"]],
        "low": low,
        "high": high,
        "ground_resolution": properties.get("gsd"),
        "scale": float(scale),
        "offset": float(offset),
    }
    metadata = {
        "architecture": properties["mlm:architecture"],
        "class_names": names,
        "imagery": imagery,
        "recipe": properties["mlm:hyperparameters"],
        "seed": 0,
        "library_version": "0.1.0",
    }
    return {"format_version": 1, "metadata": metadata, "resizes": True}
