"""The state of an unfinished run, in one file that is replaced atomically."""

import json
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from keras_rs.classifier.metadata import FORMAT_VERSION, check_format
from keras_rs.errors import KerasRSError, first_few, first_line
from keras_rs.outputs import staged_file

CHECKPOINT_NAME = "checkpoint.npz"


@dataclass
class Checkpoint:
    """What a run has finished: `done` epochs, levels or rounds. `identity` says which run it is."""

    identity: dict[str, Any]
    done: int = 0
    seconds: float = 0.0
    history: list[dict[str, Any]] = field(default_factory=list)
    arrays: Sequence[np.ndarray] = ()


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    """Replaces the file at `path`."""
    state = {key: value for key, value in vars(checkpoint).items() if key != "arrays"}
    text = json.dumps(state | {"format_version": FORMAT_VERSION})
    with staged_file(path) as stage:
        np.savez(stage, *checkpoint.arrays, state=np.frombuffer(text.encode(), np.uint8))


def read_checkpoint(path: Path) -> Checkpoint:
    """The inverse of `write_checkpoint`."""
    try:
        with np.load(path, allow_pickle=False) as file:
            state = json.loads(file["state"].tobytes())
            arrays = [file[f"arr_{index}"] for index in range(len(file.files) - 1)]
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise KerasRSError(
            f"{path} is damaged ({first_line(error)}). Start again with --overwrite."
        ) from None
    check_format(state.pop("format_version"), str(path))
    return Checkpoint(**state, arrays=arrays)


def check_same_run(earlier: Mapping[str, Any], now: Mapping[str, Any], folder: Path) -> None:
    """Refuses to resume another run, and names what differs."""
    differences = [
        f"the {key} was {earlier[key]}, and is now {now[key]}"
        for key in ("model", "seed")
        if earlier[key] != now[key]
    ]
    if not differences:
        differences = [
            f"the {part} scenes differ ({_scenes(earlier['data'].get(part))} then, "
            f"{_scenes(now['data'].get(part))} now)"
            for part in sorted({*earlier["data"], *now["data"]})
            if earlier["data"].get(part) != now["data"].get(part)
        ]
    if not differences and earlier.get("classes", now["classes"]) != now["classes"]:
        differences = [f"the classes were in the order {first_few(earlier['classes'])}"]
    if not differences:  # A setting that a later release added has its old behaviour as its default.
        differences = [
            f"{key} was {value}, and is now {now['recipe'].get(key)}"
            for key, value in earlier["recipe"].items()
            if now["recipe"].get(key) != value
        ]
    if differences:
        raise KerasRSError(
            f"Cannot resume {folder}: {'; '.join(differences)}. "
            "Repeat its command, or start again with --overwrite."
        )


def _scenes(facts: Mapping[str, Any] | None) -> str:
    return "none" if facts is None else f"{facts['scenes']} with fingerprint {facts['fingerprint'][:8]}"
