"""The steps that an interrupted `train_map` has finished."""

import json
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from keras_rs.classifier.metadata import FORMAT_VERSION, check_format
from keras_rs.errors import KerasRSError, first_few
from keras_rs.outputs import staged_file

_FOLDER, _IDENTITY = "train-map.unfinished", "identity.json"


def is_unfinished(out: Path) -> bool:
    """Whether a run began in this folder, and did not end."""
    return (out / _FOLDER / _IDENTITY).exists()


class Unfinished:
    """A folder with a file for each finished step. The same run takes them up, and another is refused."""

    def __init__(self, out: Path, identity: Mapping[str, Any], overwrite: bool) -> None:
        self.folder = out / _FOLDER
        now = json.loads(json.dumps({"format_version": FORMAT_VERSION, **identity}, default=str))
        if overwrite or not is_unfinished(out):
            self.remove()
            with staged_file(self.folder / _IDENTITY) as stage:
                stage.write_text(json.dumps(now), encoding="utf-8")
        try:
            earlier = json.loads((self.folder / _IDENTITY).read_bytes())
            version = int(earlier["format_version"])
        except (ValueError, KeyError, TypeError):
            raise KerasRSError(f"{self.folder} is damaged. Start again with --overwrite.") from None
        check_format(version, str(self.folder))
        if changed := [key for key in identity if earlier.get(key) != now[key]]:
            raise KerasRSError(
                f"{out} holds an unfinished run that differs in its {first_few(changed)}. "
                "Repeat its command, or start again with --overwrite."
            )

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
