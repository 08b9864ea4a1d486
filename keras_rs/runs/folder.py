"""The folder of a run: what it holds, who may write to it, and which run may resume its work."""

import json
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from keras_rs.errors import KerasRSError
from keras_rs.outputs import STAGING_PREFIX, check_folder, provisional_folder, staged_file, writing_to
from keras_rs.training.checkpoints import CHECKPOINT_NAME, read_checkpoint
from keras_rs.upgrades import FORMAT_VERSION

RUN_FILES = (
    "model.keras",
    "metrics.json",
    "predictions.csv",
    "split.csv",
    "history.csv",
    "report.html",
    "run.json",
)
# Holds the teacher and its probabilities until the student is trained.
TEACHING = "teacher.unfinished"
_LOCK_NAME = ".lock"
_IDENTITY = "identity.json"


def check_run_folder(folder: Path, resume: bool, overwrite: bool, inputs: Sequence[object] = ()) -> None:
    """Refuses a folder whose content a new run would replace unasked."""
    if resume and overwrite:
        raise KerasRSError("`resume` goes on with a run, and `overwrite` replaces it. Pass one of them.")
    is_unfinished = (folder / CHECKPOINT_NAME).exists() or any(folder.glob(f"{TEACHING}/*.np[yz]"))
    if is_unfinished and not (resume or overwrite):
        raise KerasRSError(
            f"{folder} holds a run that is unfinished or running. Pass `resume=True` or `overwrite=True`."
        )
    is_resumed = resume and (is_unfinished or (folder / "run.json").exists())
    runs = [Path(source, "model.keras") for source in inputs if isinstance(source, str | Path)]
    check_folder(folder, RUN_FILES, overwrite or is_resumed, [*inputs, *runs])


def stored_run(folder: Path) -> Path:
    """The file from which the run in a folder goes on: its checkpoint or, if it is finished, `run.json`."""
    checkpoint = folder / CHECKPOINT_NAME
    return folder / "run.json" if not checkpoint.exists() and (folder / "run.json").exists() else checkpoint


def links_exactly(folder: Path) -> bool:
    """Whether the split of the run in a folder linked scenes only by equal pixels and by groups."""
    if stored_run(folder).exists():
        return read_checkpoint(stored_run(folder)).identity.get("links_exactly", False)
    teaching = folder / TEACHING / _IDENTITY
    return teaching.exists() and read_checkpoint(teaching, "map run").identity.get("links_exactly", False)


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
                f"Another run is writing to {folder}. Wait for it, or choose another `out`."
            ) from None
        try:
            for leftover in folder.glob(f"{STAGING_PREFIX}*"):
                shutil.rmtree(leftover, ignore_errors=True)
            yield
        finally:
            with suppress(OSError):
                (folder / _LOCK_NAME).unlink()
            lock.release()


def check_same_run(earlier: Mapping[str, Any], now: Mapping[str, Any], folder: Path) -> None:
    """Refuses to resume another run, and names the first part of its identity that differs."""
    for key, value in now.items():
        if differences := "; ".join(_differences(key, earlier.get(key), value)):
            raise KerasRSError(
                f"Cannot resume the run in {folder}, which differs in its {key}: the {differences}. "
                "Repeat its command, or start again with `overwrite=True`."
            )


def _differences(name: str, then: Any, now: Any) -> Iterator[str]:
    if then == now:
        return
    if any(isinstance(value, dict) and "fingerprint" in value for value in (then, now)):
        counts = [value["scenes"] if value else "none" for value in (then, now)]
        yield f"{name} scenes differ ({counts[0]} then, {counts[1]} now)"
    elif isinstance(then, dict) and isinstance(now, dict):
        for key in then | now:
            yield from _differences(key, then.get(key), now.get(key))
    else:
        yield f"{name} was {then}, and is now {now}"


def is_unfinished(folder: Path) -> bool:
    """Whether a run began to store its steps in this folder, and did not end."""
    return (folder / _IDENTITY).exists()


class Unfinished:
    """A folder with a file for each finished step of a run."""

    def __init__(self, folder: Path, identity: Mapping[str, Any], overwrite: bool) -> None:
        self.folder = folder
        text = json.dumps({"format_version": FORMAT_VERSION, **identity}, default=str)
        if is_unfinished(folder) and not overwrite:
            check_same_run(read_checkpoint(folder / _IDENTITY, "map run").identity, json.loads(text), folder)
            return
        self.remove()
        with staged_file(folder / _IDENTITY) as stage:
            stage.write_text(text, encoding="utf-8")

    def array(self, name: str, compute: Callable[..., np.ndarray], *arguments: Any) -> np.ndarray:
        """`compute(*arguments)`, unless an earlier attempt has stored it under this name."""
        path = self.folder / f"{name}.npy"
        if not path.exists():
            values = compute(*arguments)
            with staged_file(path) as stage:
                np.save(stage, values)
        return np.load(path, allow_pickle=False)

    def remove(self) -> None:
        """Forgets all steps."""
        shutil.rmtree(self.folder, ignore_errors=True)
