"""Starts a training on new classes from a model that is trained already."""

import keras

_CLASS_LAYERS = ("logits", "class_maps", "hidden")


def copy_features(start: keras.Model, network: keras.Model) -> None:
    """Copies every weight but those of the classifier."""
    for layer in network.layers:
        if layer.weights and layer.name not in _CLASS_LAYERS:
            layer.set_weights(start.get_layer(layer.name).get_weights())
