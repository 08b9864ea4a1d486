"""Unpacks zip archives, within limits and within their folder."""

import shutil
import stat
import zipfile
import zlib
from pathlib import Path, PurePosixPath

from keras_rs.errors import KerasRSError
from keras_rs.outputs import writing_to

MAX_UNPACKED_BYTES = 64 * 2**30
MAX_MEMBERS = 2_000_000
_UTF8_FLAG = 0x800


def unpack(archive: Path, folder: Path) -> None:
    """Unpacks the files of `archive` into `folder`. Links are left out."""
    try:
        with zipfile.ZipFile(archive) as zipped, writing_to(folder):
            members = zipped.infolist()
            _check_size(archive, members, folder)
            targets = [folder / _inner_path(archive, member) for member in members]
            for member, target in zip(members, targets, strict=True):
                if member.is_dir():
                    target.mkdir(parents=True, exist_ok=True)
                elif not stat.S_ISLNK(member.external_attr >> 16):
                    target.parent.mkdir(parents=True, exist_ok=True)
                    with zipped.open(member) as source, target.open("xb") as copy:
                        shutil.copyfileobj(source, copy)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError) as error:
        raise KerasRSError(
            f"Cannot unpack {archive}: {error}. Fetch it again, or unpack it yourself."
        ) from None


def _check_size(archive: Path, members: list[zipfile.ZipInfo], folder: Path) -> None:
    size = sum(member.file_size for member in members)  # zipfile reads no more than a member claims.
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


def _inner_path(archive: Path, member: zipfile.ZipInfo) -> PurePosixPath:
    name = member.filename
    if not member.flag_bits & _UTF8_FLAG:  # macOS writes UTF-8 without saying so.
        try:
            name = name.encode("cp437").decode("utf-8")
        except UnicodeError:
            name = member.filename
    path = PurePosixPath(name.replace("\\", "/"))
    if path.is_absolute() or any(part == ".." or Path(part).drive for part in path.parts):
        raise KerasRSError(f"{archive} holds {name!r}, which would lie outside its folder. Do not trust it.")
    return path
