"""Unpacks zip and tar archives, within limits and within their folder."""

import io
import lzma
import shutil
import stat
import struct
import tarfile
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO

from keras_rs.errors import KerasRSError, first_line, warn
from keras_rs.outputs import writing_to

MAX_UNPACKED_BYTES = 64 * 2**30
MAX_MEMBERS = 2_000_000
ARCHIVE_SUFFIXES = (".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")
_UTF8_FLAG, _UNICODE_PATH, _DOS_FOLDER = 0x800, 0x7075, 0x10


def unpack(source: Path | IO[bytes], folder: Path, shown_as: str | None = None) -> None:
    """Unpacks the files of a zip archive into `folder`. Links are left out."""
    archive = shown_as or str(source)
    try:
        with zipfile.ZipFile(source) as zipped, writing_to(folder):
            members = zipped.infolist()
            _check_size(archive, [member.file_size for member in members], folder)
            names = _names(archive, members)
            targets = [folder / _inner_path(archive, name) for name in names]
            for member, name, target in zip(members, names, targets, strict=True):
                if name.endswith("/") or (member.external_attr & _DOS_FOLDER and not member.file_size):
                    target.mkdir(parents=True, exist_ok=True)
                elif not stat.S_ISLNK(member.external_attr >> 16):
                    target.parent.mkdir(parents=True, exist_ok=True)
                    with zipped.open(member) as packed, target.open("xb") as copy:
                        shutil.copyfileobj(packed, copy)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError) as error:
        raise KerasRSError(
            f"Cannot unpack {archive}: {error}. Fetch it again, or unpack it yourself."
        ) from None


def unpack_any(archive: Path, folder: Path) -> None:
    """Likewise for a zip or a tar archive."""
    if archive.suffix.lower() == ".zip":
        return unpack(archive, folder)
    try:
        with tarfile.open(archive) as tarred, writing_to(folder):
            members = [member for member in tarred if member.isfile()]
            _check_size(str(archive), [member.size for member in members], folder)
            for member in members:
                target = folder / _inner_path(str(archive), member.name.replace("\\", "/"))
                target.parent.mkdir(parents=True, exist_ok=True)
                with tarred.extractfile(member) or io.BytesIO() as packed, target.open("wb") as copy:
                    shutil.copyfileobj(packed, copy)
    except (tarfile.TarError, zlib.error, lzma.LZMAError, EOFError, OSError) as error:
        raise KerasRSError(
            f"Cannot unpack {archive}: {first_line(error)}. Fetch it again, or unpack it yourself."
        ) from None


def _check_size(archive: str, members: list[int], folder: Path) -> None:
    size = sum(members)  # No more is read than a member claims.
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


def _names(archive: str, members: list[zipfile.ZipInfo]) -> list[str]:
    """Each member's path, with forward slashes."""
    names, guessed = [], []
    for member in members:
        name = _unicode_name(member)
        if name is None:
            name = member.filename
            guessed.append(name)
        names.append(name.replace("\\", "/"))
    if guessed:
        warn(
            f"The names in {archive} are not Unicode. They are read as cp437, which gives {guessed[0]!r}; "
            "if that is wrong, unpack it yourself and give the folder."
        )
    return names


def _unicode_name(member: zipfile.ZipInfo) -> str | None:
    """A member's name, unless it is only in a code page, which the archive does not name."""
    if member.flag_bits & _UTF8_FLAG:
        return member.filename
    stored, extra = member.orig_filename.encode("cp437"), member.extra
    while len(extra) >= 4:
        kind, size = struct.unpack_from("<HH", extra)
        field, extra = extra[4 : 4 + size], extra[4 + size :]
        # The checksum tells whether the member was renamed after the field was written.
        if kind == _UNICODE_PATH and field[5:] and field[:5] == struct.pack("<BL", 1, zlib.crc32(stored)):
            stored = field[5:]
            break
    try:
        return stored.decode("utf-8").partition("\0")[0]  # macOS writes UTF-8 without saying so.
    except UnicodeDecodeError:
        return None


def _inner_path(archive: str, name: str) -> PurePosixPath:
    path = PurePosixPath(name)
    if path.is_absolute() or any(part == ".." or Path(part).drive for part in path.parts):
        raise KerasRSError(f"{archive} holds {name!r}, which would lie outside its folder. Do not trust it.")
    return path
