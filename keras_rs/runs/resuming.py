"""Resuming. A run stores its identity beside its work, and only the same run may take that work up."""

import json
import shutil
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from keras_rs.errors import KerasRSError
from keras_rs.outputs import staged_file
from keras_rs.training.checkpoints import read_checkpoint
from keras_rs.upgrades import FORMAT_VERSION

_IDENTITY = "identity.json"


def check_same_run(earlier: Mapping[str, Any], now: Mapping[str, Any], place: Path) -> None:
    """Refuses to resume another run, and names the first part of its identity that differs."""
    for key, value in now.items():
        if differences := "; ".join(_differences(key, earlier.get(key), value)):
            raise KerasRSError(
                f"Cannot resume the run in {place}, which differs in its {key}: the {differences}. "
                "Repeat its command, or start again with --overwrite."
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
