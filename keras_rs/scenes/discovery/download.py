"""Fetches a catalogue data set from Hugging Face, whole or not at all."""

import hashlib
from pathlib import Path

import filelock

from keras_rs.errors import KerasRSError, first_line
from keras_rs.outputs import check_writable, hidden_folder, staged_folder
from keras_rs.raster.archives import unpack
from keras_rs.scenes.discovery.catalogue import DataSet, HubArchive


def fetch(data_set: DataSet) -> Path:
    """The data set's folder. It is downloaded first if it is absent."""
    folder = data_set.folder
    if data_set.is_here:
        return folder
    by_hand = f"Get it from {data_set.url} and unpack it into {folder}"
    if data_set.archive is None:
        raise KerasRSError(f"{data_set.title} cannot be downloaded by a program. {by_hand}")
    check_writable(folder)
    # The workers of a cluster may share the folder, so they take turns.
    with filelock.FileLock(folder.with_name(f".{folder.name}.lock")):
        if data_set.is_here:
            return folder
        with hidden_folder(folder.parent) as downloads:
            archive = _download(data_set.archive, downloads, f"Cannot download {data_set.title}", by_hand)
            with staged_folder(folder) as stage:
                unpack(archive, stage)
    return folder


def _download(archive: HubArchive, folder: Path, failure: str, remedy: str) -> Path:
    from huggingface_hub import hf_hub_download

    try:
        path = hf_hub_download(
            archive.repository, archive.file, repo_type="dataset", revision=archive.revision, local_dir=folder
        )
    except Exception as error:  # The Hub's client and its HTTP library share no base class.
        raise KerasRSError(f"{failure}: {first_line(error)}. {remedy}") from None
    with open(path, "rb") as file:
        md5 = hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False)).hexdigest()
    if md5 != archive.md5:
        raise KerasRSError(f"{failure}: it is cut short or changed, with the MD5 sum {md5}. {remedy}")
    return Path(path)
