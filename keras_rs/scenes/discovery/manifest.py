"""Reads a manifest, a table of scenes with their labels, and finds the files that it names."""

import functools
import itertools
import operator
import os
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path, PurePath, PurePosixPath
from typing import TYPE_CHECKING
from urllib.parse import unquote

from keras_rs.errors import KerasRSError, first_few, note
from keras_rs.raster.band_files import is_band_folder
from keras_rs.raster.sources import IMAGE_SUFFIXES, is_image
from keras_rs.scenes.class_names import join_classes, split_classes
from keras_rs.scenes.discovery.columns import (
    LABEL_NAMES,
    group_column,
    has_labels,
    read_groups,
    read_labels,
    read_splits,
    without_bookkeeping,
)
from keras_rs.scenes.discovery.listing import Entry, Listing, composed, is_junk, printable
from keras_rs.tables import Table, column_key, first_words, read_table, table_of_records

if TYPE_CHECKING:
    import pandas as pd

MANIFEST_NAME = "manifest.csv"
MANIFEST_SUFFIXES = (".csv", ".tsv", ".txt", ".jsonl")
# The preferred name first.
_PATH_NAMES = (
    *("path", "filepath", "imagepath", "filename", "file", "image", "imgpath", "imagefile", "imagename"),
    *("imgname", "img", "imageid", "imgid", "imagelabel", "scene", "sceneid", "name", "id"),
)
_SAMPLE_ROWS = 20
Index = dict[str, list[Path]]
# Label Studio serves local files by a query, and puts eight random digits before an upload's name.
_SERVED = re.compile(r".*/data/local-files/\?d=(.*)")
_UPLOAD = re.compile(r".*/upload/(?:\d+/)?[0-9a-f]{8}-([^/]+)")
# Those, a drive, an address or a network share.
_FOREIGN = re.compile(rf'{_SERVED.pattern}|{_UPLOAD.pattern}|"?(?:[A-Za-z][A-Za-z0-9]*:[/\\]|\\\\)')


class FileFinder:
    """Looks for files from `root`: the manifest's folder, or the folder given for its images.

    A relative path may also start at the folder `beside`.
    """

    def __init__(self, root: Path, beside: Path | None = None) -> None:
        self.root = root
        self._beside = beside
        self._folders: dict[Path, Index] = {}

    def as_listed(self, text: str) -> Path | None:
        """The file at this path, give or take its suffix, the case of its name and its accents."""
        if not text or "\0" in text:
            return None
        path = _bare(text)
        spellings = dict.fromkeys([path, composed(path), unicodedata.normalize("NFD", path), text])
        folders = filter(None, (self._beside, self.root))
        candidates = [folder / spelling for folder in folders for spelling in spellings]
        candidates.append(Path(path))  # A run's split.csv counts from the working folder.
        if found := next(filter(os.path.exists, candidates), None):
            return found
        folder = candidates[0].parent
        if folder not in self._folders:
            self._folders[folder] = _by_name(folder.iterdir() if os.path.isdir(folder) else ())
        return _only(text, self._folders[folder].get(_fold(candidates[0].name), []))

    def by_name(self, texts: Iterable[str]) -> dict[str, Path]:
        """The files below `root` whose paths end as these do. No file is given to two paths."""
        matches = {text: match for text in set(texts) if (match := self._best_match(text))}
        claims = Counter(matches.values())
        best = {file: length for length, file in sorted(claims)}
        return {
            text: file
            for text, (length, file) in matches.items()
            if length == best[file] and claims[length, file] == 1
        }

    def locate(self, texts: Sequence[str], search: bool) -> tuple[dict[str, Path], dict[str, Path]]:
        """The files that lie where they are listed, and those found elsewhere.

        Among files that are in their places, one that is not is missing: a namesake must not stand in.
        So the search needs `search`, a path from another machine, or a list with no file in its place.
        """
        listed = {text: file for text in texts if (file := self.as_listed(text))}
        seeks_all = search or not listed
        lost = [text for text in texts if text not in listed and (seeks_all or _FOREIGN.match(text))]
        taken = set(listed.values())
        return listed, {text: file for text, file in self.by_name(lost).items() if file not in taken}

    @functools.cached_property
    def _tree(self) -> Index:
        files, band_folders, seen = [], [], set()
        for folder, children, names in os.walk(self.root, followlinks=True):
            real = os.path.realpath(folder)
            children[:] = [] if real in seen else sorted(name for name in children if not is_junk(name))
            found = [] if real in seen else [Path(folder, name) for name in names]
            files += found
            seen.add(real)
            if is_band_folder(file for file in found if file.suffix.lower() in IMAGE_SUFFIXES):
                band_folders.append(Path(folder))
        index = _by_name(files)
        for path in band_folders:
            index[_fold(path.name)].append(path)
        return index

    @functools.cached_property
    def _as_uploaded(self) -> Index:
        """The files by the names that an upload gives them, without spaces and punctuation."""
        index: Index = defaultdict(list)
        for name, files in self._tree.items():
            index[re.sub(r"[^-\w.]", "", name.replace(" ", "_"))] += files
        return index

    def _best_match(self, text: str) -> tuple[int, Path] | None:
        """The file that shares the most folders with the end of this path, and how many."""
        path = PurePosixPath(_fold(_bare(text)))
        folders = path.parts[-2::-1]

        def shared(file: Path) -> int:
            same = map(operator.eq, folders, map(_fold, file.parts[-2::-1]))
            return sum(itertools.takewhile(bool, same))

        files = self._tree.get(path.name, [])
        if not files and (upload := _UPLOAD.fullmatch(str(path))):
            files = self._as_uploaded.get(upload[1], [])
        if not (path.is_absolute() or _FOREIGN.match(text)):  # forest/a.tif is never river/a.tif.
            depths = {file: len(file.relative_to(self.root).parts) - 1 for file in files}
            files = [file for file in files if shared(file) >= min(len(folders), depths[file])]
        length = max(map(shared, files), default=0)
        file = _only(text, [file for file in files if shared(file) == length])
        return None if file is None else (length, file)


