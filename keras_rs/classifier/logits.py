"""Turns any Keras classifier into what a trained model holds: a Functional network that gives logits."""

from collections.abc import Sequence
from typing import Any, Literal

import keras
import numpy as np
import tensorflow as tf

from keras_rs.errors import KerasRSError, first_line
from keras_rs.layers.layout import standard_config
from keras_rs.layers.precision import Float32Layer
from keras_rs.layers.registration import register
from keras_rs.layers.shapes import Shape

Activation = Literal["softmax", "sigmoid", "linear"]
_PASSING_OPERATIONS = ("Identity", "IdentityN", "Cast", "Reshape", "Squeeze")


@register
class Logits(Float32Layer):
    """Undoes a softmax or a sigmoid. A single output, for the second of two classes, becomes two."""

    def __init__(self, undo: Activation, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.undo = undo

    def call(self, x: tf.Tensor) -> tf.Tensor:
        if self.undo != "linear":
            rest = tf.math.log(1 - x + 1e-30) if self.undo == "sigmoid" else 0.0
            x = tf.math.log(x + 1e-30) - rest
        return tf.concat([tf.zeros_like(x), x], axis=-1) if x.shape[-1] == 1 else x

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return (input_shape[0], max(input_shape[1] or 0, 2))

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"undo": self.undo}


def declared_shape(network: keras.Model) -> Shape | None:
    """The height, width and bands of a network's input, if it has a graph that says."""
    inputs = getattr(network, "inputs", None)
    if inputs and (len(inputs) != 1 or len(inputs[0].shape) != 4):
        shapes = [tuple(x.shape) for x in inputs]
        raise KerasRSError(f"The network must take one batch of height x width x bands; it takes {shapes}.")
    return tuple(inputs[0].shape[1:]) if inputs else None


def functional(network: keras.Model, shape: Sequence[int | None], class_count: int) -> keras.Model:
    """The network as a Functional model with the same layers, checked against its input and its classes."""
    try:
        if declared_shape(network) is None:
            image = keras.Input(tuple(shape), name="image")
            outputs = keras.tree.flatten(network(image))
        else:
            image, outputs = network.inputs[0], network.outputs
            network.compute_output_spec(keras.KerasTensor((None, *shape)))
    except KerasRSError:
        raise
    except Exception as error:  # It is the user's code.
        raise KerasRSError(f"The network does not take scenes of {tuple(shape)}: {_cause(error)}.") from error
    shapes = [tuple(x.shape[1:]) for x in outputs]
    if shapes != [(class_count,)] and (shapes, class_count) != ([(1,)], 2):
        raise KerasRSError(
            f"The network must give {class_count} values per scene, one for each class; it gives "
            f"{' and '.join(map(str, shapes))}."
        )
    return keras.Model(image, outputs[0], name=network.name)


def _cause(error: Exception) -> str:
    lines = [line.strip("\x1b[01m ") for line in str(error).splitlines() if line.strip()]
    is_wrapped = len(lines) > 1 and lines[0].startswith("Exception encountered")
    return (lines[1] if is_wrapped else first_line(error))[:300]


def last_activation(network: keras.Model, shape: Sequence[int]) -> Activation:
    """What a network ends in, read from its graph, or else from its answers to random scenes."""
    function = tf.function(lambda x: network(x, training=False), autograph=False)
    operation = function.get_concrete_function(tf.TensorSpec((3, *shape))).outputs[0].op
    while operation.type in _PASSING_OPERATIONS:
        operation = operation.inputs[0].op
    if operation.type in ("Softmax", "Sigmoid"):
        return operation.type.lower()
    ranges = np.array([1, 30, 255], np.float32)[:, None, None, None]
    scenes = ranges * np.random.default_rng(0).random((3, *shape), np.float32)
    answers = function(scenes).numpy()
    return "softmax" if answers.min() >= 0 and np.allclose(answers.sum(axis=1), 1, atol=1e-4) else "linear"


def with_logits(network: keras.Model, activation: Activation) -> keras.Model:
    """A Functional network that ends in `activation`, as one that ends in logits."""
    if activation == "linear" and network.output.shape[-1] > 1:
        return network
    logits = Logits(activation, name="wrapped_logits")(network.output)
    with standard_config():
        return keras.Model(network.input, logits, name=network.name)
