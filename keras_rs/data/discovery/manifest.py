"""Reads a manifest: a table of scenes with their labels, and perhaps a split and groups."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path, PurePath

from keras_rs.data.class_names import join_classes, split_classes
from keras_rs.data.discovery.columns import LABEL_NAMES, group_column, read_groups, read_labels, read_splits
from keras_rs.data.discovery.listing import Entry, Listing, printable
from keras_rs.data.discovery.locating import FileFinder
from keras_rs.data.tables import Table, column_key, has_header, read_table
from keras_rs.errors import KerasRSError, warn

MANIFEST_NAME = "manifest.csv"
MANIFEST_SUFFIXES = (".csv", ".tsv", ".txt")
# The preferred name first.
_PATH_NAMES = (
    *("path", "filepath", "imagepath", "filename", "file", "image", "imgpath", "imagefile", "imagename"),
    *("imgname", "img", "imageid", "imgid", "imagelabel", "scene", "sceneid", "name", "id"),
)
_SAMPLE_ROWS = 20


def read_manifest(
    path: Path,
    shown_as: Path,
    *,
    labelled: bool = True,
    multi_label: bool = False,
    images: Path | None = None,
) -> Listing:
    """Lists the scenes of a manifest. Relative paths start at `images`, else at its folder."""
    finder = FileFinder(images or path.parent)
    table = read_table(path, _is_header, shown_as=shown_as, rate=lambda table: _count_files(table, finder))
    path_index = _path_column(table, finder)
    paths = table.column(path_index)
    files = _files(table, paths, finder, search=images is not None)
    is_archived = images is None and shown_as != path

    def entry_of(file: Path) -> Entry:
        if is_archived and file.is_relative_to(path.parent):
            return Entry(file, printable(str(shown_as.parent / file.relative_to(path.parent))))
        return Entry(file, printable(str(file)))

    if not labelled:
        return Listing([entry_of(file) for file in dict.fromkeys(files)])
    group_index = group_column(table)
    free = [index for index in range(len(table.header)) if index not in (path_index, group_index)]
    split_index, splits = read_splits(table, free)
    labels, empty_classes = read_labels(table, [at for at in free if at != split_index], paths, multi_label)
    groups = read_groups(table, group_index)
    entries: dict[Path, Entry] = {}
    for row, file in enumerate(files):
        entry = replace(entry_of(file), label=labels[row], split=splits[row], group=groups[row])
        entries[file] = _combined(entries.get(file, entry), entry, multi_label, table.where(row))
    return Listing(list(entries.values()), empty_classes=empty_classes)


def training_files(split_file: Path) -> set[Path]:
    """The resolved paths of the training scenes in a run's `split.csv`, however it was saved since."""
    finder = FileFinder(split_file.parent)
    table = read_table(split_file, _is_header, rate=lambda table: _count_files(table, finder))
    path_index = _path_column(table, finder)
    split_index, splits = read_splits(table, [at for at in range(len(table.header)) if at != path_index])
    if split_index is None:
        raise KerasRSError(f"{split_file} has no column named split.")
    texts = [text for text, split in zip(table.column(path_index), splits, strict=True) if split == "train"]
    return {(finder.as_listed(text) or Path(text)).resolve() for text in texts}


def has_manifest_header(path: Path) -> bool:
    """Whether a file's header names a path and a label, as that of another kind of table would not."""
    return has_header(path, _is_header)


def _is_header(keys: list[str]) -> bool:
    return any(key in _PATH_NAMES for key in keys) and any(key in LABEL_NAMES for key in keys)


def _count_files(table: Table, finder: FileFinder) -> int:
    """Under the right code page, the files that a manifest names exist."""
    cells = {cell for row in table.rows for cell in row if not cell.isascii()}
    return sum(finder.as_listed(cell) is not None for cell in cells)


def _path_column(table: Table, finder: FileFinder) -> int:
    """The column of images: the first with a usual name that lists some, else any that does."""
    named = list(dict.fromkeys(index for name in _PATH_NAMES if (index := table.find(name)) is not None))
    if named and not table.rows:
        raise KerasRSError(f"{table.source} has a header but no scenes. Add a row for each image.")
    if len(named) == 1 and column_key(table.header[named[0]]) not in ("name", "id"):
        return named[0]
    others = [index for index in range(len(table.header)) if index not in named]
    step = 1 + len(table.rows) // _SAMPLE_ROWS
    for search in (False, True):
        for index in named + others:
            cells = table.column(index)[::step]
            files = finder.by_name(cells).values() if search else map(finder.as_listed, cells)
            if not any(file and (index in named or file.is_file()) for file in files):
                continue
            name = table.header[index]
            if index in named or not any(finder.locate([name], search)):  # Else it is a scene's row.
                return index
    if named:
        return named[0]
    raise KerasRSError(
        f"{table.source} has no header with the columns path and label. Add that row at the top, "
        "and pass --images if the images lie elsewhere."
    )


def _files(table: Table, paths: Sequence[str], finder: FileFinder, search: bool) -> list[Path]:
    listed, elsewhere = finder.locate(paths, search)
    found = listed | elsewhere
    for row, text in enumerate(paths):
        if not text:
            raise KerasRSError(f"{table.where(row)} has no path. Fill it in, or delete the row.")
        if text not in found and re.search("[\r\n\0]", text):
            raise KerasRSError(
                f"{table.where(row)} has a line break or a null in its path. Check its quotation marks."
            )
    if not found and not search and not any(PurePath(text).suffix for text in paths):
        raise KerasRSError(
            f"There is no image named {paths[0]!r} below {finder.root}, nor any other in {table.source}. "
            "Name their folder with --images."
        )
    if elsewhere and not search:
        text = min(elsewhere)
        warn(
            f"{len(elsewhere)} image(s) are not where {table.source} lists them, and were found by name, "
            f"such as {text} at {elsewhere[text]}."
        )
    return [found.get(text) or finder.root / text.replace("\\", "/") for text in paths]


def _combined(earlier: Entry, entry: Entry, multi_label: bool, where: str) -> Entry:
    """One entry for an image that has two rows. With several labels a scene, each row may bring one."""
    if earlier == entry:
        return entry
    again = f"{where} lists {entry.name} again, with other values. Keep one of the rows"
    if replace(earlier, label=entry.label) != entry:
        raise KerasRSError(f"{again}.")
    if not multi_label:
        raise KerasRSError(f"{again}, or pass --multi-label (multi_label=True) to give it both labels.")
    return replace(entry, label=join_classes(split_classes(earlier.label) + split_classes(entry.label)))
