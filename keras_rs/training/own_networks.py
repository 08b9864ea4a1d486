"""Builds a user's network so that no training reaches another, and tells one network from the next."""

import functools
import hashlib
import inspect
import random
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_rs.classifier.logits import functional
from keras_rs.errors import KerasRSError, first_line
from keras_rs.layers.layout import standard_config
from keras_rs.layers.precision import all_layers, has_16_bits
from keras_rs.raster.imagery import Imagery
from keras_rs.training.architecture import Architecture
from keras_rs.training.recipes import Recipe

Builder = Callable[..., keras.Model]


def build_network(
    builder: Builder, name: str, class_count: int, shape: Sequence[int | None], seed: int
) -> keras.Model:
    """The builder's network, as a Functional model. `seed` settles the weights that it draws."""
    try:
        with standard_config(), seeded(seed):
            network = builder(class_count, tuple(shape))
            if not isinstance(network, keras.Model):
                raise KerasRSError(
                    f"The builder {name} must return a keras.Model; got {type(network).__name__}."
                )
            return functional(network, shape, class_count)
    except KerasRSError:
        raise
    except Exception as error:  # It is the user's code.
        raise KerasRSError(
            f"The builder failed in {name}({class_count}, {tuple(shape)}): "
            f"{type(error).__name__}: {first_line(error)}."
        ) from error


def fresh_network(
    builder: Builder, name: str, class_count: int, shape: Sequence[int | None], seed: int
) -> keras.Model:
    """Likewise, but in float32, and such that training changes nothing that the user or a later call has."""
    network = build_network(builder, name, class_count, shape, seed)
    second = build_network(builder, name, class_count, shape, seed)
    if not (has_16_bits(network) or share_layers(network, second)):
        return network
    try:
        return copied(network)
    except KerasRSError:
        is_frozen = set(map(id, network.trainable_weights)).isdisjoint(map(id, second.trainable_weights))
        if is_frozen and not has_16_bits(network):  # Then no training can change what they share.
            return network
        raise


def share_layers(first: keras.Model, second: keras.Model) -> bool:
    """Whether a change to one model's layers or weights could change the other."""
    parts = [{id(part) for part in (model, *all_layers(model), *model.weights)} for model in (first, second)]
    return not parts[0].isdisjoint(parts[1])


def is_pretrained(network: keras.Model) -> bool:
    """Whether it comes with learnt weights. A new layer has one value for all its biases or scales."""
    return any(np.ptp(weight.numpy()) > 0 for weight in network.weights if len(weight.shape) == 1)


def copied(network: keras.Layer, with_weights: bool = True) -> keras.Layer:
    """A float32 model or layer with the same config, which shares nothing with this one."""
    try:
        with standard_config(), keras.saving.custom_object_scope(_own_objects(network)):
            copy = _layer_copier()(network)
            if not with_weights:
                return copy
            if network.built and not copy.built:
                copy.build_from_config(network.get_build_config())
        if share_layers(network, copy):
            raise ValueError("its class takes a layer from outside")
        copy.set_weights(network.get_weights())
        for old, new in zip(network.weights, copy.weights, strict=True):
            new.trainable = old.trainable
        if getattr(network, "inputs", None) and not has_16_bits(network):
            _check_same_answers(network, copy)
    except Exception as error:  # It is the user's code.
        raise KerasRSError(
            f"{network.name} must be copied, but its config does not rebuild it. Make all its layers inside "
            "the builder, in float32, or give each class of your own a whole get_config."
        ) from error
    return copy


def builder_digest(
    architecture: Architecture, recipe: Recipe, imagery: Imagery, class_count: int, with_weights: bool = True
) -> str:
    """A hash of what a user's network computes in training. Results and runs store it.

    The network is traced, since no config shows an edit to a `call`. Names have no part in the hash.
    """
    side = getattr(recipe, "size", None) or max(imagery.tile_size)
    shape = (side, side, imagery.band_count)
    given = (None, None, imagery.band_count) if getattr(recipe, "patch_ratio", None) else shape
    try:
        network = build_network(architecture.builder, architecture.name, class_count, given, 0)
        return _traced_digest(network, shape, with_weights)
    except Exception:  # It is the user's code, and its training will say what is wrong.
        return ""


def _traced_digest(network: keras.Model, shape: Sequence[int], with_weights: bool) -> str:
    function = tf.function(lambda images: [network(images, training=True), network.losses], autograph=False)
    operations = function.get_concrete_function(tf.TensorSpec((None, *shape))).graph.get_operations()
    numbers = {operation: number for number, operation in enumerate(operations)}
    digest = hashlib.sha256()
    for operation in operations:
        sources = [(numbers[x.op], x.value_index) for x in operation.inputs]
        digest.update(repr([operation.type, *sources]).encode())
        for key, value in sorted(operation.node_def.attr.items()):
            if not key.startswith("_") and not value.HasField("func"):  # These hold names.
                digest.update(value.SerializeToString(deterministic=True))
    for weight in network.weights:
        constraint = getattr(weight.constraint, "__dict__", None), type(weight.constraint).__name__
        digest.update(repr([weight.trainable, constraint]).encode())
        digest.update(weight.numpy().tobytes() if with_weights else repr(weight.shape).encode())
    return digest.hexdigest()


@contextmanager
def seeded(seed: int | None) -> Iterator[None]:
    """Layers without a seed draw one from Python's generator. Users' code may draw from NumPy's."""
    python_state = random.getstate()
    numpy_state = np.random.get_state()
    random.seed(seed)
    np.random.seed(seed)
    try:
        yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


def _layer_copier() -> Callable[[Any], Any]:
    @functools.cache  # A layer that stands in several places gets one copy.
    def copy(layer: Any) -> Any:
        if isinstance(layer, keras.Sequential):
            start = [keras.Input(batch_shape=layer.input_shape)] if getattr(layer, "inputs", None) else []
            return keras.Sequential([*start, *map(copy, layer.layers)], name=layer.name)
        if isinstance(layer, keras.Function):
            # Its input layer may hold the record of its structure.
            image = copy(layer.layers[0]).output if keras.backend.is_keras_tensor(layer.input) else None
            return keras.models.clone_model(layer, image, copy)
        if isinstance(layer, keras.layers.Lambda):
            return keras.layers.Lambda(
                layer.function, layer._output_shape, layer.mask, layer.arguments, name=layer.name
            )
        config = layer.get_config()
        return type(layer).from_config(config | {"dtype": "float32"} if has_16_bits(layer) else config)

    return copy


def _own_objects(network: keras.Model) -> dict[str, Any]:
    """The classes and functions that its layers' configs may name, whether they are registered or not."""
    values = [value for layer in (network, *all_layers(network)) for value in (layer, *vars(layer).values())]
    found = [value if inspect.isfunction(value) else type(value) for value in values if callable(value)]
    return {
        item.__name__: item for item in found if not str(item.__module__).startswith(("keras.", "builtins"))
    }


def _check_same_answers(network: keras.Model, copy: keras.Model) -> None:
    draw = np.random.default_rng(0).random
    inputs = keras.tree.map_structure(
        lambda x: draw([2, *(n or 64 for n in x.shape[1:])], "float32"), network.inputs
    )
    inputs = inputs if len(inputs) > 1 else inputs[0]
    if not np.allclose(network(inputs), copy(inputs), rtol=1e-3, atol=1e-5, equal_nan=True):
        raise ValueError("the copy gives other answers")
