"""What earlier releases stored in runs and checkpoints."""

from collections.abc import Callable, Mapping
from typing import Any

Stored = dict[str, Any]


def _run_to_3(identity: Stored) -> None:
    identity["teacher"] = None
    identity["settings"] = ["start"]  # Of the others, it is not known which the user named.


def _run_to_4(identity: Stored) -> None:
    identity["links_exactly"] = True  # Its split knew equal pixels and groups, but no copies or footprints.


# What is stored, the format that a step leads to, and the step.
STEPS: list[tuple[str, int, Callable[[Stored], None]]] = [
    ("run", 3, _run_to_3),
    ("run", 4, _run_to_4),
    ("map run", 4, _run_to_4),
]


def class_order(identity: Mapping[str, Any], names: list[str], has_text_labels: bool) -> list[str]:
    """Today's class names in the order that a run began with. Format 1 sorted text as 1, 10, 2."""
    return sorted(names) if has_text_labels and "classes" not in identity else names
