"""The state of an unfinished run, in one file that is replaced atomically."""

import json
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from keras_rs.errors import KerasRSError, first_line
from keras_rs.outputs import staged_file
from keras_rs.upgrades import FORMAT_VERSION, Kind, upgraded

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


def read_checkpoint(path: Path, kind: Kind = "run") -> Checkpoint:
    """The inverse of `write_checkpoint`. A JSON file, such as `run.json`, gives only an identity."""
    try:
        if path.suffix == ".json":
            identity = json.loads(path.read_bytes())
            state = {"format_version": identity["format_version"], "identity": identity}
        else:
            with np.load(path, allow_pickle=False) as file:
                state = json.loads(file["state"].tobytes())
                state["arrays"] = [file[f"arr_{index}"] for index in range(len(file.files) - 1)]
        identity = state.pop("identity") | {"format_version": state.pop("format_version")}
        return Checkpoint(upgraded(kind, identity, str(path)), **state)
    except KerasRSError:
        raise
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise KerasRSError(
            f"{path} is damaged, or is not the record of a run ({first_line(error)}). "
            "Choose another `out`, or start again with `overwrite=True`."
        ) from None
