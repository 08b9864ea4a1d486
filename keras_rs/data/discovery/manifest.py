"""Reads a CSV of paths and labels, in the forms in which spreadsheets save it."""

import codecs
import csv
import io
import os
import unicodedata
from pathlib import Path

from keras_rs.data.discovery.listing import SPLIT_NAMES, Entry, Listing, composed
from keras_rs.data.tables import unescape_cell
from keras_rs.errors import KerasRSError, warn

MANIFEST_NAME = "manifest.csv"
MANIFEST_SUFFIXES = (".csv", ".tsv", ".txt")
# Each column's names, the preferred one first.
_COLUMNS = {
    "path": ("path", "filepath", "file_path", "image_path", "filename", "file_name", "file", "image"),
    "label": ("label", "class_name", "classname", "class", "category"),
    "split": ("split",),
    "group": ("group",),
}
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    "cp1252",
    "mac_roman",
    "cp850",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "gbk",
    "cp932",
    "cp949",
    "big5",
)
_HEADER_LINES = 30


def read_manifest(path: Path, shown_as: Path) -> Listing:
    """Lists the scenes of a manifest. Relative paths start at its folder."""
    data = path.read_bytes()
    text = _decode_unicode(data, shown_as)
    entries = _parse_code_page(data, path, shown_as) if text is None else _parse(text, path, shown_as)
    return Listing(entries)


def _decode_unicode(data: bytes, shown_as: Path) -> str | None:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) / 8:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[0:200:2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8").replace("\ufeff", "")
    except UnicodeDecodeError as error:
        text = data.decode("utf-8", "replace")
        # A code page's letters seldom pass for UTF-8, so these are UTF-8 with a stray byte.
        if encoding is None and 2 * text.count("\ufffd") <= sum(not letter.isascii() for letter in text):
            line = data.count(b"\n", 0, error.start) + 1
            raise KerasRSError(
                f"{shown_as} is UTF-8, but line {line} is not. Type that line again."
            ) from None
        if encoding is not None:
            raise KerasRSError(f"{shown_as} is not valid {encoding} text. Save it as CSV UTF-8.") from None
        return None


def _parse_code_page(data: bytes, path: Path, shown_as: Path) -> list[Entry]:
    """A code page is not marked, but under the right one the files that it names exist."""
    readings = {}
    for encoding in _CODE_PAGES:
        try:
            readings[encoding] = _parse(data.decode(encoding), path, shown_as)
        except UnicodeDecodeError:
            continue
    found = {
        encoding: sum(entry.file.exists() for entry in entries) for encoding, entries in readings.items()
    }
    best = max(found, key=lambda encoding: found[encoding])
    labels = {
        encoding: {entry.label for entry in readings[encoding]}
        for encoding in found
        if found[encoding] == found[best]
    }
    doubtful = labels[best] - set.intersection(*labels.values())
    if doubtful:
        warn(
            f"{shown_as} is not Unicode. It is read as {best}, which gives the label {min(doubtful)!r}; "
            "if that is wrong, save it as CSV UTF-8."
        )
    return readings[best]


def _parse(text: str, path: Path, shown_as: Path) -> list[Entry]:
    lines = io.StringIO(text.rstrip("\x1a\0"), newline="").readlines()
    start, delimiter, header = _find_header(lines, shown_as)
    columns = _columns(header)
    entries: dict[Path, Entry] = {}
    rows = csv.reader(lines[start + 1 :], delimiter=delimiter, skipinitialspace=True)
    try:
        for row in rows:
            where = f"{shown_as}, line {start + 1 + rows.line_num}"
            cells = [cell.strip() for cell in row]
            if not any(cells) or cells == header or (cells[0].startswith("#") and not any(cells[1:])):
                continue
            if any(cells[len(header) :]):
                raise KerasRSError(
                    f"{where} has more cells than the header. Quote text that holds {delimiter!r}."
                )
            values = {
                name: unescape_cell(cells[at]) if at < len(cells) else "" for name, at in columns.items()
            }
            entry = _entry(values, path, shown_as, where)
            if entries.setdefault(entry.file, entry) != entry:
                raise KerasRSError(
                    f"{where} lists {entry.name} again, with other values. Keep one of the rows."
                )
    except csv.Error as error:
        raise KerasRSError(f"{shown_as} is not valid CSV ({error}). Check its quotation marks.") from None
    if not entries:
        raise KerasRSError(f"{shown_as} has a header but no scenes. Add a row for each image.")
    return list(entries.values())


def _columns(header: list[str]) -> dict[str, int]:
    names = ["_".join(cell.casefold().lstrip("# ").split()) for cell in header]
    found = {
        column: [names.index(alias) for alias in aliases if alias in names]
        for column, aliases in _COLUMNS.items()
    }
    return {column: places[0] for column, places in found.items() if places}


def _find_header(lines: list[str], shown_as: Path) -> tuple[int, str, list[str]]:
    for number, line in enumerate(lines[:_HEADER_LINES]):
        for delimiter in ",;\t|":
            try:
                header = [
                    cell.strip()
                    for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
                ]
            except csv.Error:
                continue
            columns = _columns(header)
            if {"path", "label"} <= columns.keys():
                names = [cell.casefold() for cell in header]
                for at in columns.values():
                    if names.count(names[at]) > 1:
                        raise KerasRSError(f"{shown_as} has two columns named {header[at]!r}. Keep one.")
                return number, delimiter, header
    raise KerasRSError(f"{shown_as} has no header with the columns path and label. Add that row at the top.")


def _entry(values: dict[str, str], manifest: Path, shown_as: Path, where: str) -> Entry:
    for column in ("path", "label"):
        if not values[column]:
            raise KerasRSError(f"{where} has no {column}. Fill it in, or delete the row.")
        if any(mark in values[column] for mark in "\r\n\0"):
            raise KerasRSError(
                f"{where} has a line break or a null in its {column}. Check its quotation marks."
            )
    split = values.get("split", "")
    if split and split.casefold() not in SPLIT_NAMES:
        raise KerasRSError(f"{where} has the split {split!r}. Use train, validation or test.")
    relative = values["path"].replace("\\", "/")
    places = [(manifest.parent / form, shown_as.parent / form) for form in _spellings(relative)]
    places.append((Path(relative), Path(relative)))  # A run's split.csv counts from the working folder.
    file, name = next((place for place in places if os.path.exists(place[0])), places[0])
    label, group = composed(values["label"]), composed(values.get("group", ""))
    return Entry(file, str(name), label, SPLIT_NAMES.get(split.casefold()), group or None)


def _spellings(text: str) -> list[str]:
    return [text, composed(text), unicodedata.normalize("NFD", text)]
