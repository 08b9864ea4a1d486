"""Turns a path (a folder, a manifest or an archive) into a listing of scenes."""

import functools
import os
import re
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from keras_rs.errors import KerasRSError, first_few, note, warn
from keras_rs.raster.archives import unpack
from keras_rs.raster.sources import IMAGE_SUFFIXES, is_image
from keras_rs.scenes.class_names import letters_of
from keras_rs.scenes.discovery.band_scenes import (
    are_layers,
    are_named_bands,
    band_patterns,
    check_loose_bands,
)
from keras_rs.scenes.discovery.listing import (
    Entry,
    Listing,
    Split,
    composed,
    is_junk,
    printable,
    split_in,
    split_named,
)
from keras_rs.scenes.discovery.manifest import (
    MANIFEST_NAME,
    MANIFEST_SUFFIXES,
    FileFinder,
    list_scenes,
    names_any,
    read_label_table,
    read_manifest,
)

_UNSUPPORTED_SUFFIXES = {".gif", ".heic", ".avif", ".ecw", ".sid", ".nc", ".hdf", ".npy", ".ppm", ".pgm"}
_RESOLUTION_FOLDER = re.compile(r"R?\d+m", re.IGNORECASE)
_TABLE_SUFFIXES = (".csv", ".tsv", ".jsonl")
_YEAR = re.compile(r"(19|20)\d\d")
_CHIP_GROUP = re.compile(r"g\d+")
_UNSUPPORTED = "a format that is not supported"
_STRAY = "not in a class folder"


@contextmanager
def discover(
    source: Path,
    labelled: bool = True,
    *,
    multi_label: bool = False,
    images: Path | None = None,
    encoding: str | None = None,
) -> Iterator[Listing]:
    """Yields the scenes at `source`. An archive's files last until the context ends."""
    if not source.exists():
        raise KerasRSError(f"{source} does not exist. Check the path.")
    is_manifest = source.suffix.lower() in MANIFEST_SUFFIXES and not source.is_dir()
    if images is not None and not is_manifest:
        raise KerasRSError(f"`images` says where a manifest's images lie, but {source} is no CSV file.")
    if images is not None and not images.is_dir():
        raise KerasRSError(f"{images} is not a folder. Give `images` the folder that holds the images.")

    if is_manifest:
        listing = read_manifest(
            source, source, labelled=labelled, multi_label=multi_label, images=images, encoding=encoding
        )
        yield listing.with_one_spelling(multi_label)
    elif source.is_dir():
        yield _list_folder(_FolderScan(source, source), labelled, multi_label, encoding)
    elif source.suffix.lower() == ".zip":
        with tempfile.TemporaryDirectory(prefix="keras-rs-") as folder:
            unpack(source, Path(folder), encoding)
            yield _list_folder(_FolderScan(Path(folder), source), labelled, multi_label, encoding)
    elif labelled:
        raise KerasRSError(
            f"{source} is not a scene set. Give a folder of class folders, a CSV or a zip archive."
        )
    else:
        yield Listing([Entry(source, printable(str(source)))])


def _list_folder(scan: "_FolderScan", labelled: bool, multi_label: bool, encoding: str | None) -> Listing:
    if not labelled:
        return scan.unlabelled()
    tables = _manifests(scan, multi_label, encoding) or _label_tables(scan, multi_label, encoding)
    listing = _through_tables(scan, tables) if tables else scan.labelled()
    return listing.with_one_spelling(multi_label)


def _manifests(scan: "_FolderScan", multi_label: bool, encoding: str | None) -> dict[Path, Listing]:
    """The outermost manifests in a tree. Inside a class folder, a file of that name may be something else."""
    folders = {path.parent for path in scan.manifests}
    return {
        path: read_manifest(path, scan.shown(path), multi_label=multi_label, encoding=encoding)
        for path in scan.manifests
        if folders.isdisjoint(path.parent.parents)
        and (scan.lies_within(path.parent) or read_label_table(path, scan.shown(path), encoding))
    }


