"""A function of a Keras network's present weights: its digest, and its graph in TensorFlow."""

import functools
import json
import math
import secrets
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_rs.classifier.cache import FOREIGN_CODE, key_of
from keras_rs.classifier.scene_classifier import mean_over_views
from keras_rs.classifier.structure import structure_of
from keras_rs.classifier.tracing import layer_paths
from keras_rs.errors import KerasRSError
from keras_rs.layers.precision import mixed_precision
from keras_rs.layers.shapes import Shape
from keras_rs.version import __version__

# The errors of made-up calibration add up. ResNet-50's features kept a cosine of only 0.7 to 0.96.
_MOST_CONVOLUTIONS_IN_8_BITS = 8
# The entries of a config that change no output, once the weights are given.
_IDLE_ENTRIES = ("trainable", "seed", "shared_object_id", "record", "digest")


class NetworkFunction:
    """`function` of a batch for each of `shapes`, with the weights that `network` has now.

    Args:
        network: It holds the weights. Without a `function`, it is what is computed.
        name: Tells `function` from the network's other functions.
        views: The outputs are averaged over so many orientations of each image.
        calibration: Inputs by which convolutions are brought to 8 bits.
    """

    def __init__(
        self,
        network: keras.Model,
        shapes: Sequence[Shape],
        function: Callable[..., Any] | None = None,
        name: object = None,
        views: int = 1,
        precision: str = "float32",
        calibration: Sequence[np.ndarray] = (),
    ) -> None:
        self.network = network
        self.shapes = [tuple(shape) for shape in shapes]
        self.specs = [tf.TensorSpec((None, *shape)) for shape in self.shapes]
        self.function = function or self._network_outputs
        self.name = name if function else None
        self.views = views
        self.precision = precision
        self.weights = network.get_weights()
        self.calibration = calibration if precision == "int8" and _needs_calibration(self.weights) else ()
        self.is_on_gpu = bool(tf.config.get_visible_devices("GPU"))

    @functools.cached_property
    def key(self) -> str:
        """A digest of what it computes. Only a network with a user's code has to be traced for that."""
        layers = _described(self.network)
        if layers is None or FOREIGN_CODE.search(layers):
            layers = _graph_digest(self.with_kernels_as_inputs[0]).encode()
        settings = self.shapes, self.name, self.views, self.precision, self.is_on_gpu, __version__
        return key_of(layers, settings, *self.weights, *self.calibration)

    def __call__(self, inputs: Sequence[Any], weights: Sequence[Any] = ()) -> Any:
        """The outputs in float32. Given `weights` take the place of its own."""
        values = [tf.convert_to_tensor(weight) for weight in weights or self.weights]
        floats = "float32" if self.precision == "int8" else self.precision
        with (
            mixed_precision(self.network, floats),
            keras.StatelessScope(list(zip(self.network.weights, values, strict=True))),
        ):
            first, *others = map(tf.convert_to_tensor, inputs)
            outputs = mean_over_views(lambda x, training: self.function(x, *others), first, self.views)
        return [tf.cast(x, tf.float32) for x in keras.tree.flatten(outputs)]

    def in_tensorflow(self) -> Callable[[Sequence[np.ndarray]], list[np.ndarray]]:
        """Traces it with constant weights, which TensorFlow folds into each other and packs once."""
        graph = tf.function(lambda inputs: self(inputs), autograph=False).get_concrete_function(self.specs)
        return lambda inputs: [x.numpy() for x in graph(list(map(tf.constant, inputs)))]

    @functools.cached_property
    def with_kernels_as_inputs(self) -> tuple[Any, list[np.ndarray]]:
        """A graph that takes the inputs and then the kernels, and those kernels.

        A converter copies its graph many times over, so the large weights stay outside.
        """
        kernels = [weight for weight in self.weights if weight.ndim > 1]

        def outputs(inputs: list[tf.Tensor], given: list[tf.Tensor]) -> list[tf.Tensor]:
            supply = iter(given)
            return self(inputs, [next(supply) if weight.ndim > 1 else weight for weight in self.weights])

        specs = [tf.TensorSpec(kernel.shape, kernel.dtype) for kernel in kernels]
        return tf.function(outputs, autograph=False).get_concrete_function(self.specs, specs), kernels

    def _network_outputs(self, *inputs: tf.Tensor) -> Any:
        return self.network(list(inputs) if len(inputs) > 1 else inputs[0], training=False)


def _described(network: keras.Model) -> bytes | None:
    """The network's config with numbers for its layers' names, or None if a user's layer has no config."""
    parts = [*layer_paths(network).values(), *getattr(network, "operations", ())]
    numbers = {part.name: number for number, part in enumerate(parts)}

    def nameless(value: Any) -> Any:
        match value:
            case {"name": str(), **others} if others:  # A name alone is that of a precision.
                return nameless(others)
            case dict():
                return {key: nameless(entry) for key, entry in value.items() if key not in _IDLE_ENTRIES}
            case [str(layer), int(call), int(output)]:
                return [numbers.get(layer, layer), call, output]
            case list() | tuple():
                return list(map(nameless, value))
        return value

    try:
        with warnings.catch_warnings(action="ignore"):  # Of a `Lambda`, which is not being saved.
            return json.dumps(nameless(keras.saving.serialize_keras_object(network))).encode()
    except Exception:  # It is the user's code.
        return None


def _graph_digest(graph: Any) -> str:
    content = graph.graph.as_graph_def().SerializeToString(deterministic=True)
    # Neither Python code nor a variable that Keras does not know can be told from another.
    if b"PyFunc" in content or any(x.dtype == tf.resource for x in graph.captured_inputs):
        return secrets.token_hex()
    return key_of(content, *map(np.asarray, graph.captured_inputs))


def _needs_calibration(weights: Sequence[np.ndarray]) -> bool:
    """Whether a network is mainly convolutions. Refuses a deep one."""
    kernels = [math.prod(weight.shape) for weight in weights if weight.ndim == 4]
    is_convolutional = 2 * sum(kernels) > sum(weight.size for weight in weights if weight.ndim > 1)
    if is_convolutional and len(kernels) > _MOST_CONVOLUTIONS_IN_8_BITS:
        raise KerasRSError(
            f"A network of {len(kernels)} convolutions loses too much in int8 without scenes to calibrate "
            "on. Use float32, or export it to ONNX with scenes for int8."
        )
    return is_convolutional


def before_head(network: keras.Model) -> keras.Model | None:
    """The network up to its features, if all that follows them is dropout and one linear layer."""
    *earlier, head = network.layers
    is_linear = type(head) is keras.layers.Dense and head.activation is keras.activations.linear
    if not is_linear or head.quantization_mode or list(structure_of(network).classifiers) != [head.name]:
        return None
    if network.outputs[0] is not head.output or head.output.ndim != 2:
        return None
    features = head.input
    if type(earlier[-1]) is keras.layers.Dropout and earlier[-1].output is features:
        features = earlier[-1].input
    return keras.Model(network.inputs[0], features)
