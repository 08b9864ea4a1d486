"""Reads, pools and freezes the stages of any network, by its record."""

import functools
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from keras import layers

from keras_rs.classifier.structure import Stage, Structure, structure_of, with_structure
from keras_rs.classifier.tracing import layer_paths
from keras_rs.errors import KerasRSError, first_few
from keras_rs.layers.precision import Float32Layer
from keras_rs.layers.registration import register
from keras_rs.layers.shapes import Shape
from keras_rs.layers.statistics import GlobalDeviationPooling, TokenPooling
from keras_rs.training.own_networks import copied

Copy = Callable[[keras.Layer, str], tuple[keras.Layer, list[Any]]]
# The layers that are put before and after a flattened network.
_RESERVED_NAMES = re.compile(r"image|rgb|extra|pooled|features|logits|stage_\d+")


@register
class SignedRoot(Float32Layer):
    """Each value's square root, with its sign. That keeps rare large values from ruling a probe."""

    def call(self, values: tf.Tensor) -> tf.Tensor:
        return values * tf.math.rsqrt(tf.abs(values) + 1e-2)  # Near 0, a plain root would magnify rounding.

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return input_shape


def joined(parts: Sequence[keras.KerasTensor], name: str) -> keras.KerasTensor:
    """One tensor or several, side by side, as the output of a layer called `name`."""
    if len(parts) == 1:
        return keras.layers.Identity(name=name)(parts[0])
    return keras.layers.Concatenate(name=name)(list(parts))


def copy_of(layer: keras.Layer, name: str) -> tuple[keras.Layer, list[Any]]:
    """A layer like this one under another name, and the weights to give it once it is built."""
    copy = copied(layer, with_weights=False)
    copy.name = name
    return copy, layer.get_weights()


def flattened(
    network: keras.Model, image: keras.KerasTensor, copy: Copy = copy_of
) -> tuple[keras.KerasTensor, Structure]:
    """The output and the record of copies of a network's layers on `image`, with no nested model.

    Layers called "stage_1", "stage_2" and so on mark the stages. No name depends on earlier models.
    """
    structure = structure_of(network)
    paths = {layer: path for path, layer in layer_paths(network).items()}
    copies: dict[str, keras.Layer] = {}
    kinds: Counter[str] = Counter()
    stages: list[Stage] = []
    outputs = []

    def name_for(layer: keras.Layer) -> str:
        name = layer.name
        kind = re.sub(r"_\d+$", "", name)
        if kind.replace("_", "") == type(layer).__name__.lower():  # Keras made it up.
            kinds[kind] += 1
            name = f"{kind}_{kinds[kind]}"
        while _RESERVED_NAMES.fullmatch(name) or any(name == other.name for other in copies.values()):
            name += "_"
        return name

    def apply(layer: Any, /, *args: Any, **kwargs: Any) -> Any:
        if isinstance(layer, keras.Model) and type(layer).call.__module__.startswith("keras."):
            return inline(layer, args[0])
        if layer not in paths:  # An operation, or the end that `inline` adds.
            outputs.append(args[0] if isinstance(layer, keras.Layer) else layer(*args, **kwargs))
            return outputs[-1]
        path = paths[layer]
        if path in copies:
            return copies[path](*args, **kwargs)
        copies[path], weights = copy(layer, name_for(layer))
        x = copies[path](*args, **kwargs)
        copies[path].set_weights(weights)
        inside = [stage for stage in structure.stages if f"{stage.name}/".startswith(f"{path}/")]
        if inside and isinstance(x, keras.KerasTensor) and x.ndim > 2:
            stages.append(inside[-1]._replace(name=f"stage_{len(stages) + 1}", call=None))
            x = layers.Identity(name=stages[-1].name)(x)
        return x

    def inline(model: keras.Model, x: Any) -> Any:
        if isinstance(model, keras.Sequential):
            return functools.reduce(lambda x, layer: apply(layer, x), model.layers, x)
        # Cloning is Keras's public way to visit each call. Its result is cut off from `x`, so a last layer
        # catches the output.
        ended = keras.Model(model.input, layers.Identity()(model.output))
        x = keras.tree.pack_sequence_as(model.input, keras.tree.flatten(x))
        keras.models.clone_model(ended, x, clone_function=lambda layer: layer, call_function=apply)
        return outputs[-1]

    output = inline(network, image)
    names = {path: layer.name for path, layer in copies.items()}
    return output, structure._replace(
        stages=stages,
        head_inputs=[
            each._replace(name=names[each.name]) for each in structure.head_inputs if each.name in names
        ],
        classifiers=[names[path] for path in structure.classifiers if path in names],
        norm=names.get(structure.norm or ""),
        probed=[names[path] for path in structure.probed if path in names],
    )


