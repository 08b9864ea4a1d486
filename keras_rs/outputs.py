"""Outputs that appear whole or not at all, and replace nothing unasked."""

import errno
import os
import platform
import re
import secrets
import shutil
import tempfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

from keras_rs.errors import KerasRSError

PathLike = str | os.PathLike[str]
STAGING_PREFIX = ".keras-rs-partial-"
# What a GIS or SQLite leaves beside a file, and would take for part of the next file of that name.
_SIDECARS = (
    *(".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".aux", ".vat.dbf", ".vat.cpg"),
    *(".AUX.XML", ".OVR", ".MSK", "-wal", "-shm", "-journal"),
)
_GIS_SUFFIXES = (".tif", ".tiff", ".png", ".gpkg")
# pyogrio takes a path for an address, in which these divide the parts.
_ADDRESS_MARKS = re.compile(r"[!;?#\t\r\n]")


def check_file(path: Path, overwrite: bool, inputs: Iterable[object] = ()) -> None:
    """Refuses a path at which a file cannot or may not be written. It is never one of the job's `inputs`."""
    if path.is_dir():
        raise KerasRSError(f"{path} is a folder. Give the name of a file.")
    if path.exists() and any(_is_same_file(path, source) for source in inputs):
        raise KerasRSError(f"{path} is an input, and is never replaced. Choose another name.")
    if os.path.lexists(path) and not overwrite:
        raise KerasRSError(f"{path} exists already. Choose another name, or pass `overwrite=True`.")
    check_writable(path.parent)


def check_folder(folder: Path, names: Iterable[str], overwrite: bool, inputs: Sequence[object] = ()) -> None:
    """Refuses a folder in which the files `names` cannot or may not be written."""
    check_writable(folder)
    for name in names:
        check_file(folder / name, overwrite, inputs)


def _is_same_file(path: Path, source: object) -> bool:
    return isinstance(source, str | os.PathLike) and os.path.exists(source) and path.samefile(source)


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
def staged_together(folders: Iterable[Path]) -> Iterator[dict[Path, Path]]:
    """Yields an empty folder for each one. Once all is written, all its files move in, or none does."""
    stages: dict[Path, Path] = {}
    with ExitStack() as stack:
        for folder in dict.fromkeys(folders):
            stack.enter_context(provisional_folder(folder))
            stack.enter_context(writing_to(folder))
            stages[folder] = stack.enter_context(hidden_folder(folder))
        yield stages
        for stage in stages.values():
            for entry in filter(Path.is_file, stage.iterdir()):
                with entry.open("rb+") as file:
                    os.fsync(file.fileno())
        _move_in(stages)


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Yields an empty folder, whose files move into `folder` once all are written. Others there stay."""
    with staged_together([folder]) as stages:
        yield stages[folder]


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


def unstaged(path: Path) -> Path:
    """Where a file that is being staged will lie."""
    return Path(*(part for part in path.parts if not part.startswith(STAGING_PREFIX)))


@contextmanager
def plainly_named(path: Path) -> Iterator[Path]:
    """Yields a path that no library mistakes for an address. What is written there becomes `path`."""
    if not _ADDRESS_MARKS.search(str(path.absolute())):
        yield path.absolute()
        return
    with tempfile.TemporaryDirectory(prefix="keras-rs-") as folder:
        plain = Path(folder, _ADDRESS_MARKS.sub("_", path.name))
        yield plain
        shutil.copyfile(plain, path)


@contextmanager
def plain_alias(path: Path) -> Iterator[Path]:
    """Yields such a path to a file that exists. Its companions, as a Shapefile has them, lie beside it."""
    if not _ADDRESS_MARKS.search(str(path.absolute())):
        yield path.absolute()
        return
    with tempfile.TemporaryDirectory(prefix="keras-rs-") as folder:
        for file in path.absolute().parent.iterdir():
            if file.name.startswith(path.stem) and re.match(r"\.|$", file.name[len(path.stem) :]):
                alias = Path(folder, _ADDRESS_MARKS.sub("_", file.name))
                try:
                    alias.symlink_to(file)
                except OSError:  # Windows allows links only to some users.
                    shutil.copyfile(file, alias)
        yield Path(folder, _ADDRESS_MARKS.sub("_", path.name))


def remove_sidecars(path: Path) -> None:
    """Removes the overviews, statistics and journals that belong to a file that goes."""
    for sidecar in _sidecars(path):
        sidecar.unlink(missing_ok=True)


def _sidecars(path: Path) -> Iterator[Path]:
    if path.suffix.lower() not in _GIS_SUFFIXES:
        return
    yield from filter(Path.is_file, (path.with_name(path.name + suffix) for suffix in _SIDECARS))
    # ERDAS overviews take the place of the suffix, so only the name inside says whose they are.
    for sidecar in filter(Path.is_file, (path.with_suffix(".aux"), path.with_suffix(".rrd"))):
        content = sidecar.read_bytes()
        if content.startswith(b"EHFA_HEADER_TAG") and os.fsencode(path.name) + b"\0" in content:
            yield sidecar


@contextmanager
def hidden_folder(parent: Path) -> Iterator[Path]:
    """Yields a folder to work in, and removes it. Those that killed jobs left in `parent` go too."""
    # Absolute, since GDAL takes a path that starts like `zip:` for an address.
    parent = parent.absolute()
    for leftover in parent.glob(f"{STAGING_PREFIX}*"):
        if _is_abandoned(leftover):
            shutil.rmtree(leftover, ignore_errors=True)
    # Not `mkdtemp`: on Windows, files keep the owner-only access of its folder when they move out.
    folder = parent / f"{STAGING_PREFIX}{_host()}-{os.getpid()}-{secrets.token_hex(4)}"
    try:  # Not `finally`, so that an interrupt during the removal starts it again.
        folder.mkdir()
        yield folder
        shutil.rmtree(folder, ignore_errors=True)
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise


def _host() -> str:
    return f"{zlib.crc32(platform.node().encode()):08x}"


def _is_abandoned(folder: Path) -> bool:
    """Whether its process has ended. That of another machine, on a shared disk, cannot be seen."""
    owner = re.fullmatch(rf"{re.escape(STAGING_PREFIX)}{_host()}-(\d+)-\w+", folder.name)
    return owner is not None and not psutil.pid_exists(int(owner[1]))


def _moves(stage: Path, folder: Path) -> Iterator[tuple[Path, Path]]:
    """Each staged entry and its target. A file comes before its new sidecars, whose names are longer."""
    for entry in sorted(stage.iterdir(), key=lambda entry: (entry.is_file(), entry.name)):
        if entry.is_dir() and (folder / entry.name).is_dir():
            yield from _moves(entry, folder / entry.name)
        else:
            yield entry, folder / entry.name


def _move_in(stages: dict[Path, Path]) -> None:
    """Replaces every target or none. In the second case the stages are kept, under visible names."""
    moves = {folder: list(_moves(stage, folder)) for folder, stage in stages.items()}
    target = next(iter(stages))
    try:
        with ExitStack() as cleanup, ExitStack() as undo:
            for folder, pairs in moves.items():
                backups = cleanup.enter_context(hidden_folder(folder))
                for entry, target in pairs:
                    _replace(entry, target, backups, undo)
            undo.pop_all()
    except OSError as error:
        name = f"new-result-{secrets.token_hex(3)}"
        kept = [str(stage.rename(folder / name)) for folder, stage in stages.items()]
        raise KerasRSError(
            f"Cannot replace {target}: {error.strerror or error}. Close the program that has it open. "
            f"Nothing was replaced, and the new result is in {' and '.join(kept)}."
        ) from None


def _replace(entry: Path, target: Path, backups: Path, undo: ExitStack) -> None:
    """Moves `entry` to `target`, and notes in `undo` how to take that back."""
    for sidecar in _sidecars(target):
        undo.callback(sidecar.replace(backups / secrets.token_hex(8)).replace, sidecar)
    if not target.is_file():
        undo.callback(entry.replace(target).replace, entry)
        return
    target.replace(target)  # Fails on Windows if the file is open, and its backup could then not be removed.
    # A link, so that a kill at any moment leaves a whole file at the target.
    backup = backups / secrets.token_hex(8)
    try:
        os.link(target, backup, follow_symlinks=False)
    except (OSError, NotImplementedError):  # The file system has no links.
        shutil.copy2(target, backup, follow_symlinks=False)
    entry.replace(target)
    undo.callback(backup.replace, target)
    undo.callback(target.replace, entry)
