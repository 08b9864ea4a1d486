"""The folder of a run: who may write to it, and what it holds."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from keras_rs.errors import KerasRSError
from keras_rs.outputs import STAGING_PREFIX, check_folder, provisional_folder, writing_to
from keras_rs.training.checkpoints import CHECKPOINT_NAME

RUN_FILES = (
    "model.keras",
    "metrics.json",
    "predictions.csv",
    "split.csv",
    "history.csv",
    "report.html",
    "run.json",
)
_LOCK_NAME = ".lock"


def check_run_folder(folder: Path, resume: bool, overwrite: bool) -> None:
    """Refuses a folder whose content a new run would replace unasked."""
    if resume and overwrite:
        raise KerasRSError("--resume goes on with a run, and --overwrite replaces it. Pass one of them.")
    is_unfinished = (folder / CHECKPOINT_NAME).exists()
    if is_unfinished and not (resume or overwrite):
        raise KerasRSError(
            f"{folder} holds a run that is unfinished or still running. Pass --resume, or --overwrite."
        )
    check_folder(
        folder, RUN_FILES, overwrite or (resume and (is_unfinished or (folder / "run.json").exists()))
    )


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Holds the folder for this process. The system frees the lock when the process dies."""
    lock = filelock.FileLock(folder / _LOCK_NAME, timeout=0)
    with provisional_folder(folder):
        try:
            with writing_to(folder):
                lock.acquire()
        except filelock.Timeout:
            raise KerasRSError(
                f"Another run is writing to {folder}. Wait for it, or choose another --out."
            ) from None
        try:
            for leftover in folder.glob(f"{STAGING_PREFIX}*"):
                shutil.rmtree(leftover, ignore_errors=True)
            yield
        finally:
            with suppress(OSError):
                (folder / _LOCK_NAME).unlink()
            lock.release()
