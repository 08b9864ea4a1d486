"""CSV files that are harmless in a spreadsheet."""

from pathlib import Path
from typing import IO, TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

# An apostrophe is escaped too, so that taking one off again is never wrong.
_ACTIVE = ("=", "+", "-", "@", "\t", "\r", "'")


def escape_cell(text: str) -> str:
    """Puts an apostrophe before text that a spreadsheet would run as a formula."""
    return "'" + text if text.startswith(_ACTIVE) else text


def unescape_cell(text: str) -> str:
    """The inverse of `escape_cell`."""
    return text[1:] if text.startswith("'") and text[1:].startswith(_ACTIVE) else text


def write_csv(table: "pd.DataFrame", target: Path | IO[str], header: bool = True) -> None:
    """Writes a table as UTF-8, with its text escaped."""
    table = table.rename(columns=escape_cell)
    for column in table.select_dtypes(exclude=["number", "bool"]):
        table[column] = table[column].map(lambda cell: escape_cell(cell) if isinstance(cell, str) else cell)
    table.to_csv(target, index=False, header=header, lineterminator="\n", encoding="utf-8")
