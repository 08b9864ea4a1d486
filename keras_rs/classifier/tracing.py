"""Watches a network's layers as it runs, inside nested and subclassed models too."""

from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import keras
import tensorflow as tf

from keras_rs.layers.precision import all_layers


class LayerCall(NamedTuple):
    """One call of the layer at the path `name`. `number` counts the layer's calls from 0."""

    name: str
    number: int
    layer: keras.Layer
    input: Any
    output: Any


class Grid(NamedTuple):
    """How a stage's output lies over the input: its cells, and the rest as in `Stage`."""

    rows: int
    columns: int
    stride: float | None
    class_tokens: int | None = None
    sliding: bool = False


def layer_paths(model: keras.Layer) -> dict[str, keras.Layer]:
    """The layers at every depth, in order, each once. The path of a nested one is like "learner_1/conv_2"."""
    found: dict[keras.Layer, str] = {}
    for child in model.layers if isinstance(model, keras.Model) else all_layers(model):
        found.setdefault(child, child.name)
        for path, layer in layer_paths(child).items():
            found.setdefault(layer, f"{child.name}/{path}")
    return {path: layer for layer, path in found.items()}


@contextmanager
def recorded_calls(
    network: keras.Model, output_of: Callable[[LayerCall], Any] = lambda call: call.output
) -> Iterator[list[LayerCall]]:
    """Yields a list that collects the layers' calls. `output_of` may replace their outputs."""
    calls: list[LayerCall] = []

    def recording(name: str, layer: keras.Layer, call: Callable[..., Any]) -> Callable[..., Any]:
        def record(*arguments: Any, **options: Any) -> Any:
            output = call(*arguments, **options)
            number = sum(earlier.layer is layer for earlier in calls)
            calls.append(LayerCall(name, number, layer, arguments[0] if arguments else None, output))
            return output_of(calls[-1])

        return record

    paths = layer_paths(network)
    earlier = {layer: vars(layer).get("call") for layer in paths.values()}
    try:
        for name, layer in paths.items():
            layer.call = recording(name, layer, layer.call)
        yield calls
    finally:
        for layer, call in earlier.items():
            del layer.call
            if call is not None:
                layer.call = call


def trace(network: keras.Model, shape: Sequence[int]) -> tuple[tf.Tensor, list[LayerCall], tf.Tensor]:
    """The input, the calls and the output of one symbolic pass over images of this shape."""
    outputs = []
    function = tf.function(lambda images: outputs.append(network(images, training=False)), autograph=False)
    with recorded_calls(network) as calls:
        images = function.get_concrete_function(tf.TensorSpec((None, *shape))).inputs[0]
    return images, calls, keras.tree.flatten(outputs)[0]


def upstream(outputs: Sequence[tf.Tensor], ends: Container[Any] = ()) -> list[tf.Tensor]:
    """The symbolic tensors on whose values `outputs` depend, back to those whose `ref()` is in `ends`."""
    seen = {}
    waiting = list(outputs)
    while waiting:
        x = waiting.pop()
        if x.ref() not in seen and x.ref() not in ends and x.op.type != "Shape":
            waiting += x.op.inputs
        seen[x.ref()] = x
    return list(seen.values())


def last_maps(outputs: Sequence[tf.Tensor], maps: Container[Any]) -> list[tf.Tensor]:
    """Those of `maps` that reach the outputs without passing through another."""
    return [x for x in upstream(outputs, maps) if x.ref() in maps]
