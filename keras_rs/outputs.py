"""Outputs that appear whole or not at all, and replace nothing unasked."""

import errno
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from keras_rs.errors import KerasRSError

PathLike = str | os.PathLike[str]
STAGING_PREFIX = ".keras-rs-partial-"


def check_file(path: Path, overwrite: bool) -> None:
    """Refuses a path at which a file cannot or may not be written."""
    if path.is_dir():
        raise KerasRSError(f"{path} is a folder. Give the name of a file.")
    if os.path.lexists(path) and not overwrite:
        raise KerasRSError(f"{path} exists already. Choose another name, or pass --overwrite.")
    check_writable(path.parent)


def check_folder(folder: Path, names: Iterable[str], overwrite: bool) -> None:
    """Refuses a folder in which the files `names` cannot or may not be written."""
    check_writable(folder)
    for name in names:
        check_file(folder / name, overwrite)


def check_writable(folder: Path) -> None:
    """Refuses a folder that cannot be created or written to."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise KerasRSError(f"{nearest} is a file, where a folder is needed. Choose another output.")
    if not os.access(nearest, os.W_OK):
        raise KerasRSError(f"{nearest} is not writable. Choose another output.")


@contextmanager
def writing_to(path: Path) -> Iterator[None]:
    """Turns a full disk into an error that says so."""
    try:
        yield
    except (OSError, RuntimeError) as error:  # HDF5 reports the system's error as text.
        codes = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        if getattr(error, "errno", None) in codes or any(os.strerror(code) in str(error) for code in codes):
            raise KerasRSError(f"The disk is full: could not write {path}. Free some space.") from error
        raise


@contextmanager
def provisional_folder(folder: Path) -> Iterator[None]:
    """Creates a folder and its parents, and takes them away again if they stay empty."""
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        with writing_to(folder):
            folder.mkdir(parents=True, exist_ok=True)
        yield
    finally:
        for path in created:
            with suppress(OSError):
                path.rmdir()


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Yields an empty folder, whose files move into `folder` once all are written. Others there stay."""
    with provisional_folder(folder), writing_to(folder):
        work = Path(tempfile.mkdtemp(prefix=STAGING_PREFIX, dir=folder))
        try:
            yield work
            for entry in work.iterdir():
                if entry.is_file():
                    with entry.open("rb+") as file:
                        os.fsync(file.fileno())
            _move_entries(work, folder)
        finally:
            shutil.rmtree(work, ignore_errors=True)


@contextmanager
def staged_file(path: Path) -> Iterator[Path]:
    """Yields a path to write to, which becomes `path` on success."""
    with staged(path.parent) as stage:
        yield stage / path.name


@contextmanager
def staged_folder(folder: Path) -> Iterator[Path]:
    """Like `staged`, but a folder that is new appears in one step."""
    with staged(folder) if folder.exists() else staged_file(folder) as stage:
        stage.mkdir(exist_ok=True)
        yield stage


def _move_entries(source: Path, folder: Path) -> None:
    for entry in sorted(source.iterdir(), key=lambda entry: (entry.is_file(), entry.name)):
        if entry.is_dir() and (folder / entry.name).is_dir():
            _move_entries(entry, folder / entry.name)
        else:
            entry.replace(folder / entry.name)
