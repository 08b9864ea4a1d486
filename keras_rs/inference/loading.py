"""`load_model`: opens a trained model, and runs no code from the file.

TensorFlow is imported only once the file is known to hold a model.
"""

import os
from typing import TYPE_CHECKING, Union

from keras_rs.errors import KerasRSError, first_line
from keras_rs.inference.saved import REMEDY, WRAP, Saved, find_saved, read_head
from keras_rs.outputs import PathLike

if TYPE_CHECKING:
    from keras_rs.classifier.scene_classifier import SceneClassifier

Trained = Union["SceneClassifier", PathLike]


def load_model(source: PathLike) -> "SceneClassifier":
    """Opens a `.keras` file, a run folder, or a preset by its name."""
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

    if saved.format == "head":
        return _with_backbone(saved)
    try:
        return keras.saving.load_model(saved.path.absolute(), compile=False, safe_mode=True)
    except Exception as error:  # Keras, HDF5 and zipfile share no base class.
        raise KerasRSError(f"Cannot load {saved.path}: {first_line(error)[:200]}. {REMEDY}") from error


def _with_backbone(head: Saved) -> "SceneClassifier":
    """A preset that ships only its classifier. The backbone comes from Hugging Face."""
    from keras_rs.classifier.preparation import ScenePreparation
    from keras_rs.classifier.scene_classifier import SceneClassifier
    from keras_rs.models.serializable import BUILDERS

    (config, weights), metadata = read_head(head.path), head.metadata
    preparation = ScenePreparation.from_config(config["preparation"])
    network = BUILDERS[metadata.architecture](
        len(metadata.class_names),
        preparation.output_size,
        weights=metadata.recipe["weights"],
        classifier_activation=None,
    )
    network.get_layer("logits").set_weights(weights)
    return SceneClassifier(preparation, network, metadata, config["views"])
