"""Finds the files that a manifest names, also without their suffix or folder, or where they no longer lie."""

import functools
import itertools
import operator
import os
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path, PurePosixPath

from keras_rs.data.discovery.listing import composed, is_junk
from keras_rs.data.raster.band_files import is_band_folder
from keras_rs.data.raster.sources import IMAGE_SUFFIXES, is_image
from keras_rs.errors import KerasRSError, first_few

Index = dict[str, list[Path]]
_FOREIGN = re.compile(r'"?(?:[A-Za-z]+:[/\\]|\\\\)')  # A drive, an address or a network share.


class FileFinder:
    """Looks for files from `root`: the manifest's folder, or the folder given for its images."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._folders: dict[Path, Index] = {}

    def as_listed(self, text: str) -> Path | None:
        """The file at this path, give or take its suffix, the case of its name and its accents."""
        if not text or "\0" in text:
            return None
        path = _bare(text)
        spellings = dict.fromkeys([path, composed(path), unicodedata.normalize("NFD", path), text])
        candidates = [self.root / spelling for spelling in spellings]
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
        lost = [
            text for text in texts if text not in listed and (search or not listed or _FOREIGN.match(text))
        ]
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

    def _best_match(self, text: str) -> tuple[int, Path] | None:
        """The file that shares the most folders with the end of this path, and how many."""
        path = PurePosixPath(_fold(_bare(text)))
        folders = path.parts[-2::-1]

        def shared(file: Path) -> int:
            same = map(operator.eq, folders, map(_fold, file.parts[-2::-1]))
            return sum(itertools.takewhile(bool, same))

        files = self._tree.get(path.name, [])
        if not (path.is_absolute() or _FOREIGN.match(text)):  # forest/a.tif is never river/a.tif.
            depths = {file: len(file.relative_to(self.root).parts) - 1 for file in files}
            files = [file for file in files if shared(file) >= min(len(folders), depths[file])]
        length = max(map(shared, files), default=0)
        file = _only(text, [file for file in files if shared(file) == length])
        return None if file is None else (length, file)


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
            "Write its folder and suffix, or name the right folder with --images."
        )
    return files[0] if files else None


def _bare(text: str) -> str:
    """A path with forward slashes, and without the quotation marks of Windows's "Copy as path"."""
    return text.strip('"').replace("\\", "/")


def _fold(name: str) -> str:
    return composed(name).casefold()
