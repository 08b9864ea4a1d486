"""`load_model`: opens a trained model, and runs no code from the file.

TensorFlow is imported only once the file is known to hold a model.
"""

import json
import os
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Union

from keras_rs.errors import KerasRSError, first_few, first_line
from keras_rs.inference.saved import REMEDY, WRAP, Saved, find_saved
from keras_rs.models.registry import MODELS
from keras_rs.outputs import PathLike, writing_to
from keras_rs.presets import preset_record

if TYPE_CHECKING:
    from keras_rs.classifier.scene_classifier import SceneClassifier

Trained = Union["SceneClassifier", PathLike]


def load_model(source: PathLike) -> "SceneClassifier":
    """Opens a trained model. No code in the file is run.

    Args:
        source: A `.keras` file, a run folder, a preset's name from `keras-rs list`, or "hf://OWNER/NAME"
            for a repository on the Hugging Face Hub, with "@REVISION" if you wish.

    Returns:
        The model, which takes raw pixel values and gives probabilities.

    Raises:
        KerasRSError: If `source` holds no model of keras_rs, or needs a layer that is not imported.

    Examples:
        >>> import keras_rs
        >>> keras_rs.load_model("model.keras").class_names
        ['checks', 'smooth', 'stripes']
    """
    return load_saved(find_saved(source))


def as_model(model: Trained) -> "SceneClassifier":
    """`model` if it is a trained model, else the one that it names."""
    if isinstance(model, str | os.PathLike):
        return load_model(model)
    from keras_rs.classifier.scene_classifier import SceneClassifier

    if not isinstance(model, SceneClassifier):
        raise KerasRSError(
            f"This {type(model).__name__} is not a trained model of keras_rs, and has no class names. "
            f"For a Keras classifier of your own, pass what {WRAP} returns."
        )
    return model


def load_saved(saved: Saved) -> "SceneClassifier":
    """The Keras model in a file that `find_saved` found."""
    if saved.is_export:
        raise KerasRSError(
            f"{saved.path} is an export, which serves only predict, evaluate and map. {REMEDY}"
        )
    import keras

    import keras_rs.models.serializable  # noqa: F401
    from keras_rs.classifier.preset_models import load_preset

    if saved.format == "head":
        return load_preset(saved.path.stem, MODELS[preset_record(saved.path.stem)["model"]].builder)
    # Keras opens only files, and the user's may have been replaced since it was read.
    with writing_to(Path(tempfile.gettempdir())), tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "model.keras")
        copy.write_bytes(saved.content)
        try:
            return keras.saving.load_model(copy, compile=False, safe_mode=True)
        except Exception as error:  # Keras, HDF5 and zipfile share no base class.
            if missing := _unknown_objects(json.loads(saved.config)):
                raise KerasRSError(_how_to_import(saved, missing)) from error
            raise KerasRSError(f"Cannot load {saved.path}: {first_line(error)[:200]}. {REMEDY}") from error


def _unknown_objects(config: object) -> dict[str, str]:
    """The classes and functions in a config that Keras does not know, each with its module."""
    import keras

    children = config.values() if isinstance(config, dict) else config if isinstance(config, list) else ()
    found = {name: module for child in children for name, module in _unknown_objects(child).items()}
    if isinstance(config, dict) and {"module", "class_name", "registered_name"} <= config.keys():
        is_function, module = config["class_name"] == "function", str(config["module"])
        name = str(config["config"] if is_function else config["registered_name"])
        if module.split(".")[0] != "keras" and keras.saving.get_registered_object(name) is None:
            found[name] = "" if is_function else module
    return found


def _how_to_import(saved: Saved, missing: dict[str, str]) -> str:
    modules = [module for module in dict.fromkeys(missing.values()) if module not in ("", "None", "__main__")]
    step = f"`import {', '.join(modules)}`" if modules else "run the code that defines it"
    return (
        f"{saved.path} needs {first_few(name.rpartition('>')[2] for name in missing)}, and loading runs no "
        f"code from a file. In Python, {step} first; it must be decorated with "
        "@keras.saving.register_keras_serializable(). On the command line, use an ONNX or LiteRT export."
    )
