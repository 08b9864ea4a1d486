"""Fetches a catalogue data set, whole or not at all."""

import hashlib
import http.client
import tempfile
import urllib.request
from pathlib import Path

from keras_rs.data.discovery.archives import unpack
from keras_rs.data.discovery.catalogue import DataSet
from keras_rs.errors import KerasRSError, first_line
from keras_rs.outputs import STAGING_PREFIX, staged_folder, writing_to
from keras_rs.progress import progress

_TIMEOUT_SECONDS = 60


def fetch(data_set: DataSet) -> Path:
    """The data set's folder. It is downloaded first if it is absent and has an address."""
    folder = data_set.folder
    if data_set.is_here:
        return folder
    by_hand = f"Get it from {data_set.url} and unpack it into {folder}"
    if data_set.checksum is None:
        raise KerasRSError(f"{data_set.title} cannot be downloaded by a program. {by_hand}")
    algorithm, _, expected = data_set.checksum.partition(":")
    with (
        staged_folder(folder) as stage,
        tempfile.TemporaryDirectory(prefix=STAGING_PREFIX, dir=stage.parent) as work,
    ):
        archive = Path(work, f"{data_set.name}.zip")
        try:
            found = _download(data_set.url, archive, algorithm)
        except (OSError, http.client.HTTPException) as error:
            raise KerasRSError(f"Cannot download {data_set.title}: {first_line(error)}. {by_hand}") from None
        if found != expected:
            raise KerasRSError(
                f"The download of {data_set.title} is cut short or changed: its {algorithm} is {found}, "
                f"not {expected}. Try again."
            )
        unpack(archive, stage)
    return folder


def _download(url: str, path: Path, algorithm: str) -> str:
    digest = hashlib.new(algorithm, usedforsecurity=False)
    with (
        urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as response,
        writing_to(path),
        path.open("wb") as file,
        progress("Downloading", int(response.headers.get("Content-Length", 0)) or 1) as advance,
    ):
        while block := response.read(2**20):
            digest.update(block)
            file.write(block)
            advance(len(block))
    return digest.hexdigest()
