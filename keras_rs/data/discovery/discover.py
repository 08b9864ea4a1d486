"""Turns a path (a folder, a manifest or an archive) into a listing of scenes."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from keras_rs.data.discovery.archives import unpack
from keras_rs.data.discovery.folders import FolderScan
from keras_rs.data.discovery.listing import Entry, Listing, printable
from keras_rs.data.discovery.manifest import MANIFEST_NAME, MANIFEST_SUFFIXES, read_manifest
from keras_rs.errors import KerasRSError, first_few, warn


@contextmanager
def discover(source: Path, labelled: bool = True) -> Iterator[Listing]:
    """Yields the scenes at `source`. An archive's files last until the context ends."""
    if not source.exists():
        raise KerasRSError(f"{source} does not exist. Check the path.")
    if source.is_dir():
        yield _list_folder(source, source, labelled)
    elif source.suffix.lower() == ".zip":
        with tempfile.TemporaryDirectory(prefix="keras-rs-") as folder:
            unpack(source, Path(folder))
            yield _list_folder(Path(folder), source, labelled)
    elif source.suffix.lower() in MANIFEST_SUFFIXES:
        yield read_manifest(source, source)
    elif labelled:
        raise KerasRSError(
            f"{source} is not a scene set. Give a folder of class folders, a CSV or a zip archive."
        )
    else:
        yield Listing([Entry(source, printable(str(source)))])


def _list_folder(folder: Path, shown_as: Path, labelled: bool) -> Listing:
    scan = FolderScan(folder, shown_as)
    manifest = _find_manifest(folder) if labelled else None
    if manifest is None:
        return scan.labelled() if labelled else scan.unlabelled()
    listing = read_manifest(manifest, shown_as / manifest.relative_to(folder))
    listed = {entry.file.resolve() for entry in listing.entries}
    strays = [entry.name for entry in scan.everything() if entry.file.resolve() not in listed]
    if strays:
        warn(f"Left out, because {MANIFEST_NAME} does not list them: {first_few(strays)}.")
    listing.skipped = [item for item in scan.listing.skipped if not item[0].endswith(MANIFEST_NAME)]
    listing.skipped += [(name, f"not in {MANIFEST_NAME}") for name in strays]
    return listing


def _find_manifest(folder: Path) -> Path | None:
    """The manifest in `folder`, or inside its wrapper folders."""
    for _ in range(16):
        if (folder / MANIFEST_NAME).is_file():
            return folder / MANIFEST_NAME
        inner = [path for path in folder.iterdir() if not path.name.startswith((".", "__")) and path.is_dir()]
        if len(inner) != 1:
            break
        folder = inner[0]
    return None
