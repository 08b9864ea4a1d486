"""Finds a scene's feature vector in any network: it is what the classifying layer takes."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import keras
import tensorflow as tf

from keras_rs.layers.precision import all_layers


class Call(NamedTuple):
    """One call of a layer."""

    layer: keras.Layer
    input: Any
    output: Any


@contextmanager
def recorded_calls(layers: Sequence[keras.Layer]) -> Iterator[list[Call]]:
    """Yields a list that collects the calls of `layers`. It sees inside nested and subclassed models too."""
    calls: list[Call] = []

    def recording(layer: keras.Layer, call: Callable[..., Any]) -> Callable[..., Any]:
        def record(*arguments: Any, **options: Any) -> Any:
            calls.append(Call(layer, arguments[0] if arguments else None, call(*arguments, **options)))
            return calls[-1].output

        return record

    earlier = [vars(layer).get("call") for layer in layers]
    try:
        for layer in layers:
            layer.call = recording(layer, layer.call)
        yield calls
    finally:
        for layer, call in zip(layers, earlier, strict=True):
            del layer.call
            if call is not None:
                layer.call = call


def classifying_layers(network: keras.Model) -> list[keras.Layer]:
    """The last layer with a kernel that gives a value per class. An ensemble has one in each member."""
    layers = [layer for layer in all_layers(network) if getattr(layer, "kernel", None) is not None]
    fitting = [layer for layer in layers if layer.kernel.shape[-1] == network.output_shape[-1]] or layers
    return [layer for layer in fitting if layer.name == fitting[-1].name]


def feature_vectors(inputs: Sequence[tf.Tensor]) -> tf.Tensor:
    """The inputs of the classifying layers side by side, each averaged over its positions."""
    maps = [tf.cast(x, tf.float32) for x in inputs]
    return tf.concat([tf.reduce_mean(x, [*range(1, x.ndim - 1)]) if x.ndim > 2 else x for x in maps], axis=-1)


def feature_model(network: keras.Model) -> Callable[..., list[tf.Tensor]]:
    """A function from prepared scenes to their logits and their feature vectors."""
    heads = classifying_layers(network)

    def run(images: tf.Tensor, training: bool = False) -> list[tf.Tensor]:
        with recorded_calls(heads) as calls:
            logits = network(images, training=training)
        return [logits, feature_vectors([call.input for call in calls] or [logits])]

    return run