def read_manifest(
    path: Path,
    shown_as: Path,
    *,
    labelled: bool = True,
    multi_label: bool = False,
    images: Path | None = None,
    encoding: str | None = None,
) -> Listing:
    """Lists the scenes of a manifest. Relative paths start at `images`, else at its folder."""
    table = read_table(path, _is_header, shown_as=shown_as, encoding=encoding)
    listing = list_scenes(table, FileFinder(images or path.parent), labelled, multi_label, images is not None)
    return listing if images else listing.shown_below(path.parent, shown_as.parent)


def listing_of_frame(
    frame: "pd.DataFrame", *, labelled: bool = True, multi_label: bool = False, images: Path | None = None
) -> Listing:
    """Lists the scenes of a DataFrame with a manifest's columns. Relative paths start at `images`."""
    frame = frame.reset_index(drop=frame.index.name is None)
    records = frame.astype(object).where(frame.notna(), None).to_dict("records")
    table = table_of_records(records, Path("The DataFrame"))
    listing = list_scenes(table, FileFinder(images or Path()), labelled, multi_label, images is not None)
    return listing.with_one_spelling(multi_label) if labelled else listing


def read_label_table(path: Path, shown_as: Path, encoding: str | None) -> Table | None:
    """The table in a file, if it names images and labels them, as another kind of table would not."""
    words = first_words(path)
    if words.isdisjoint(_PATH_NAMES):
        return None
    try:
        table = read_table(path, _is_header, shown_as=shown_as, encoding=encoding)
    except KerasRSError:
        if words.isdisjoint(LABEL_NAMES):
            return None
        raise
    return table if has_labels(table) else None


def list_scenes(table: Table, finder: FileFinder, labelled: bool, multi_label: bool, search: bool) -> Listing:
    """The scenes in a table. With `search`, files are sought by name if they are not where it lists them."""
    table = without_bookkeeping(table)
    path_index = _path_column(table, finder)
    paths = table.column(path_index)
    files = _files(table, paths, finder, search)
    if not labelled:
        return Listing([Entry(file, printable(str(file))) for file in dict.fromkeys(files)])
    group_index = group_column(table)
    free = [index for index in range(len(table.header)) if index not in (path_index, group_index)]
    split_index, splits = read_splits(table, free)
    labels, empty_classes = read_labels(table, [at for at in free if at != split_index], paths, multi_label)
    groups = read_groups(table, group_index)
    entries: dict[Path, Entry] = {}
    for row, file in enumerate(files):
        entry = Entry(file, printable(str(file)), labels[row], splits[row], groups[row])
        entries[file] = _combined(entries.get(file, entry), entry, multi_label, table.where(row))
    return Listing(list(entries.values()), empty_classes=empty_classes)