def _label_tables(scan: "_FolderScan", multi_label: bool, encoding: str | None) -> dict[Path, Listing]:
    """The tables, under any name, that label a tree's images. They come before its folders' names."""
    listings = {}
    for path in scan.tables:
        table = read_label_table(path, scan.shown(path), encoding)
        if table is not None and names_any(table, scan.images):
            finder = FileFinder(scan.root, beside=path.parent)
            listing = list_scenes(table, finder, True, multi_label, search=False)
            listings[path] = listing.shown_below(scan.root, scan.shown_as)
    entries = [entry for listing in listings.values() for entry in listing.entries]
    listed = {entry.file.resolve() for entry in entries}
    folders = {image.parent for image in scan.images}
    has_class_folders = len(folders) > 1 and not all(split_named(folder.name) for folder in folders)
    is_complete = bool(entries) and all(_is_among(image, listed) for image in scan.images)
    if len(listed) == len(entries) and (is_complete or not has_class_folders):
        return listings
    if has_class_folders and all(
        letters_of(entry.label) in map(letters_of, entry.file.parts) for entry in entries
    ):
        return {}
    rivals = "each other" if len(listed) < len(entries) else "the folders' names"
    raise KerasRSError(
        f"The labels in {first_few(map(scan.name, listings))} compete with {rivals}. "
        f"Give the right table itself, or move the others out of {scan.shown_as}."
    )


def _through_tables(scan: "_FolderScan", tables: dict[Path, Listing]) -> Listing:
    """One set of what the tables in a tree list, as for the parent of several folders of chips."""
    names = set(map(scan.name, tables))
    listing = Listing(skipped=[skipped for skipped in scan.listing.skipped if skipped[0] not in names])
    # Wrapper folders above them all say nothing about the scenes.
    wrapper = os.path.commonpath([path.parent.absolute() for path in tables])
    for path, part in tables.items():
        listing.empty_classes = sorted({*listing.empty_classes, *part.empty_classes})
        folder = path.parent.absolute().relative_to(wrapper)
        if len(tables) > 1 and split_named(path.stem):
            folder /= path.stem
        listing.entries += [_within(entry, folder, scan.root) for entry in part.entries]
    listed = {entry.file.resolve() for entry in listing.entries}
    strays = [scan.name(image) for image in scan.images if not _is_among(image, listed)]
    shown = first_few(sorted({path.name for path in tables}))
    if any(path.name.casefold() != MANIFEST_NAME for path in tables):
        note(f"The labels are read from {shown}.")
    if strays:
        note(f"Left out, because {shown} does not list them: {first_few(strays)}.")
    listing.skipped += [(name, f"not in {shown}") for name in strays]
    return listing


def _is_among(file: Path, listed: set[Path]) -> bool:
    """Whether a manifest lists a file. A band file goes by its folder."""
    real = file.resolve()
    return not listed.isdisjoint([real, *real.parents[:2]])


def _within(entry: Entry, folder: Path, root: Path) -> Entry:
    """The entry with what its table's `folder` and its own add: a split, and a scope for chips' groups."""
    above = entry.file.relative_to(root).parts[:-1] if entry.file.is_relative_to(root) else ()
    names = [name for name in (*folder.parts, *above) if letters_of(name) != letters_of(entry.label)]
    split = next(filter(None, map(split_named, names)), None)
    is_counted = entry.group is not None and folder.parts and _CHIP_GROUP.fullmatch(entry.group)
    group = f"{folder.as_posix()}/{entry.group}" if is_counted else entry.group
    return replace(entry, split=entry.split or split, group=group)


class NoLabelsError(KerasRSError):
    """A folder of images that are in no class."""


