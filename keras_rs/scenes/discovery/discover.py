"""Turns a path (a folder, a manifest or an archive) into a listing of scenes."""

import functools
import os
import re
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from keras_rs.errors import KerasRSError, first_few, warn
from keras_rs.raster.archives import unpack
from keras_rs.raster.sources import IMAGE_SUFFIXES, is_image
from keras_rs.scenes.class_names import join_classes, merge_spellings, split_classes, warn_of_lookalikes
from keras_rs.scenes.discovery.band_scenes import (
    are_layers,
    are_named_bands,
    band_patterns,
    warn_of_loose_bands,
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
    has_manifest_header,
    read_manifest,
)

_UNSUPPORTED_SUFFIXES = {".gif", ".heic", ".avif", ".ecw", ".sid", ".nc", ".hdf", ".npy", ".ppm", ".pgm"}
_RESOLUTION_FOLDER = re.compile(r"R?\d+m", re.IGNORECASE)
_CHIP_GROUP = re.compile(r"g\d+")


@contextmanager
def discover(
    source: Path, labelled: bool = True, *, multi_label: bool = False, images: Path | None = None
) -> Iterator[Listing]:
    """Yields the scenes at `source`. An archive's files last until the context ends."""
    if not source.exists():
        raise KerasRSError(f"{source} does not exist. Check the path.")
    is_manifest = source.suffix.lower() in MANIFEST_SUFFIXES and not source.is_dir()
    if images is not None and not is_manifest:
        raise KerasRSError(f"--images says where a manifest's images lie, but {source} is no CSV file.")
    if images is not None and not images.is_dir():
        raise KerasRSError(f"{images} is not a folder. Give --images the folder that holds the images.")

    if is_manifest:
        listing = read_manifest(source, source, labelled=labelled, multi_label=multi_label, images=images)
        yield _with_one_spelling(listing, multi_label)
    elif source.is_dir():
        yield _list_folder(source, source, labelled, multi_label)
    elif source.suffix.lower() == ".zip":
        with tempfile.TemporaryDirectory(prefix="keras-rs-") as folder:
            unpack(source, Path(folder))
            yield _list_folder(Path(folder), source, labelled, multi_label)
    elif labelled:
        raise KerasRSError(
            f"{source} is not a scene set. Give a folder of class folders, a CSV or a zip archive."
        )
    else:
        yield Listing([Entry(source, printable(str(source)))])


def _list_folder(folder: Path, shown_as: Path, labelled: bool, multi_label: bool) -> Listing:
    scan = _FolderScan(folder, shown_as)
    if not labelled:
        return scan.unlabelled()
    manifests = _manifests(scan) or scan.label_tables()
    listing = _through_manifests(scan, manifests, multi_label) if manifests else scan.labelled()
    return _with_one_spelling(listing, multi_label)


def _manifests(scan: "_FolderScan") -> list[Path]:
    """The outermost manifests in a tree. Inside a class folder, a file of that name may be something else."""
    folders = {path.parent for path in scan.manifests}
    outermost = [path for path in scan.manifests if folders.isdisjoint(path.parent.parents)]
    return [
        path
        for path in outermost
        if path.parent == scan.root or has_manifest_header(path) or scan.lies_within(path.parent)
    ]


def _through_manifests(scan: "_FolderScan", manifests: list[Path], multi_label: bool) -> Listing:
    """One set of what the manifests in a tree list, as for the parent of several folders of chips."""
    names = {scan.name(manifest) for manifest in manifests}
    listing = Listing(skipped=[skipped for skipped in scan.listing.skipped if skipped[0] not in names])
    # Wrapper folders above them all say nothing about the scenes.
    wrapper = os.path.commonpath([path.parent.absolute() for path in manifests])
    for manifest in manifests:
        part = read_manifest(
            manifest, scan.shown_as / manifest.relative_to(scan.root), multi_label=multi_label
        )
        listing.empty_classes = sorted({*listing.empty_classes, *part.empty_classes})
        folder = manifest.parent.absolute().relative_to(wrapper)
        if len(manifests) > 1 and split_named(manifest.stem):
            folder /= manifest.stem
        listing.entries += (
            [_within(entry, folder) for entry in part.entries] if folder.parts else part.entries
        )
    listed = {entry.file.resolve() for entry in listing.entries}
    strays = [entry.name for entry in scan.everything() if listed.isdisjoint(_lineage(entry.file))]
    tables = " or ".join(sorted({manifest.name for manifest in manifests}))
    if strays:
        warn(f"Left out, because {tables} does not list them: {first_few(strays)}.")
    listing.skipped += [(name, f"not in {tables}") for name in strays]
    return listing


def _lineage(file: Path) -> list[Path]:
    """The paths under which a manifest may list a file: a band file goes by its folder."""
    real = file.resolve()
    return [real, *real.parents[:2]]


def _within(entry: Entry, folder: Path) -> Entry:
    """The entry with what its manifest's folder adds: a split, and a scope for the groups of `chips`."""
    split = next(filter(None, map(split_named, folder.parts)), None)
    is_counted = entry.group is not None and _CHIP_GROUP.fullmatch(entry.group)
    group = f"{folder.as_posix()}/{entry.group}" if is_counted else entry.group
    return replace(entry, split=entry.split or split, group=group)