def stage_outputs(model: keras.Model) -> list[keras.KerasTensor]:
    """Each stage's maps, or its class token and patch tokens after the network's last normalisation."""
    structure = structure_of(model)
    outputs = []
    for stage in structure.stages:
        x = model.get_layer(stage.name).output
        if structure.norm:
            x = model.get_layer(structure.norm)(x)
        if stage.class_tokens and stage.class_tokens > 1:  # Registers stand before the class token.
            x = layers.Cropping1D((stage.class_tokens - 1, 0))(x)
        outputs.append(x)
    return outputs


def pooled_stages(model: keras.Model, features: str) -> list[keras.KerasTensor]:
    """The mean of the "last" stage. For "all", the other blocks' means and all deviations come before it."""
    outputs = stage_outputs(model)

    def mean(x: keras.KerasTensor, name: str) -> keras.KerasTensor:
        return (layers.GlobalAveragePooling2D if x.ndim == 4 else TokenPooling)(name=name)(x)

    last = mean(outputs[-1], "pooled")
    if features == "last":
        return [last]
    probed = structure_of(model).probed
    outputs = [model.get_layer(name).output for name in probed] or outputs
    means = [mean(x, f"pooled_{number}") for number, x in enumerate(outputs[:-1], 1)]
    deviations = [
        GlobalDeviationPooling(name=f"deviation_{number}")(x) for number, x in enumerate(outputs, 1)
    ]
    extra = joined(means + deviations, "extra")
    return [SignedRoot(name="extra_roots")(extra) if probed else extra, last]


def with_probe(network: keras.Model, features: str) -> keras.Model:
    """The network's stages, and its branch for other bands, under a new linear classifier."""
    branch = [layer.output for layer in network.layers if layer.name == "other_statistics"]
    branch += [layer.output for layer in network.layers if layer.name == "other_pool"]
    structure = structure_of(network)._replace(classifiers=["logits"], head=())
    x = joined([*pooled_stages(network, features), *branch], "features")
    logits = layers.Dense(
        network.output_shape[-1], kernel_initializer="zeros", dtype="float32", name="logits"
    )(x)
    return with_structure(keras.Model(network.input, logits, name=network.name), structure)


def extra_count(model: keras.Model) -> int:
    """How many of the model's features come before those of its last block."""
    return sum(layer.output.shape[-1] for layer in model.layers if layer.name == "extra")


def frozen_features(model: keras.Model) -> np.ndarray:
    """The indexes of the earlier blocks' features that depend on no trainable weight."""
    parts = [
        part for layer in model.layers if layer.name == "extra" for part in keras.tree.flatten(layer.input)
    ]
    is_frozen = [not keras.Model(model.input, part).trainable_weights for part in parts]
    return np.flatnonzero(np.repeat(is_frozen, [part.shape[-1] for part in parts]))


def block_output(model: keras.Model, name: str) -> keras.KerasTensor:
    """The output of a named layer, after its gate if it has one."""
    names = [layer.name for layer in model.layers]
    if name not in names:
        stages = first_few([stage.name for stage in structure_of(model).stages], 30)
        raise KerasRSError(f"{model.name} has no layer {name!r} to freeze. Its stages are {stages}.")
    return model.get_layer(f"{name}_gate" if f"{name}_gate" in names else name).output


def freeze_layers(model: keras.Model, through: str | int | None) -> keras.Model:
    """Freezes all that leads to a named layer, or the first convolutions and transformer blocks by count."""
    if isinstance(through, str):
        frozen = keras.Model(model.input, block_output(model, through)).layers
    else:
        structure = structure_of(model)
        trunk = [layer for layer in model.layers if layer.weights and layer.name not in structure.added]
        marks = [model.get_layer(stage.name) for stage in structure.stages if stage.class_tokens is not None]
        blocks = {id(mark.output if mark.weights else mark.input) for mark in marks}
        counted = [layer for layer in trunk if isinstance(layer, layers.Conv2D) or id(layer.output) in blocks]
        if not 0 <= (through or 0) <= len(counted):
            raise KerasRSError(f"{model.name} has {len(counted)} layers to freeze; got {through}.")
        frozen = counted[: through or 0]
        outputs = {id(layer.output) for layer in frozen}
        # Their normalisation, or the position embeddings, go with them.
        frozen += [layer for layer in trunk if id(layer.input) in outputs and layer not in counted]
    for layer in frozen:
        layer.trainable = False
    return model