@dataclass(eq=False)
class _Folder:
    path: Path
    images: list[Path] = field(default_factory=list)
    children: list["_Folder"] = field(default_factory=list)
    empty: list[str] = field(default_factory=list)

    def all_images(self) -> Iterator[Path]:
        yield from self.images
        for child in self.children:
            yield from child.all_images()

    @functools.cached_property
    def holds_named_bands(self) -> bool:
        """Whether it is one scene, with files such as B04.tif in it or in a folder for each resolution."""
        is_leaf = all(_RESOLUTION_FOLDER.fullmatch(child.path.name) for child in self.children)
        return is_leaf and are_named_bands(list(self.all_images()))

    def scenes(self, depth: int = 0) -> Iterator[Path]:
        """Each scene in it: an image, a folder of band files, or a pattern of them.

        From a `depth` of 1 on, the folders in this one are no classes, and may be scenes.
        """
        yield from band_patterns(self.images) or self.images
        # Among classes, a folder "b" of grey scenes b1.png and b2.png only looks like bands.
        band_folders = sum(child.holds_named_bands for child in self.children)
        may_be_scenes = depth > 0 or 2 * band_folders > len(self.children)
        for child in self.children:
            is_leaf = depth > 0 and not child.children
            if (may_be_scenes and child.holds_named_bands) or (is_leaf and are_layers(child.images)):
                yield child.path
            else:
                yield from child.scenes(depth + (split_named(child.path.name) is None))


class _FolderScan:
    """The images below `root`, whose paths are shown as below `shown_as`."""

    def __init__(self, root: Path, shown_as: Path) -> None:
        self.root = root
        self.shown_as = shown_as
        self.listing = Listing()
        self.manifests: list[Path] = []
        self.tables: list[Path] = []
        self._tree = self._walk(root, frozenset())
        self.images = list(self._tree.all_images())
        if unsupported := [name for name, reason in self.listing.skipped if reason == _UNSUPPORTED]:
            note(f"Left out, for their unsupported format: {first_few(unsupported)}. Convert to TIFF.")

    def lies_within(self, folder: Path) -> bool:
        """Whether `folder` holds every image."""
        return all(path.is_relative_to(folder) for path in self.images)

    def unlabelled(self) -> Listing:
        """The listing of every image, without labels."""
        self._require_images()
        scenes = [self.root] if self._tree.holds_named_bands else self._tree.scenes()
        self.listing.entries = [Entry(path, self.name(path)) for path in scenes]
        return self.listing

    def labelled(self) -> Listing:
        """Every image in a class folder, with its class and any given split."""
        self._require_images()
        folder = self._unwrap(self._tree)
        if all(child.holds_named_bands for child in folder.children):
            raise NoLabelsError(
                f"{self.shown_as} holds images but no class folders. Put each class in a folder of its own "
                "(forest/a.tif, river/b.tif), or give a CSV with the columns path and label."
            )
        if splits := _split_folders(folder):
            self._add_splits(folder, splits)
        else:
            self._add_classes(folder, None)
            _warn_of_two_levels(folder)
        if not self.listing.entries:
            raise NoLabelsError(
                f"{self.shown_as} has split folders with no class folders. Use train/CLASS/image."
            )
        if strays := [name for name, reason in self.listing.skipped if reason == _STRAY]:
            note(f"Left out, because they are not in a class folder: {first_few(strays)}.")
        check_loose_bands(self.listing.entries)
        return self.listing

    def _require_images(self) -> None:
        if not self.images:
            raise KerasRSError(
                f"{self.shown_as} holds no images. They end in {', '.join(sorted(IMAGE_SUFFIXES))}."
            )

    def shown(self, path: Path) -> Path:
        """A path as users see it."""
        return self.shown_as / path.relative_to(self.root)

    def name(self, path: Path) -> str:
        """Likewise, as text."""
        return printable(str(self.shown(path)))

    def _skip(self, paths: Collection[Path], reason: str) -> None:
        self.listing.skipped += [(self.name(path), reason) for path in paths]

    def _walk(self, path: Path, above: frozenset[Path]) -> _Folder:
        folder, above = _Folder(path), above | {path.resolve()}
        try:
            entries = sorted(path.iterdir(), key=lambda entry: composed(entry.name))
        except OSError as error:
            raise KerasRSError(
                f"Cannot list {self.name(path)}: {error.strerror}. Check its permissions."
            ) from None
        for entry in entries:
            if is_junk(entry.name):
                self._skip([entry], "hidden or system file")
            elif entry.is_dir():
                if entry.resolve() in above:
                    self._skip([entry], "a link to a folder above it")
                elif (child := self._walk(entry, above)).images or child.children:
                    folder.children.append(child)
                else:
                    folder.empty.append(_label(entry))
            elif is_image(entry):
                folder.images.append(entry)
            elif entry.suffix.lower() in _UNSUPPORTED_SUFFIXES:
                self._skip([entry], _UNSUPPORTED)
            elif entry.name.casefold() == MANIFEST_NAME:
                self.manifests.append(entry)
            else:
                self._skip([entry], "not an image")
                if entry.suffix.lower() in _TABLE_SUFFIXES and not _is_output(path):
                    self.tables.append(entry)
        return folder

    def _unwrap(self, folder: _Folder, classes: Collection[str] = ()) -> _Folder:
        while len(folder.children) == 1:
            only = folder.children[0]
            below = sum(1 for child in only.children for _ in child.all_images())
            if below <= len(only.images) or _label(only.path) in classes:
                break
            self._skip(folder.images, _STRAY)
            folder = only
        return folder

    def _add_splits(self, folder: _Folder, splits: list[_Folder]) -> None:
        others = [path for child in folder.children if child not in splits for path in child.all_images()]
        self._skip(folder.images + others, _STRAY)
        for split in sorted(splits, key=lambda split: -len(split.children)):
            known = {entry.label for entry in self.listing.entries}
            self._add_classes(self._unwrap(split, known), split_in(split.path.name))
        found = {entry.label for entry in self.listing.entries}
        self.listing.empty_classes = sorted(set(self.listing.empty_classes) - found)

    def _add_classes(self, folder: _Folder, split: Split | None) -> None:
        self._skip(folder.images, _STRAY)
        self.listing.empty_classes += folder.empty
        for child in folder.children:
            label = _label(child.path)
            sides = {inner.path.name: split_named(inner.path.name) for inner in child.children}
            for path in child.scenes(depth=1):
                # The split may lie below the class too: forest/train, forest/test.
                side = sides.get(path.parts[len(child.path.parts)])
                self.listing.entries.append(Entry(path, self.name(path), label, split or side))


