"""Brings what earlier releases stored up to today's format. No other package knows an earlier one."""

import json
from collections.abc import Mapping
from pathlib import PureWindowsPath
from typing import Any, Literal

from keras_rs.errors import KerasRSError
from keras_rs.upgrades.recipe_fields import added_settings

FORMAT_VERSION = 4
Stored = dict[str, Any]
Kind = Literal["model", "run", "map run"]
# Each field of a band, and the list that held it for all bands.
_LISTS = {
    "name": "band_names",
    "common_name": "band_common_names",
    "sensor": "band_sensors",
    "unit": "band_units",
    "date": "band_dates",
    "source": "band_sources",
    "scale": "band_scales",
    "offset": "band_offsets",
    "number": "source_bands",
    **{name: name for name in ("mean", "std", "low", "high")},
}


def upgraded(kind: Kind, stored: Mapping[str, Any], what: str) -> Stored:
    """A copy of `stored` in today's format. `what` names it, should a later release have written it.

    A "model" is a model's config or an export's record. A "run" is a checkpoint's identity or a `run.json`.
    A "map run" is the identity of an unfinished `train_map`.
    """
    version = int(stored.get("format_version", 1))
    if version > FORMAT_VERSION:
        raise KerasRSError(
            f"{what} has format version {version}, and this keras_rs reads up to {FORMAT_VERSION}. "
            "Upgrade keras_rs."
        )
    today = json.loads(json.dumps(stored)) | {"format_version": FORMAT_VERSION}
    if kind == "model":
        _upgrade_model(today, version)
    elif kind == "run":
        _upgrade_run(today, version)
    if kind != "model" and version < 4:
        today["links_exactly"] = True  # Its split knew equal pixels and groups, but no copies or footprints.
    return today


def _upgrade_model(config: Stored, version: int) -> None:
    metadata = config["metadata"]
    if version < 3 and metadata["architecture"] == "cell_probe":
        metadata["cell_size"] = metadata["recipe"]["stride"]
    if version < 4:
        _gather_bands(metadata["imagery"])
        if "resizes" in config:  # An export's record.
            config["takes_stored_values"] = False
    _add_settings(metadata, metadata["architecture"])


def _upgrade_run(identity: Stored, version: int) -> None:
    if version < 3:
        identity["teacher"] = None
        identity["settings"] = ["start"]  # Of the others, it is not known which the user named.
    _add_settings(identity, identity["model"])


def _add_settings(holder: Stored, model: str) -> None:
    """Completes a recipe. Adding a field makes no new format, so one of today's may lack it too."""
    if holder["recipe"]:  # A wrapped network has none.
        holder["recipe"] = added_settings(model, 1, holder["recipe"]) | holder["recipe"]


def _gather_bands(imagery: Stored) -> None:
    lists = {field: values for field, key in _LISTS.items() if (values := imagery.pop(key, None))}
    # Format 1 read no scale and offset tags, and format 2 no product's metadata.
    imagery["units_from"] = "nothing"
    if "scale" in lists:
        imagery["units_from"] = "products" if "unit" in lists else "tags"
    imagery["bands"] = [dict(zip(lists, values, strict=True)) for values in zip(*lists.values(), strict=True)]
    # The second of two sources of one name was known by its whole path.
    sources = list(dict.fromkeys(lists.get("source", ())))
    for band in imagery["bands"]:
        if band.get("source") and (name := PureWindowsPath(band["source"]).name) != band["source"]:
            band["source"] = f"{name} ({sources.index(band['source'])})"


def class_order(identity: Mapping[str, Any], names: list[str], has_text_labels: bool) -> list[str]:
    """Today's class names in the order that a run began with. Format 1 sorted text as 1, 10, 2."""
    return sorted(names) if has_text_labels and "classes" not in identity else names


def upgraded_tags(tags: dict[str, str]) -> dict[str, str]:
    """A map's tags in today's format. Up to format 3, one tag held the way to its imagery."""
    if "SOURCE_RASTER" in tags:
        return {"IMAGERY": json.dumps([{"path": tags["SOURCE_RASTER"]}])} | tags
    return tags
