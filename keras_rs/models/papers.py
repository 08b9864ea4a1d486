"""What a paper reports: its figures, its tables and its claims, from the family's `experiments.toml`."""

import functools
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

Values = Mapping[str, Any]


class Claim(NamedTuple):
    """A statement about one of a table's rows.

    The row "beats" each of the `others`, "matches" them to within two points, or "converges" in fewer
    epochs. Or it "reaches" its published figure.
    """

    text: str
    row: str
    kind: Literal["beats", "matches", "converges", "reaches"]
    others: Sequence[str] = ()


class Table(NamedTuple):
    """A comparison.

    Attributes:
        rows: By name, the settings that set each row apart. Under "paper" are those that take their place at
            full size, and "model" names another method.
        shortened: What it adds to the paper's shortened settings. Without it, the recipes run as they are.
        repeats: The splits that it takes to see its gaps.
    """

    title: str
    rows: Mapping[str, Values]
    claims: Sequence[Claim]
    shortened: Values | None = None
    repeats: int = 1


class Paper(NamedTuple):
    """A paper's experiments.

    Attributes:
        source: How a table cites it.
        keys: The settings that tell its networks apart.
        figures: Overall accuracies in percent, by data set and by the values of `keys`.
        shortened: The settings that make the recipe `base` short enough for a laptop. "side" stands for the
            `downscale` that brings scenes nearest to it.
        longer: What the recipe `best` changes in those.
        compared: Its figures for other methods, by data set.
    """

    source: str
    train_ratio: float
    keys: Sequence[str]
    figures: Mapping[str, Mapping[str, float]]
    tables: Sequence[Table]
    shortened: Values
    longer: Values
    base: str = "fast"
    compared: Mapping[str, Mapping[str, float]] | None = None


@functools.cache
def papers() -> dict[str, Paper]:
    """Each paper, by the name of its model."""
    by_model = {}
    for path in sorted(Path(__file__).parent.glob("*/experiments.toml")):
        facts = tomllib.loads(path.read_text(encoding="utf-8"))
        tables = [Table(**x | {"claims": [Claim(*claim) for claim in x["claims"]]}) for x in facts["tables"]]
        facts["tables"] = tables
        by_model[path.parent.name] = Paper(**facts)
    return by_model