def _is_output(folder: Path) -> bool:
    """Whether one of our commands wrote a folder, whose tables then only repeat the labels."""
    return (folder / "metrics.json").exists() or (folder / "run.json").exists()


def _split_folders(folder: _Folder) -> list[_Folder]:
    """The folders in this one that are the parts of a split. A class may be called "train", too."""
    named = [child for child in folder.children if split_named(child.path.name)]
    nested = [child for child in folder.children if child.children and split_in(child.path.name)]
    for parts, are_enough in (
        (named, sum(child in nested for child in named) > 1 or named == folder.children),
        (nested, 2 * len(nested) > len(folder.children)),
    ):
        if are_enough and len({split_in(child.path.name) for child in parts}) > 1:
            return parts
    return []


def _warn_of_two_levels(folder: _Folder) -> None:
    """In north/forest and south/forest the classes are the lower level; in forest/2023 they are not."""
    below = [{_label(inner.path) for inner in child.children} for child in folder.children]
    shared = {name for name in set.intersection(*below) if not (split_named(name) or _YEAR.match(name))}
    scenes = {_label(path) for path in folder.children[0].scenes(depth=1)} if shared else set()
    if len(below) > 1 and len(shared - scenes) > 1:
        classes = first_few(_label(child.path) for child in folder.children)
        warn(
            f"The classes are read as {classes}, though each holds the folders "
            f"{first_few(sorted(shared))}. If those are the classes, move them up a level."
        )


def _label(folder: Path) -> str:
    return composed(printable(folder.name))
