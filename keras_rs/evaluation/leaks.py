"""Finds the ground that a trained model has seen."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from keras_rs.classifier.metadata import Metadata
from keras_rs.errors import KerasRSError
from keras_rs.inference.saved import Saved, find_saved
from keras_rs.raster.read_options import ReadOptions
from keras_rs.scenes.decoding import decode_files
from keras_rs.scenes.discovery.listing import Entry
from keras_rs.scenes.discovery.manifest import training_files
from keras_rs.scenes.ground import Ground, Stored
from keras_rs.scenes.scene_set import SceneSet


def seen_by(source: Any) -> Ground | None:
    """The ground that a model, or a `Saved` one, has seen. None means that nothing tells.

    An export holds no fingerprints, and nor does every stored model. Inside the run's folder, the run tells.
    """
    if source.metadata.seen is not None:
        return Ground.from_config(source.metadata.seen)
    if isinstance(source, Saved):
        with suppress(KerasRSError, OSError):
            return _seen_by_run(source.path.parent, source.metadata)
    return None


def unseen(scenes: SceneSet, seen: Stored | None) -> SceneSet:
    """The scenes that a model with these fingerprints may be scored on."""
    return scenes if seen is None else scenes.unseen(Ground.from_config(seen))


def _seen_by_run(folder: Path, metadata: Metadata) -> Ground | None:
    run = find_saved(folder).metadata
    if run.imagery.mean != metadata.imagery.mean:  # The same statistics come from the same scenes.
        return None
    if run.seen is not None:
        return Ground.from_config(run.seen)
    entries = [Entry(file, file.name) for file in training_files(folder / "split.csv")]
    scenes, unreadable = decode_files(entries, ReadOptions())
    return None if unreadable else Ground.of(scenes.records, to_keep=True)
