"""What earlier releases stored for maps."""

import json
from collections.abc import Callable
from typing import Any

Stored = dict[str, Any]


def upgraded_tags(tags: dict[str, str]) -> dict[str, str]:
    """A map's tags in today's format. Up to format 3, one tag held the way to its imagery."""
    if "SOURCE_RASTER" in tags:
        return {"IMAGERY": json.dumps([{"path": tags["SOURCE_RASTER"]}])} | tags
    return tags


# What is stored, the format that a step leads to, and the step.
STEPS: list[tuple[str, int, Callable[[Stored], None]]] = []
