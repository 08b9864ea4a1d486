"""Traces a function of a Keras model in TensorFlow, and names what it computes."""

import functools
import math
import secrets
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_rs.classifier.cache import key_of
from keras_rs.classifier.graphs import Arrays, Graph
from keras_rs.errors import KerasRSError
from keras_rs.layers.precision import constant_weights, mixed_precision
from keras_rs.layers.shapes import Shape
from keras_rs.version import __version__

# The errors of made-up calibration add up. ResNet-50's features kept a cosine of only 0.7 to 0.96.
_MOST_CONVOLUTIONS_IN_8_BITS = 8
# TensorFlow's first run of so large a network takes nearly as long as its conversion, and is not kept.
_WEIGHTS_THAT_PAY = 10**7


class Trace:
    """`function`, which takes a batch for each of `shapes`, with the present weights of `model`.

    They are constants, which TensorFlow folds into each other and packs once.
    """

    def __init__(
        self, model: keras.Layer, function: Callable[..., Any], shapes: Sequence[Shape], precision: str
    ) -> None:
        def outputs(*inputs: tf.Tensor) -> list[tf.Tensor]:
            return [tf.cast(x, tf.float32) for x in keras.tree.flatten(function(*inputs))]

        def frozen(*inputs: tf.Tensor) -> list[tf.Tensor]:
            floats = "float32" if precision == "int8" else precision
            with mixed_precision(model, floats), constant_weights(model):
                return outputs(*inputs)

        signature = [tf.TensorSpec((None, *shape)) for shape in shapes]
        self.concrete = tf.function(frozen, signature, autograph=False).get_concrete_function()
        self.eager = outputs
        self.precision = precision
        self.calibration: Sequence[np.ndarray] = ()
        self.has_fixed_size = all(None not in shape for shape in shapes)
        self.is_on_gpu = bool(tf.config.get_visible_devices("GPU"))

    def run(self, inputs: Arrays) -> Arrays:
        """The outputs, from TensorFlow."""
        return [x.numpy() for x in self.concrete(*map(tf.constant, inputs))]


def trace_graph(
    model: keras.Layer,
    function: Callable[..., Any],
    shapes: Sequence[Shape],
    precision: str,
    calibration: Sequence[np.ndarray] = (),
) -> Graph:
    """The graph of a `Trace`. In 8 bits, a network mainly of convolutions needs inputs to calibrate on."""
    kernels = [math.prod(weight.shape) for weight in model.weights if weight.ndim == 4]
    is_convolutional = 2 * sum(kernels) > sum(math.prod(x.shape) for x in model.weights if x.ndim > 1)
    if precision == "int8" and is_convolutional and len(kernels) > _MOST_CONVOLUTIONS_IN_8_BITS:
        raise KerasRSError(
            f"A network of {len(kernels)} convolutions loses too much in int8 without scenes to calibrate "
            "on. Use float32, or an ONNX export with --int8 SCENES."
        )
    trace = Trace(model, function, shapes, precision)
    if is_convolutional:
        trace.calibration = calibration
    key = key_of(_digest(trace.concrete), precision, *trace.calibration, __version__)
    graph = Graph(key, trace.has_fixed_size, precision, trace)
    graph.wanted |= sum(math.prod(weight.shape) for weight in model.weights) >= _WEIGHTS_THAT_PAY
    return graph


def _digest(concrete: Any) -> str:
    """A digest of the operations and constants that lead to the outputs. Names have no part in it."""
    graph = concrete.graph
    given = len(concrete.inputs) - len(concrete.captured_inputs)
    keys = {x.op.name: key_of(place, str(x.shape)) for place, x in enumerate(concrete.inputs[:given])}
    for x, value in zip(concrete.inputs[given:], concrete.captured_inputs, strict=True):
        # Neither a variable that Keras does not know nor Python code can be told from another.
        keys[x.op.name] = secrets.token_hex() if value.dtype == tf.resource else key_of(np.asarray(value))

    functions = functools.cache(lambda: {x.signature.name: x for x in graph.as_graph_def().library.function})

    def tensor_keys(tensors: Sequence[tf.Tensor]) -> list[tuple[str, int]]:
        return [(keys[x.op.name], x.value_index) for x in tensors]

    for operation in graph.get_operations():
        if operation.name in keys:
            continue
        if operation.type == "Identity" and not operation.inputs[0].value_index:
            keys[operation.name] = keys[operation.inputs[0].op.name]
            continue
        attributes = sorted(operation.node_def.attr.items())
        values = [_attribute(x, functions) for name, x in attributes if name[0] != "_"]
        if "PyFunc" in operation.type:
            values.append(secrets.token_bytes())
        keys[operation.name] = key_of(operation.type, tensor_keys(operation.inputs), *values)
    return key_of(tensor_keys(concrete.outputs))


def _attribute(value: Any, functions: Callable[[], dict[str, Any]]) -> bytes:
    """An attribute's content. That of an inner function, whose name differs each time, is its body."""
    if not (value.HasField("func") or value.list.func):
        return value.SerializeToString(deterministic=True)
    if value.HasField("func"):
        function = functions()[value.func.name]
        body = repr([*function.node_def, *sorted(function.ret.items()), *function.signature.input_arg])
        if "func {" not in body and "PyFunc" not in body:
            return body.encode()
    return secrets.token_bytes()