def _with_one_spelling(listing: Listing, multi_label: bool) -> Listing:
    """The listing with one name for each class."""
    classes = [split_classes(entry.label) if multi_label else [entry.label] for entry in listing.entries]
    spelling = merge_spellings(name for names in classes for name in names)
    warn_of_lookalikes(set(spelling.values()))
    entries = [
        replace(entry, label=join_classes(spelling[name] for name in names))
        for entry, names in zip(listing.entries, classes, strict=True)
    ]
    return Listing(entries, listing.skipped, [name for name in listing.empty_classes if name not in spelling])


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
        self.root, self.shown_as = root, shown_as
        self.listing = Listing()
        self.manifests: list[Path] = []
        self._tables: list[Path] = []
        self._unsupported: list[str] = []
        self._tree = self._walk(root, frozenset())
        if self._unsupported:
            warn(f"Left out, for their unsupported format: {first_few(self._unsupported)}. Convert to TIFF.")

    def everything(self) -> list[Entry]:
        """Every image, in or out of a class folder."""
        return [Entry(path, self.name(path)) for path in self._tree.all_images()]

    def lies_within(self, folder: Path) -> bool:
        """Whether `folder` holds every image."""
        return all(path.is_relative_to(folder) for path in self._tree.all_images())

    def label_tables(self) -> list[Path]:
        """The tables that label a tree without class folders: one in all, or one for each split."""
        folders = {path.parent for path in self._tree.all_images()}
        if len(folders) > 1 and not all(split_named(folder.name) for folder in folders):
            return []
        tables = [table for table in self._tables if has_manifest_header(table)]
        splits = [split_named(table.stem) or split_named(table.parent.name) for table in tables]
        if len(tables) > 1 and (None in splits or len(set(splits)) < len(splits)):
            return []
        return tables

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
        for table in self._tables:
            if table.parent in (self.root, folder.path) and has_manifest_header(table):
                warn(f"{self.name(table)} is not read. To take the labels from it, give that file.")
        if all(child.holds_named_bands for child in folder.children):
            raise NoLabelsError(
                f"{self.shown_as} holds images but no class folders. Put each class in a folder of its own "
                "(forest/a.tif, river/b.tif), or give a CSV with the columns path and label."
            )
        if splits := _split_folders(folder):
            self._add_splits(folder, splits)
        else:
            self._add_classes(folder, None)
            _warn_of_two_levels(folder, self.shown_as)
        if not self.listing.entries:
            raise NoLabelsError(
                f"{self.shown_as} has split folders with no class folders. Use train/CLASS/image."
            )
        strays = [name for name, reason in self.listing.skipped if reason == "not in a class folder"]
        if strays:
            warn(f"Left out, because they are not in a class folder: {first_few(strays)}.")
        warn_of_loose_bands(self.listing.entries)
        return self.listing

    def _require_images(self) -> None:
        if not self._tree.images and not self._tree.children:
            raise KerasRSError(
                f"{self.shown_as} holds no images. They end in {', '.join(sorted(IMAGE_SUFFIXES))}."
            )

    def name(self, path: Path) -> str:
        """A path as users see it."""
        return printable(str(self.shown_as / path.relative_to(self.root)))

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
                self._skip([entry], "a format that is not supported")
                self._unsupported.append(self.name(entry))
            elif entry.name.casefold() == MANIFEST_NAME:
                self.manifests.append(entry)
            else:
                self._skip([entry], "not an image")
                self._tables += [entry] if entry.suffix.lower() in (".csv", ".tsv") else []
        return folder

    def _unwrap(self, folder: _Folder, classes: Collection[str] = ()) -> _Folder:
        while len(folder.children) == 1:
            only = folder.children[0]
            below = sum(1 for child in only.children for _ in child.all_images())
            if below <= len(only.images) or _label(only.path) in classes:
                break
            self._skip(folder.images, "not in a class folder")
            folder = only
        return folder

    def _add_splits(self, folder: _Folder, splits: list[_Folder]) -> None:
        others = [path for child in folder.children if child not in splits for path in child.all_images()]
        self._skip(folder.images + others, "not in a class folder")
        for split in sorted(splits, key=lambda split: -len(split.children)):
            known = {entry.label for entry in self.listing.entries}
            self._add_classes(self._unwrap(split, known), split_in(split.path.name))
        found = {entry.label for entry in self.listing.entries}
        self.listing.empty_classes = sorted(set(self.listing.empty_classes) - found)

    def _add_classes(self, folder: _Folder, split: Split | None) -> None:
        self._skip(folder.images, "not in a class folder")
        self.listing.empty_classes += folder.empty
        for child in folder.children:
            label = _label(child.path)
            self.listing.entries += [
                Entry(path, self.name(path), label, split) for path in child.scenes(depth=1)
            ]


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


def _warn_of_two_levels(folder: _Folder, shown_as: Path) -> None:
    """In north/forest and south/forest the classes are the lower level; in forest/2023 they are not."""
    below = [{_label(inner.path) for inner in child.children} for child in folder.children]
    shared = set.intersection(*below)
    scenes = {_label(path) for path in folder.children[0].scenes(depth=1)} if shared else set()
    if len(below) > 1 and len(shared - scenes) > 1:
        classes = first_few(_label(child.path) for child in folder.children)
        warn(
            f"The classes of {shown_as} are read as {classes}, though each holds the folders "
            f"{first_few(sorted(shared))}. If those are the classes or the split, move them up a level."
        )


def _label(folder: Path) -> str:
    return composed(printable(folder.name))
