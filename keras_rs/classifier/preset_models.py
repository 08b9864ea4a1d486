"""Opens the trained models that ship with the package, whole or as a builder's `weights`."""

import inspect
import json
from collections.abc import Callable, Mapping
from typing import Any

import keras
import numpy as np

from keras_rs.classifier.metadata import Metadata
from keras_rs.classifier.preparation import ScenePreparation
from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.errors import KerasRSError
from keras_rs.layers.layout import standard_config
from keras_rs.presets import FOLDER, preset_record
from keras_rs.upgrades import upgraded

Builder = Callable[..., keras.Model]
# Recipe fields that act only in training, so a preset's weights do not depend on them.
_TRAINING_ARGUMENTS = ("dropout", "freeze", "patch_ratio")


def load_preset(name: str, build: Builder) -> SceneClassifier:
    """A preset of `build`'s model. One that ships only its classifier gets its backbone from Hugging Face."""
    if (path := FOLDER / f"{name}.keras").exists():
        return keras.saving.load_model(path, compile=False, safe_mode=True)
    with np.load(path.with_suffix(".npz"), allow_pickle=False) as file:
        config = upgraded("model", json.loads(file["config"].tobytes()), name)
        weights = [file["kernel"], file["bias"]]
    metadata = Metadata.from_config(config["metadata"])
    preparation = ScenePreparation.from_config(config["preparation"])
    with standard_config():
        network = build(
            len(metadata.class_names),
            preparation.output_size,
            classifier_activation=None,
            **_shaping_arguments(build, metadata.recipe),
        )
    network.get_layer("logits").set_weights(weights)
    return SceneClassifier(preparation, network, metadata, config["views"])


def with_preset(build: Builder, given: Mapping[str, Any]) -> keras.Model:
    """A builder's network with the preset that `given["weights"]` names, behind the preset's preparation."""
    arguments = dict(given)
    name = str(arguments.pop("weights"))
    model = preset_record(name)["model"]
    if model != build.__name__:
        raise KerasRSError(f"The preset {name} is {model}, not {build.__name__}. Use keras_rs.{model}.")
    preset = load_preset(name, build)
    shape = tuple(arguments.pop("input_shape", preset.input_shape[1:]))
    if len(shape) != 3 or shape[2] != preset.input_shape[3]:
        raise KerasRSError(f"The preset {name} takes {preset.input_shape[3]} bands, last; got {shape}.")
    fixed = _shaping_arguments(build, preset.recipe)
    if arguments.get("include_top", True):
        fixed["num_classes"] = len(preset.class_names)
    for key, value in fixed.items():
        if arguments.get(key) is not None and json.dumps(arguments[key]) != json.dumps(value):
            remedy = (
                "Pass include_top=False, and add a classifier" if key == "num_classes" else "Leave it out"
            )
            raise KerasRSError(f"The preset {name} has {key}={value}, not {arguments[key]}. {remedy}.")

    network = build(input_shape=preset.preparation.output_size, **arguments | fixed)
    for layer in network.layers:
        if layer.weights:
            layer.set_weights(preset.network.get_layer(layer.name).get_weights())
    image = keras.Input(shape, name="image")
    return keras.Model(image, network(preset.preparation(image)), name=network.name)


def _shaping_arguments(build: Builder, recipe: Mapping[str, Any]) -> dict[str, Any]:
    names = inspect.signature(build).parameters
    return {key: value for key, value in recipe.items() if key in names and key not in _TRAINING_ARGUMENTS}
