"""What a paper reports, as data: its figures, its tables and its claims. Each family has them as `PAPER`."""

import importlib
import importlib.util
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from keras_rs.models.registry import MODELS

Values = Mapping[str, Any]


@dataclass(frozen=True)
class Row:
    """One training of a table.

    Attributes:
        settings: What sets it apart from the other rows.
        at_full_size: What takes the place of those settings in the recipe `paper`.
        model: Another model, or a baseline, in place of the paper's.
    """

    settings: Values = field(default_factory=dict)
    at_full_size: Values | None = None
    model: str | None = None


class Claim(NamedTuple):
    """A statement about one of a table's rows.

    The row "beats" each of the `others`, or "matches" them to within two points, or "converges" in fewer
    epochs. Or it "reaches" its published figure.
    """

    text: str
    row: str
    kind: Literal["beats", "matches", "converges", "reaches"]
    others: Sequence[str] = ()


class Table(NamedTuple):
    """A comparison.

    Attributes:
        shortened: The settings that make the recipe `base` short enough for a laptop. A function among them
            gets the scenes' side. With None, the table compares the recipes as they are.
        repeats: The splits that it takes to see its gaps.
    """

    title: str
    rows: Mapping[str, Row]
    claims: Sequence[Claim]
    shortened: Values | None = None
    base: str = "fast"
    repeats: int = 1


@dataclass(frozen=True)
class Paper:
    """A paper's experiments.

    Attributes:
        source: How a table cites it.
        train_ratio: The share of the scenes that it trains on.
        keys: The settings that tell its networks apart.
        figures: By data set and by the values of `keys`, overall accuracies in percent. Its own comes first.
        longer: What the recipe `best` changes in the shortened settings.
    """

    source: str
    train_ratio: float
    keys: tuple[str, ...]
    figures: Mapping[str, Mapping[tuple[str, ...], float]]
    tables: Sequence[Table] = ()
    longer: Values = field(default_factory=dict)


def rows_of(key: str, *values: Any) -> dict[str, Row]:
    """A row for each value of one setting."""
    return {f"{key}={value}": Row({key: value}) for value in values}


def papers() -> dict[str, Paper]:
    """By the name of its model, the paper of each family that has a module `experiments`."""
    families = [
        f"keras_rs.models.{name}" for name in MODELS if importlib.util.find_spec(f"keras_rs.models.{name}")
    ]
    return {
        family.rpartition(".")[2]: importlib.import_module(f"{family}.experiments").PAPER
        for family in families
        if importlib.util.find_spec(f"{family}.experiments")
    }
