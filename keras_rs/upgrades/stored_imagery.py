"""How earlier releases described imagery."""

from collections.abc import Callable
from typing import Any

Stored = dict[str, Any]


# What is stored, the format that a step leads to, and the step.
STEPS: list[tuple[str, int, Callable[[Stored], None]]] = []
