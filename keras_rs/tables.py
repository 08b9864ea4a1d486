"""Reads CSV files as spreadsheets save them, and writes ones that are harmless in a spreadsheet."""

import csv
import io
import json
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import chardet

from keras_rs.errors import KerasRSError, note

if TYPE_CHECKING:
    import pandas as pd

# What spreadsheets and archivers write. Among all encodings, a short text often gets an exotic one.
_ENCODINGS = (
    *("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *("cp1252", "mac_roman", "cp850", "cp1250", "cp1251", "cp866", "cp1253", "cp1254"),
    *("gb18030", "cp932", "cp949", "big5"),
)
_DELIMITERS = ",;\t|"
_HEADER_LINES = 30
# A spreadsheet may start a cell after any delimiter or line break, whichever we wrote.
_CELL_START = rf"(?:^|(?<=[{_DELIMITERS}\r\n]))"
_FORMULA = "[\\s\"']*[-=+@\uff0d\uff1d\uff0b\uff20]"
# An apostrophe is escaped too, so that taking one off again is never wrong.
NEEDS_ESCAPE = re.compile(rf"^(?=[\t\r'])|{_CELL_START}(?={_FORMULA})")
_ESCAPE = re.compile(rf"^'(?=[\t\r'])|{_CELL_START}'(?={_FORMULA})")

IsHeader = Callable[[list[str]], bool]


def escape_cell(text: str) -> str:
    """Puts an apostrophe before text that a spreadsheet would run as a formula."""
    return NEEDS_ESCAPE.sub("'", text)


def unescape_cell(text: str) -> str:
    """The inverse of `escape_cell`."""
    return _ESCAPE.sub("", text) if "'" in text else text


def write_csv(table: "pd.DataFrame", target: Path | IO[str], header: bool = True) -> None:
    """Writes a table as UTF-8, with its text escaped."""
    table = table.rename(columns=escape_cell)
    has_return = header and any("\r" in name for name in table)
    for column in table.select_dtypes(exclude=["number", "bool"]):
        table[column] = table[column].map(lambda cell: escape_cell(cell) if isinstance(cell, str) else cell)
        has_return |= any(isinstance(cell, str) and "\r" in cell for cell in table[column])
    # The csv module quotes only the line break that it writes itself.
    quoting = csv.QUOTE_ALL if has_return else csv.QUOTE_MINIMAL
    table.to_csv(target, index=False, header=header, lineterminator="\n", encoding="utf-8", quoting=quoting)


def column_key(name: str) -> str:
    """The same for "File Name", "file_name" and "# filename"."""
    return re.sub(r"[\W_]", "", name.casefold())


@dataclass(frozen=True)
class Table:
    """A table of text. Each row is as long as the header, and `lines` has its number in the file."""

    source: Path
    header: list[str]
    rows: list[list[str]]
    lines: list[int]

    def find(self, *names: str) -> int | None:
        """The index of the first of `names` that the header has, by `column_key`."""
        keys = [column_key(cell) for cell in self.header]
        index = next((keys.index(key) for key in map(column_key, names) if key in keys), None)
        headings = [cell.casefold() for cell in self.header]
        if index is not None and headings.count(headings[index]) > 1:
            raise KerasRSError(f"{self.source} has two columns named {self.header[index]!r}. Keep one.")
        return index

    def column(self, index: int) -> list[str]:
        """The cells of one column."""
        return [row[index] for row in self.rows]

    def with_rows(self, rows: Sequence[int]) -> "Table":
        """The table with only these rows."""
        return replace(self, rows=[self.rows[row] for row in rows], lines=[self.lines[row] for row in rows])

    def where(self, row: int) -> str:
        """A row's file and line, for a message."""
        return f"{self.source}, line {self.lines[row]}"


def read_table(
    path: Path, is_header: IsHeader, *, shown_as: Path | None = None, encoding: str | None = None
) -> Table:
    """Reads a CSV file without its titles, comments and empty rows, or a file of JSON lines.

    Args:
        path: The file.
        is_header: Says whether a row, given as the `column_key` of each cell, is the header. If none
            is, the first full row is taken, so check with `Table.find`.
        shown_as: The file's name in messages.
        encoding: The encoding. By default it is detected.
    """
    source = shown_as or path
    try:
        data = path.read_bytes()
    except OSError as error:
        raise KerasRSError(f"Cannot read {source}: {error.strerror}. Check the path.") from None
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise KerasRSError(f"{source} is a workbook, not text. Save it as CSV UTF-8.")
    text = decode(data.rstrip(b"\x1a"), source, encoding)
    if path.suffix.lower() == ".jsonl":
        return _parse_json_lines(text, source)
    return _parse(text, is_header, source)


def decode(data: bytes, source: object, encoding: str | None = None) -> str:
    """The text of a file that messages call `source`. A note names any detected encoding but Unicode."""
    name = encoding or _detect(data)
    try:
        text = data.decode(name).replace("\ufeff", "")
    except LookupError:
        raise KerasRSError(f"There is no encoding {name!r}. Use a name such as cp1252.") from None
    except UnicodeDecodeError:
        raise KerasRSError(f"{source} is not {name} text. Save it as UTF-8, or pass `encoding`.") from None
    if encoding is None and not name.startswith("utf") and (word := re.search(r"\w*[^\0-\x7f]\w*", text)):
        note(f"{source} is read as {name}, which gives {word[0]!r}. If that is wrong, pass `encoding`.")
    return text


def _detect(data: bytes) -> str:
    found = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=_ENCODINGS, compat_names=False)
    return found["encoding"] or "utf-8"


