"""What a method is known by, so that the rows of one never pass for those of another."""

import hashlib
import inspect
import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from keras_rs.benchmarking.methods import ComparedMethod, Model, is_ours, recipe_of, revision
from keras_rs.errors import KerasRSError
from keras_rs.models.registry import find_model
from keras_rs.scenes.scene_set import SceneSet
from keras_rs.training.recipes import GeneralRecipe
from keras_rs.upgrades.stored_results import source_revision

_FILE_SETTINGS = ("weights", "start", "teacher")
_STOPPING = ("monitor", "mode", "patience", "baseline", "restore_best_weights", "start_from_epoch")
_SLOWING = ("factor", "cooldown", "min_lr")
# It stands for an empty revision, before a dot.
_PLAIN = "plain"


def identify(method: ComparedMethod, recipe: str, dataset: str, scenes: SceneSet) -> tuple[str, str | None]:
    """The method's revision, and perhaps another under which a release stored the same method.

    The recipe's revision is followed by a hash of all else that settles the results: the files that the
    settings name, the commit of a backbone on the Hub, the callbacks that steer the training, and the network
    that a user's builder makes.
    """
    own = revision(method.model, recipe, dataset)
    settings = recipe_of(method.model, recipe, dataset).updated(json.loads(method.settings or "{}"))
    paths = [getattr(settings, key, None) for key in _FILE_SETTINGS]
    steering = list(filter(None, map(_steering, method.callbacks)))
    contents = [_file_digest(Path(path)) for path in paths if path and os.path.exists(path)] + steering
    if hasattr(settings, "weights_revision"):
        with suppress(KerasRSError):  # Its trial will say why the weights cannot be had.
            contents += filter(None, [settings.weights_revision()])
    earlier: str | None = own
    if isinstance(settings, GeneralRecipe) and not is_ours(method.model):
        digest, by_source = _identify_builder(method.model, settings, scenes)
        contents.append(digest)
        earlier = by_source if recipe == "fast" else None
    if not contents:
        return own, None
    return f"{own or _PLAIN}.{_hash(contents)}", None if steering else earlier


def recipe_part(found: str) -> str:
    """The recipe's revision, within a method's."""
    return found.partition(".")[0].removeprefix(_PLAIN)


def _identify_builder(model: Model, settings: GeneralRecipe, scenes: SceneSet) -> tuple[str, str | None]:
    from keras_rs.classifier.structure import structure_of  # These start TensorFlow.
    from keras_rs.training.own_networks import build_network, is_pretrained, network_digest

    architecture = find_model(model)
    imagery = scenes.describe()
    side = settings.resolved(imagery, len(scenes)).size
    shape = (side, side, imagery.band_count)
    given = (None, None, imagery.band_count) if settings.patch_ratio else shape
    try:
        network = build_network(architecture.builder, architecture.name, len(scenes.class_names), given, 0)
        digest = network_digest(network, shape)
    except Exception:  # It is the user's code, and its trial will say what is wrong.
        return "", None
    by_source = source_revision(architecture.builder)
    is_as_released = by_source and not is_pretrained(network) and not structure_of(network).pixels
    return digest, by_source if is_as_released else None


def _file_digest(path: Path) -> str:
    """A hash of a file, of a run's model, or of the files in a folder of weights."""
    if (path / "model.keras").is_file():
        path = path / "model.keras"
    digests = []
    for file in sorted(filter(Path.is_file, path.iterdir())) if path.is_dir() else [path]:
        with file.open("rb") as stream:
            digests.append(hashlib.file_digest(stream, "sha256").hexdigest())
    return _hash(digests)


def _steering(callback: Any) -> str | None:
    """The settings of a Keras callback that sets the rate or stops the training."""
    if callable(schedule := getattr(callback, "schedule", None)):
        present_rate = [1.0] * (len(inspect.signature(schedule).parameters) > 1)
        rates = []
        for epoch in range(200):
            with suppress(LookupError):  # A table of rates may be shorter.
                rates.append(str(schedule(epoch, *present_rate)))
        return _hash(rates)
    if not hasattr(callback, "patience"):
        return None
    values = [getattr(callback, key, None) for key in (*_STOPPING, *_SLOWING)]
    return repr([type(callback).__name__, abs(getattr(callback, "min_delta", 0)), *values])


def _hash(values: Any) -> str:
    return hashlib.sha256(json.dumps(values).encode()).hexdigest()[:8]
