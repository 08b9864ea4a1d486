"""Fetches a catalogue data set, whole or not at all."""

import hashlib
import http.client
import re
import shutil
import tempfile
import time
import urllib.error
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from pathlib import Path
from typing import IO

import filelock

from keras_rs.errors import KerasRSError, first_line
from keras_rs.outputs import STAGING_PREFIX, check_writable, provisional_folder, writing_to
from keras_rs.progress import progress
from keras_rs.raster.archives import unpack
from keras_rs.scenes.discovery.catalogue import DataSet

_TIMEOUT_SECONDS = 60
# The pauses between attempts that bring nothing new.
RETRY_SECONDS: tuple[float, ...] = (0.5, 1, 2, 4)
_LONGEST_WAIT_SECONDS = 60


def fetch(data_set: DataSet) -> Path:
    """The data set's folder. It is downloaded first if it is absent and has an address."""
    folder = data_set.folder
    if data_set.is_here:
        return folder
    by_hand = f"Get it from {data_set.url} and unpack it into {folder}"
    if data_set.checksum is None:
        raise KerasRSError(f"{data_set.title} cannot be downloaded by a program. {by_hand}")
    algorithm, _, expected = data_set.checksum.partition(":")
    check_writable(folder)
    nearest = next(filter(Path.exists, (folder, *folder.absolute().parents)))
    # A file with no name, which the system frees however the process ends.
    with tempfile.TemporaryFile(dir=nearest) as archive:
        try:
            _download(data_set.url, archive, folder)
        except (OSError, http.client.HTTPException) as error:
            raise KerasRSError(f"Cannot download {data_set.title}: {first_line(error)}. {by_hand}") from None
        archive.seek(0)
        digest = hashlib.new(algorithm, usedforsecurity=False)
        found = hashlib.file_digest(archive, lambda: digest).hexdigest()
        if found != expected:
            raise KerasRSError(
                f"The download of {data_set.title} is cut short or changed: its {algorithm} is {found}, "
                f"not {expected}. Try again."
            )
        with provisional_folder(folder.parent), _locked(folder):
            if not data_set.is_here:  # Another worker may have been faster.
                _install(archive, data_set)
    return folder


def _download(url: str, file: IO[bytes], target: Path) -> None:
    """Writes all of `url` to `file`. After a passing fault it goes on from where it was."""
    pauses, furthest = iter(RETRY_SECONDS), 0
    while True:
        try:
            with writing_to(target):
                return _continue(url, file)
        except (OSError, http.client.HTTPException) as error:
            if file.tell() > furthest:
                pauses, furthest = iter(RETRY_SECONDS), file.tell()
            pause = next(pauses, None)
            if pause is None or not _may_pass(error):
                raise
            asked = error.headers.get("Retry-After", "") if isinstance(error, urllib.error.HTTPError) else ""
            time.sleep(min(int(asked), _LONGEST_WAIT_SECONDS) if asked.isdecimal() else pause)


def _may_pass(error: Exception) -> bool:
    if not isinstance(error, urllib.error.HTTPError):
        return True
    return error.code >= 500 or error.code in (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)


def _continue(url: str, file: IO[bytes]) -> None:
    request = urllib.request.Request(url, headers={"Range": f"bytes={file.tell()}-"} if file.tell() else {})
    with urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS) as response:
        # A server may ignore the range, and send the whole file again.
        part = re.match(r"bytes (\d+)-\d+/(\d+)?", response.headers.get("Content-Range", ""))
        file.truncate(file.seek(int(part[1]) if part else 0))
        size = int(part[2]) if part and part[2] else file.tell() + (response.length or 0)
        with progress("Downloading", size or 1) as advance:
            advance(file.tell())
            while block := response.read1(2**20):
                file.write(block)
                advance(len(block))
    if file.tell() < size:
        raise ConnectionError(f"the connection closed after {file.tell():,} of {size:,} bytes")


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    path = folder.with_name(f".{folder.name}.lock")
    with filelock.FileLock(path):
        try:
            yield
        finally:
            with suppress(OSError):
                path.unlink()


def _install(archive: IO[bytes], data_set: DataSet) -> None:
    """Unpacks under a hidden name, in place of what a killed run left there, and then shows the files."""
    folder = data_set.folder
    stage = folder / STAGING_PREFIX if folder.exists() else folder.with_name(STAGING_PREFIX + folder.name)
    shutil.rmtree(stage, ignore_errors=True)
    try:
        stage.mkdir()
        unpack(archive, stage, shown_as=data_set.title)
        if folder.exists():
            for entry in stage.iterdir():
                entry.replace(folder / entry.name)
        else:
            stage.replace(folder)
    finally:
        shutil.rmtree(stage, ignore_errors=True)
