"""`load_model`: opens a trained model, and runs no code from the file."""

import json
import zipfile
from pathlib import Path

import keras
import numpy as np

from keras_rs.classifier.metadata import Metadata, check_format
from keras_rs.classifier.preparation import ScenePreparation
from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.errors import KerasRSError, first_line
from keras_rs.layers.registration import PACKAGE
from keras_rs.models.serializable import BUILDERS
from keras_rs.outputs import PathLike
from keras_rs.presets import FOLDER, is_preset

Trained = SceneClassifier | PathLike
_REMEDY = "Give a .keras file or a run folder that keras_rs wrote."


def load_model(source: PathLike) -> SceneClassifier:
    """Opens a `.keras` file, a run folder, or a preset by its name."""
    path = Path(source)
    if is_preset(source):
        path = FOLDER / f"{source}.keras"
        if not path.exists():
            return _with_backbone(path.with_suffix(".npz"))
    if path.is_dir():
        if not (path / "model.keras").exists():
            raise KerasRSError(
                f"{path} holds no model.keras. {_REMEDY} An unfinished run needs train --resume."
            )
        path /= "model.keras"
    if not path.exists():
        raise KerasRSError(
            f"{path} does not exist. Give a .keras file, a run folder, or a preset from `keras-rs list`."
        )
    check_format(_format_version(path), str(path))
    try:
        return keras.saving.load_model(path.absolute(), compile=False, safe_mode=True)
    except Exception as error:  # Keras, HDF5 and zipfile share no base class.
        raise KerasRSError(f"Cannot load {path}: {first_line(error)[:200]}. {_REMEDY}") from error


def as_model(model: Trained) -> SceneClassifier:
    """`model` if it is a trained model, else the one that it names."""
    if isinstance(model, SceneClassifier):
        return model
    if isinstance(model, keras.Model):
        raise KerasRSError(
            "This is a plain Keras model, without classes or preprocessing. Use one from keras_rs.train."
        )
    return load_model(model)


def _with_backbone(head: Path) -> SceneClassifier:
    """A preset that ships only its classifier. The backbone comes from Hugging Face."""
    with np.load(head, allow_pickle=False) as file:
        config, weights = json.loads(file["config"].tobytes()), [file["kernel"], file["bias"]]
    metadata = Metadata.from_config(config["metadata"])
    preparation = ScenePreparation.from_config(config["preparation"])
    network = BUILDERS[metadata.architecture](
        len(metadata.class_names),
        preparation.output_size,
        weights=metadata.recipe["weights"],
        classifier_activation=None,
    )
    network.get_layer("logits").set_weights(weights)
    return SceneClassifier(preparation, network, metadata, config["views"])


def _format_version(path: Path) -> int:
    try:
        with zipfile.ZipFile(path) as archive:
            config = json.loads(archive.read("config.json"))
        if config["registered_name"] == f"{PACKAGE}>SceneClassifier":
            return int(config["config"]["format_version"])
    except (OSError, zipfile.BadZipFile, KeyError, ValueError, TypeError):
        raise KerasRSError(f"{path} is not a model, or is damaged. {_REMEDY}") from None
    raise KerasRSError(f"{path} is a plain Keras model, without classes or preprocessing. {_REMEDY}")
