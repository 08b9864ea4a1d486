"""Unpacks zip and tar archives, within limits and within their folder."""

import lzma
import shutil
import stat
import tarfile
import zipfile
import zlib
from pathlib import Path, PureWindowsPath

from keras_rs.errors import KerasRSError, first_line
from keras_rs.outputs import writing_to
from keras_rs.tables import decode

MAX_UNPACKED_BYTES = 64 * 2**30
MAX_MEMBERS = 2_000_000
ARCHIVE_SUFFIXES = (".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")
_ZIP_SUFFIXES = (".zip", ".kmz", ".shz")
_UTF8_FLAG = 0x800
_DOS_FOLDER = 0x10
_FAULTS = (zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError, EOFError, RuntimeError, OSError)


def unpack(archive: Path, folder: Path, encoding: str | None = None) -> None:
    """Unpacks an archive's files into `folder`, but no links. `encoding` is that of a zip archive's names."""
    try:
        with writing_to(folder):
            if archive.suffix.lower() in _ZIP_SUFFIXES:
                with zipfile.ZipFile(archive) as zipped:
                    entries = _zip_entries(archive, zipped.infolist(), encoding)
                    _check(archive, [(entry.filename, entry.file_size) for entry in entries], folder)
                    zipped.extractall(folder, entries)
            else:
                with tarfile.open(archive) as tarred:
                    members = [member for member in tarred if member.isfile()]
                    _check(archive, [(member.name, member.size) for member in members], folder)
                    tarred.extractall(folder, members, filter="data")
    except _FAULTS as error:
        raise KerasRSError(
            f"Cannot unpack {archive}: {first_line(error)}. Fetch it again, or unpack it yourself."
        ) from None


def _zip_entries(
    archive: Path, entries: list[zipfile.ZipInfo], encoding: str | None
) -> list[zipfile.ZipInfo]:
    """The entries to unpack, under the names that were meant. Windows and macOS state no encoding."""
    unmarked = [e for e in entries if not e.flag_bits & _UTF8_FLAG and e.filename == e.orig_filename]
    stored = "\n".join(entry.filename.replace("\n", " ") for entry in unmarked).encode("cp437")
    for entry, name in zip(unmarked, decode(stored, archive, encoding).split("\n"), strict=False):
        entry.filename = name
    for entry in entries:
        entry.filename = entry.filename.replace("\\", "/")
        if entry.external_attr & _DOS_FOLDER and not entry.file_size:
            entry.filename += "/"
    return [entry for entry in entries if not stat.S_ISLNK(entry.external_attr >> 16)]


def _check(archive: Path, members: list[tuple[str, int]], folder: Path) -> None:
    """Refuses, by the members' names and sizes, what is too large or would leave its folder."""
    size = sum(size for _, size in members)  # No more is read than a member claims.
    if size > MAX_UNPACKED_BYTES or len(members) > MAX_MEMBERS:
        raise KerasRSError(
            f"{archive} unpacks to {size / 2**30:.1f} GiB in {len(members):,} files, over the limit of "
            f"{MAX_UNPACKED_BYTES / 2**30:.0f} GiB or {MAX_MEMBERS:,} files. "
            "Unpack it yourself, and give the folder."
        )
    if size > shutil.disk_usage(folder).free:
        raise KerasRSError(
            f"{archive} unpacks to {size / 2**30:.1f} GiB, more than is free in {folder.parent}."
        )
    for name, _ in members:
        path = PureWindowsPath(name)  # It knows both kinds of slash, and drives.
        if path.anchor or ".." in path.parts:
            raise KerasRSError(
                f"{archive} holds {name!r}, which would lie outside its folder. Do not trust it."
            )
