"""Turns a path (a folder, a manifest or an archive) into a listing of scenes."""

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from keras_rs.data.class_names import join_classes, merge_spellings, split_classes, warn_of_lookalikes
from keras_rs.data.discovery.archives import unpack
from keras_rs.data.discovery.folders import FolderScan
from keras_rs.data.discovery.listing import Entry, Listing, printable, split_named
from keras_rs.data.discovery.manifest import (
    MANIFEST_NAME,
    MANIFEST_SUFFIXES,
    has_manifest_header,
    read_manifest,
)
from keras_rs.errors import KerasRSError, first_few, warn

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
    scan = FolderScan(folder, shown_as)
    if not labelled:
        return scan.unlabelled()
    manifests = _manifests(scan)
    listing = _through_manifests(scan, manifests, multi_label) if manifests else scan.labelled()
    return _with_one_spelling(listing, multi_label)


def _manifests(scan: FolderScan) -> list[Path]:
    """The outermost manifests in a tree. Inside a class folder, a file of that name may be something else."""
    folders = {path.parent for path in scan.manifests}
    outermost = [path for path in scan.manifests if folders.isdisjoint(path.parent.parents)]
    return [
        path
        for path in outermost
        if path.parent == scan.root or has_manifest_header(path) or scan.lies_within(path.parent)
    ]


def _through_manifests(scan: FolderScan, manifests: list[Path], multi_label: bool) -> Listing:
    """One set of what the manifests in a tree list, as for the parent of several folders of chips."""
    listing = Listing(skipped=scan.listing.skipped)
    # Wrapper folders above them all say nothing about the scenes.
    wrapper = os.path.commonpath([path.parent.absolute() for path in manifests])
    for manifest in manifests:
        part = read_manifest(
            manifest, scan.shown_as / manifest.relative_to(scan.root), multi_label=multi_label
        )
        listing.empty_classes += part.empty_classes
        folder = manifest.parent.absolute().relative_to(wrapper)
        listing.entries += (
            [_placed(entry, folder) for entry in part.entries] if folder.parts else part.entries
        )
    listed = {entry.file.resolve() for entry in listing.entries}
    strays = [entry.name for entry in scan.everything() if listed.isdisjoint(_lineage(entry.file))]
    if strays:
        warn(f"Left out, because {MANIFEST_NAME} does not list them: {first_few(strays)}.")
    listing.skipped += [(name, f"not in {MANIFEST_NAME}") for name in strays]
    return listing


def _lineage(file: Path) -> list[Path]:
    """The paths under which a manifest may list a file: a band file goes by its folder."""
    real = file.resolve()
    return [real, *real.parents[:2]]


def _placed(entry: Entry, folder: Path) -> Entry:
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
