"""What a method is known by, so that the rows of one never pass for those of another."""

import hashlib
import inspect
import json
import os
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from keras_rs.benchmarking.methods import ComparedMethod, Model, is_ours, recipe_of, revision
from keras_rs.errors import KerasRSError
from keras_rs.models.registry import find_model
from keras_rs.scenes.scene_set import SceneSet
from keras_rs.training.recipes import GeneralRecipe

_FILE_SETTINGS = ("weights", "start", "teacher")
_STOPPING = ("monitor", "mode", "patience", "baseline", "restore_best_weights", "start_from_epoch")
_SLOWING = ("factor", "cooldown", "min_lr")
# It stands for an empty revision, before a dot.
_PLAIN = "plain"


def identify(method: ComparedMethod, dataset: str, scenes: SceneSet) -> str:
    """The method's revision.

    The recipe's revision is followed by a hash of all else that settles the results: the files that the
    settings name, the commit of a backbone on the Hub, the callbacks that steer the training, the network
    that a user's builder makes, and the model behind a name that the user gave.
    """
    of_recipe = revision(method.model, method.recipe, dataset)
    settings = recipe_of(method.model, method.recipe, dataset).updated(method.used_settings)
    paths = [getattr(settings, key, None) for key in _FILE_SETTINGS]
    contents = [_file_digest(Path(path)) for path in paths if path and os.path.exists(path)]
    contents += filter(None, map(_steering, method.callbacks))
    if hasattr(settings, "weights_revision"):
        with suppress(KerasRSError):  # Its trial will say why the weights cannot be had.
            contents += filter(None, [settings.weights_revision()])
    if is_ours(method.model):
        contents += [str(method.model)] * (method.model != method.name)
    elif isinstance(settings, GeneralRecipe) or find_model(method.model).original:
        contents.append(_network_digest(method.model, settings, scenes))
    return f"{of_recipe or _PLAIN}.{_hash(contents)}" if contents else of_recipe


def recipe_part(found: str) -> str:
    """The recipe's revision, within a method's."""
    return found.partition(".")[0].removeprefix(_PLAIN)


def _network_digest(model: Model, recipe: Any, scenes: SceneSet) -> str:
    from keras_rs.training.own_networks import builder_digest  # It starts TensorFlow.

    architecture = find_model(model)
    imagery = scenes.describe()
    with suppress(KerasRSError):  # Its trial will say why the recipe does not suit the scenes.
        recipe = recipe.resolved(imagery, len(scenes))
    if architecture.original:
        arguments = recipe.arguments_of(architecture.original.builder)
        given = {key: value for key, value in arguments.items() if value is not None}
        architecture = replace(architecture, build=partial(architecture.builder, **given), original=None)
    return builder_digest(architecture, recipe, imagery, len(scenes.class_names))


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
