"""Starts a training on new classes from a model that is trained already."""

from typing import TypeVar

import keras

from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.data.raster.imagery import Imagery
from keras_rs.errors import KerasRSError
from keras_rs.models.registry import Architecture
from keras_rs.training.recipes import Recipe

R = TypeVar("R", bound=Recipe)
_CLASS_LAYERS = ("logits", "class_maps", "hidden")


def shaped_like(start: SceneClassifier, architecture: Architecture, recipe: R, imagery: Imagery) -> R:
    """The recipe, with the settings that shape the network taken from `start`."""
    theirs = start.metadata
    if theirs.architecture != architecture.name:
        raise KerasRSError(
            f"{recipe.start} is {theirs.architecture}, not {architecture.name}. Train {theirs.architecture}."
        )
    if theirs.imagery.band_count != imagery.band_count:
        raise KerasRSError(
            f"{recipe.start} takes {theirs.imagery.band_count} bands, but the scenes have "
            f"{imagery.band_count}. Use --bands."
        )
    return recipe.shaped_like(theirs.recipe)


def copy_features(start: keras.Model, network: keras.Model) -> None:
    """Copies every weight but those of the classifier."""
    for layer in network.layers:
        if layer.weights and layer.name not in _CLASS_LAYERS:
            layer.set_weights(start.get_layer(layer.name).get_weights())