def first_words(path: Path) -> set[str]:
    """The `column_key` of all that may head a column in a file. Only its start is read."""
    with suppress(OSError), path.open("rb") as file:
        start = file.read(2**14)
        lines = start.decode(_detect(start), "replace").splitlines()[:_HEADER_LINES]
        return {column_key(cell) for line in lines for cell in re.split(f"[:{_DELIMITERS}]", line)}
    return set()


def table_of_records(records: Sequence[Mapping[Any, Any]], source: Path) -> Table:
    """A table of rows that are held as dictionaries. A list becomes its items, with | between them."""

    def as_text(value: object) -> str:
        if hasattr(value, "tolist"):
            value = value.tolist()
        if isinstance(value, list | tuple | set):
            return "|".join(map(as_text, value))
        return "" if value is None else str(value).strip()

    keys = list(dict.fromkeys(key for record in records for key in record))
    rows = [[as_text(record.get(key)) for key in keys] for record in records]
    return Table(source, list(map(str, keys)), rows, list(range(1, len(rows) + 1)))


def _parse_json_lines(text: str, source: Path) -> Table:
    lines = {number: line for number, line in enumerate(text.rstrip("\0").split("\n"), 1) if line.strip()}
    records = []
    for number, line in lines.items():
        try:
            records.append({**json.loads(line)})
        except (ValueError, TypeError):
            raise KerasRSError(
                f"{source}, line {number} is no JSON object. Write one on each line."
            ) from None
    return replace(table_of_records(records, source), lines=list(lines))


def _parse(text: str, is_header: IsHeader, source: Path) -> Table:
    lines = io.StringIO(text.rstrip("\x1a\0"), newline="").readlines()
    start, delimiter = _find_header(lines[: 2 * _HEADER_LINES], is_header)
    records = _records(lines[start:], delimiter)
    try:
        table = Table(source, next(records, (0, []))[1], [], [])
        width = len(table.header)
        for line, cells in records:
            if not any(cells) or cells == table.header or (cells[0].startswith("#") and not any(cells[1:])):
                continue
            if any(cells[width:]):
                raise KerasRSError(
                    f"{source}, line {start + line} has more cells than the header. "
                    f"Quote text that holds {delimiter!r}."
                )
            table.rows.append(cells[:width] + [""] * (width - len(cells)))
            table.lines.append(start + line)
    except csv.Error as error:
        raise KerasRSError(f"{source} is not valid CSV ({error}). Check its quotation marks.") from None
    return table


def _records(lines: Sequence[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's first line, counted from 1, and its cells."""
    reader, line = csv.reader([*lines, "\n", "\n"], delimiter=delimiter, skipinitialspace=True), 1
    for row in reader:
        if line <= len(lines) and reader.line_num > len(lines):
            raise csv.Error("a quotation mark is never closed")
        yield line, [unescape_cell(cell.strip()) for cell in row]
        line = reader.line_num + 1


def _find_header(lines: Sequence[str], is_header: IsHeader) -> tuple[int, str]:
    """The header's index among `lines`, and the delimiter."""
    rows = {delimiter: [_cells(line, delimiter) for line in lines] for delimiter in _DELIMITERS}
    for index in range(min(len(lines), _HEADER_LINES)):
        for delimiter in _DELIMITERS:
            if is_header([column_key(cell) for cell in rows[delimiter][index]]):
                return index, delimiter

    def usual_width(delimiter: str) -> tuple[int, int]:
        """How many rows have the commonest number of cells, and that number."""
        widths = Counter(len(row) for row in rows[delimiter] if sum(map(bool, row)) > 1)
        return max(((count, width) for width, count in widths.items()), default=(0, 1))

    delimiter = max(_DELIMITERS, key=usual_width)
    width = usual_width(delimiter)[1]
    filled = [sum(map(bool, row[1:] or row)) if len(row) == width else 0 for row in rows[delimiter]]
    return filled.index(max(filled)) if filled else 0, delimiter


def _cells(line: str, delimiter: str) -> list[str]:
    with suppress(csv.Error):
        return next(_records([line], delimiter))[1]
    return []
