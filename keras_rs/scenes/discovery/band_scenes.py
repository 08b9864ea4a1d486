"""Recognises scenes that are stored as one file per band."""

import fnmatch
import glob
import itertools
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from keras_rs.errors import KerasRSError, UnreadableError, first_few, warn
from keras_rs.raster.band_files import band_in, is_auxiliary, is_band_folder, product_of
from keras_rs.raster.georeferencing import Georeferencing
from keras_rs.raster.grouping import grouped
from keras_rs.raster.reader import open_raster_file
from keras_rs.scenes.discovery.listing import Entry

_MOST_BAND_FILES = 40


def are_named_bands(files: Sequence[Path]) -> bool:
    """Whether a folder's images are the bands of one scene, by their names and by two of their headers."""
    return is_band_folder(files) and _relation(list(filter(_is_band, files))) in ("layers", "unplaced")


def are_layers(files: Sequence[Path]) -> bool:
    """Whether a few images, whatever their names, are single bands of the same ground."""
    return len(files) <= _MOST_BAND_FILES and _relation(files) == "layers"


def band_patterns(files: Sequence[Path]) -> list[Path]:
    """A pattern for each scene, if the band files of several lie in one folder: a_B2, a_B3, b_B2, b_B3."""
    if not all(band_in(file) or is_auxiliary(file) for file in files):
        return []
    groups = list(grouped(filter(_is_band, files), product_of).values())
    if len(groups) < 2 or 2 * sum(len(group) > 1 for group in groups) <= len(groups):
        return []
    if not are_named_bands(max(groups, key=len)):
        return []
    names = [file.name for group in groups for file in group]
    return [_pattern(group, names) for group in groups]


def check_loose_bands(entries: Sequence[Entry]) -> None:
    """Notices one-band scenes in equal sets, whose paths differ in one word: B2/a.tif and B3/a.tif."""
    if len(entries) < 4 or _relation([entries[0].file, entries[-1].file]) is None:
        return
    words = [re.findall(r"[^\W_]+", entry.name)[::-1] for entry in entries]
    for place in range(1, min(map(len, words))):
        sets: dict[tuple[str, ...], dict[str, Entry]] = defaultdict(dict)
        for entry, found in zip(entries, words, strict=True):
            sets[*found[:place], *found[place + 1 :]][found[place]] = entry
        first, *others = sets.values()
        if others and len(first) > 1 and all(other.keys() == first.keys() for other in others):
            files, other = [entry.file for entry in first.values()], next(iter(others[-1].values())).file
            labels = {entry.label for entry in first.values()}
            is_named = all(band_in(Path(word)) for word in first)
            is_repeated = len(labels) == 1 and len(sets) > len({entry.label for entry in entries})
            are_one_place = are_layers(files) and not are_layers([files[0], other])
            is_unplaced = _relation(files) == "unplaced"
            names = first_few(("/".join(file.parts[-2:]) for file in files), 3)  # Reports repeat a warning.
            remedy = "give it a folder in its class's, with B1.tif, B2.tif, ..."
            if is_named and (are_one_place or is_unplaced):
                raise KerasRSError(
                    f"{names} look like the bands of one scene. If so, {remedy} If not, use a manifest."
                )
            if are_one_place or (is_unplaced and is_repeated):  # They may be dates, or numbered scenes.
                warn(f"{names} are read as a scene each. If they are the bands of one, {remedy}")
                return


def _is_band(file: Path) -> bool:
    return band_in(file) is not None and not is_auxiliary(file)


def _relation(files: Sequence[Path]) -> str | None:
    """How the first and last readable files lie, if they have one band each."""
    places: list[Georeferencing] = []
    for order in (files, files[::-1]) if len(files) > 1 else ():
        for file in order[:_MOST_BAND_FILES]:
            # An unreadable file is named when the scene is read.
            with suppress(UnreadableError), open_raster_file(file) as raster:
                if raster.band_count > 1:
                    return None
                places.append(raster.place)
                break
    if len(places) < 2:
        return None
    first, last = places
    if first.transform is None or last.transform is None:
        return "unplaced"
    return "layers" if first.crs == last.crs and first.is_placed_like(last) else "apart"


def _pattern(group: Sequence[Path], names: Sequence[str]) -> Path:
    """The pattern that takes these files of a folder, and no other of its `names`."""
    own = sorted(file.name for file in group)
    if len(own) == 1:
        return group[0]
    start = _shared_start(own)
    end = _shared_start([name.removeprefix(start)[::-1] for name in own])[::-1]
    pattern = f"{glob.escape(start)}*{glob.escape(end)}"
    if sorted(fnmatch.filter(names, pattern)) != own:
        raise KerasRSError(
            f"Cannot tell which files in {group[0].parent} are bands of one scene with {first_few(own, 3)}. "
            "Give each scene a folder of its own."
        )
    return group[0].with_name(pattern)


def _shared_start(names: Sequence[str]) -> str:
    alike = itertools.takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False))
    return "".join(letters[0] for letters in alike)
