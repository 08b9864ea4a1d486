"""Warns when a model is scored on the scenes that trained it."""

import os
import string
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from keras_rs.classifier.metadata import Metadata
from keras_rs.errors import KerasRSError, warn
from keras_rs.inference.saved import find_saved
from keras_rs.outputs import PathLike
from keras_rs.presets import FOLDER, is_preset, preset_record
from keras_rs.scenes.discovery.manifest import training_files
from keras_rs.scenes.scene_set import SceneSet, records


def warn_of_training_scenes(source: PathLike, metadata: Metadata, scenes: SceneSet) -> None:
    """Checks the scenes against the record of the preset, or of the run, that `source` comes from."""
    if is_preset(source):
        _check_preset(str(source), scenes)
        return
    folder = Path(source) if os.path.isdir(source) else Path(source).parent
    if (folder / "split.csv").is_file() and _is_of_run(metadata, folder):
        _check_split(folder / "split.csv", scenes)


def warn_of_starting_point(settings: Mapping[str, Any], test: SceneSet) -> None:
    """Checks the test scenes against those that trained the model in the setting `start`."""
    source = settings.get("start")
    if isinstance(source, str | os.PathLike) and (is_preset(source) or os.path.exists(source)):
        warn_of_training_scenes(source, find_saved(source).metadata, test)


def _is_of_run(metadata: Metadata, folder: Path) -> bool:
    """A copy or an export of a run's model has the statistics of the same training scenes."""
    try:
        return find_saved(folder).metadata.imagery == metadata.imagery
    except KerasRSError:
        return False


def _check_preset(name: str, scenes: SceneSet) -> None:
    # A record lists only its test scenes. The others have the same names, with other numbers.
    held = set(preset_record(name)["test_scenes"].split())
    prefixes = {stem.rstrip(string.digits) for stem in held}
    others = [scene.key for scene in records(scenes) if scene.key not in held]
    if count := sum(stem.rstrip(string.digits) in prefixes for stem in others):
        warn(
            f"{count} of these {len(scenes)} scenes are named like those that trained {name}, which would "
            f"inflate the accuracy. {FOLDER / name}.json lists the held-out ones."
        )


def _check_split(split: Path, scenes: SceneSet) -> None:
    try:
        trained = training_files(split)
    except KerasRSError as error:
        warn(f"Cannot tell whether these scenes trained the model. {error}")
        return
    if count := sum(Path(path).resolve() in trained for path in scenes.paths):
        warn(
            f"{count} of these {len(scenes)} scenes trained this model, which inflates the accuracy. "
            f"Evaluate on {split} for the held-out ones."
        )
