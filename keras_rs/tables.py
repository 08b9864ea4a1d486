"""Reads CSV files as spreadsheets save them, and writes ones that are harmless in a spreadsheet."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, TYPE_CHECKING

from keras_rs.errors import KerasRSError, warn

if TYPE_CHECKING:
    import pandas as pd

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    *("cp1252", "mac_roman", "cp850", "cp1250", "cp1251", "cp1253", "cp1254"),
    *("gbk", "cp932", "cp949", "big5"),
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
    delimiter: str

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
    path: Path,
    is_header: IsHeader,
    *,
    shown_as: Path | None = None,
    encoding: str | None = None,
    rate: Callable[[Table], float] = lambda table: 0,
) -> Table:
    """Reads a table in any usual encoding and delimiter, without its titles, comments and empty rows.

    Args:
        path: The file.
        is_header: Says whether a row, given as the `column_key` of each cell, is the header. If none
            is, the first full row is taken, so check with `Table.find`.
        shown_as: The file's name in messages.
        encoding: The encoding, if it is known.
        rate: How plausible a reading is. It chooses among the code pages of a file that is not Unicode.
    """
    source = shown_as or path
    try:
        data = path.read_bytes()
    except OSError as error:
        raise KerasRSError(f"Cannot read {source}: {error.strerror}. Check the path.") from None
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise KerasRSError(f"{source} is a workbook, not text. Save it as CSV UTF-8.")
    readings = {}
    faults = []
    for name, text in _decodings(data, source, encoding).items():
        try:
            readings[name] = _parse(text, is_header, source)
        except KerasRSError as error:
            faults.append(error)
    if not readings:
        raise faults[0]
    return _most_plausible(readings, rate) if len(readings) > 1 else readings.popitem()[1]


def has_header(path: Path, is_header: IsHeader) -> bool:
    """Whether a file starts as a table with such a header. Only its start is read."""
    with suppress(OSError, KerasRSError), path.open("rb") as file:
        text = _decodings(file.read(2**14), path, "latin-1").popitem()[1]
        lines = text.splitlines()[:_HEADER_LINES]
        return any(
            is_header([column_key(cell) for cell in _cells(line, delimiter)])
            for line in lines
            for delimiter in _DELIMITERS
        )
    return False


def _decodings(data: bytes, shown_as: Path, encoding: str | None = None) -> dict[str, str]:
    """The text under each encoding that it may have, the likeliest first. Unicode has only one."""
    encoding = _marked_encoding(data) or encoding
    try:
        return {encoding or "utf-8": data.decode(encoding or "utf-8").replace("\ufeff", "")}
    except LookupError:
        raise KerasRSError(f"There is no encoding {encoding!r}. Use a name such as cp1252.") from None
    except UnicodeDecodeError as error:
        if encoding not in (None, "utf-8"):
            raise KerasRSError(f"{shown_as} is not valid {encoding} text. Save it as CSV UTF-8.") from None
        text = data.decode("utf-8", "replace")
        # A code page's letters seldom pass for UTF-8, so these are UTF-8 with a stray byte.
        if encoding or 2 * text.count("\ufffd") <= sum(not letter.isascii() for letter in text):
            line = data.count(b"\n", 0, error.start) + 1
            raise KerasRSError(
                f"{shown_as} is UTF-8, but line {line} is not. Type that line again."
            ) from None
    texts = {}
    for page in _CODE_PAGES:
        with suppress(UnicodeDecodeError):
            texts[page] = data.decode(page)
    return texts


def _marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark gives away, or the zero bytes of UTF-16."""
    head = data[:200]
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if head.startswith(mark)), None)
    if encoding is None and head.count(0) > len(head) / 8:
        return "utf-16-le" if head[1::2].count(0) > head[0::2].count(0) else "utf-16-be"
    return encoding


def _most_plausible(readings: dict[str, Table], rate: Callable[[Table], float]) -> Table:
    ratings = {name: rate(table) for name, table in readings.items()}
    best = max(ratings, key=ratings.__getitem__)
    cells = {
        name: {cell for row in (table.header, *table.rows) for cell in row}
        for name, table in readings.items()
        if ratings[name] == ratings[best]
    }
    if doubtful := cells[best] - set.intersection(*cells.values()):
        warn(
            f"{readings[best].source} is not Unicode. It is read as {best}, which gives "
            f"{min(doubtful)!r}; if that is wrong, save it as CSV UTF-8."
        )
    return readings[best]


def _parse(text: str, is_header: IsHeader, source: Path) -> Table:
    lines = io.StringIO(text.rstrip("\x1a\0"), newline="").readlines()
    start, delimiter = _find_header(lines[: 2 * _HEADER_LINES], is_header)
    records = _records(lines[start:], delimiter)
    try:
        table = Table(source, next(records, (0, []))[1], [], [], delimiter)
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
