"""Starts a training on new classes from a model that is trained already."""

import keras

from keras_rs.classifier.structure import structure_of
from keras_rs.classifier.tracing import layer_paths
from keras_rs.errors import KerasRSError


def copy_features(start: keras.Model, network: keras.Model) -> None:
    """Copies every weight but those of the head. Layers are matched by name, or else by position."""
    structure = structure_of(network)
    old = _weighted_layers(start)
    new = _weighted_layers(network)
    if not set(new) <= set(old):  # Keras names a user's layers anew at each build.
        old = dict(zip(new, old.values(), strict=True)) if len(old) == len(new) else {}
    head = (*structure.classifiers, *structure.head)
    for path, weights in new.items():
        if path not in head:
            if [weight.shape for weight in old.get(path, ())] != [weight.shape for weight in weights]:
                raise KerasRSError(
                    "The model in start has other layers than the builder makes. Use its builder."
                )
            for source, target in zip(old[path], weights, strict=True):
                target.assign(source)


def _weighted_layers(network: keras.Model) -> dict[str, list[keras.Variable]]:
    """Each layer's own weights, without those of the layers inside it."""
    found = {}
    for path, layer in layer_paths(network).items():
        inner = {id(weight) for child in layer_paths(layer).values() for weight in child.weights}
        if own := [weight for weight in layer.weights if id(weight) not in inner]:
            found[path] = own
    return found
