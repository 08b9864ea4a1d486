"""How earlier releases described imagery."""

from collections.abc import Callable
from pathlib import PureWindowsPath
from typing import Any

Stored = dict[str, Any]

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


def _model_to_4(config: Stored) -> None:
    imagery = config["metadata"]["imagery"]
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


# What is stored, the format that a step leads to, and the step.
STEPS: list[tuple[str, int, Callable[[Stored], None]]] = [("model", 4, _model_to_4)]