def read_answers(path: Path, scenes: Path | None, encoding: str | None = None) -> dict[Path, str]:
    """Each file's label in a table that may have gaps. Files that have moved are sought below `scenes`."""
    finder = FileFinder(path.parent)
    table = without_bookkeeping(read_table(path, _is_header, encoding=encoding))
    if scenes is not None and scenes.is_dir():
        finder = FileFinder(scenes, beside=path.parent)
    path_index = _path_column(table, finder)
    if (label_index := table.find(*LABEL_NAMES)) is not None:
        table = table.with_rows([row for row, cells in enumerate(table.rows) if cells[label_index]])
    if not table.rows:
        raise KerasRSError(f"{path} has no label yet. Fill some in, or leave out `labels`.")
    paths = table.column(path_index)
    free = [index for index in range(len(table.header)) if index != path_index]
    labels = read_labels(table, free, paths, multi_label=False)[0]
    return dict(zip(_files(table, paths, finder, search=False), labels, strict=True))


def training_files(split_file: Path) -> set[Path]:
    """The resolved paths of the scenes that a run's `split.csv` does not list for testing."""
    finder = FileFinder(split_file.parent)
    table = read_table(split_file, _is_header)
    path_index = _path_column(table, finder)
    split_index, splits = read_splits(table, [at for at in range(len(table.header)) if at != path_index])
    if split_index is None:
        raise KerasRSError(f"{split_file} has no column named split.")
    texts = [text for text, split in zip(table.column(path_index), splits, strict=True) if split != "test"]
    return {(finder.as_listed(text) or Path(text)).resolve() for text in texts}


def _is_header(keys: list[str]) -> bool:
    return any(key in _PATH_NAMES for key in keys) and any(key in LABEL_NAMES for key in keys)


def names_any(table: Table, images: Iterable[Path]) -> bool:
    """Whether a table has the name of one of these images in some cell."""
    index = _by_name(images)
    columns = [table.column(at) for name in _PATH_NAMES if (at := table.find(name)) is not None]
    return any(_fold(PurePosixPath(_bare(cell)).name) in index for column in columns for cell in column)


def _path_column(table: Table, finder: FileFinder) -> int:
    """The column of images: the first with a usual name that lists some, else any that does."""
    named = list(dict.fromkeys(index for name in _PATH_NAMES if (index := table.find(name)) is not None))
    if named and not table.rows:
        raise KerasRSError(f"{table.source} has a header but no scenes. Add a row for each image.")
    others = [index for index in range(len(table.header)) if index not in named]
    # A row's number may happen to be the name of another image.
    if images := [index for index in named + others if _names_images(table.column(index))]:
        numbers = {index for index in named + others if all(map(str.isdecimal, table.column(index)))}
        others = [index for index in others if index not in numbers]
        if named and numbers.issuperset(named):
            others = [index for index in others if index not in images]
            named = images
        named = [index for index in named if index not in numbers]
    if len(named) == 1 and column_key(table.header[named[0]]) not in ("name", "id"):
        return named[0]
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
        "and pass `images` if the images lie elsewhere."
    )


def _names_images(cells: Sequence[str]) -> bool:
    """Whether most cells name an image of their own, and not one that many scenes were cut from."""
    names = {cell for cell in cells if PurePath(cell).suffix.lower() in IMAGE_SUFFIXES}
    return 2 * len(names) > len(cells)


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
            "Name their folder with `images`."
        )
    if elsewhere and not search:
        text = min(elsewhere)
        note(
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
        raise KerasRSError(f"{again}, or pass `multi_label=True` to give it both labels.")
    return replace(entry, label=join_classes(split_classes(earlier.label) + split_classes(entry.label)))


def _by_name(files: Iterable[Path]) -> Index:
    """Images by their name, with and without its suffix."""
    index = defaultdict(list)
    for file in files:
        if not is_junk(file.name) and is_image(file):
            for name in {file.name, file.stem}:
                index[_fold(name)].append(file)
    return index


def _only(text: str, files: Sequence[Path]) -> Path | None:
    if len(files) > 1:
        raise KerasRSError(
            f"The listed image {text!r} could be any of {first_few(sorted(files))}. "
            "Write its folder and suffix, or name the right folder with `images`."
        )
    return files[0] if files else None


def _bare(text: str) -> str:
    """A path with forward slashes, and without the quotation marks of Windows's "Copy as path"."""
    if served := _SERVED.fullmatch(text):
        text = unquote(served[1])
    elif _UPLOAD.fullmatch(text) or text.startswith(("http://", "https://")):
        text = unquote(text)
    return text.strip('"').replace("\\", "/")


def _fold(name: str) -> str:
    return composed(name).casefold()
