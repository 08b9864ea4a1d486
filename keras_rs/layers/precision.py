"""Runs a model in another precision, without touching Keras's global policy."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import keras
import tensorflow as tf

_POLICIES = {"bfloat16": "mixed_bfloat16", "float16": "mixed_float16"}
# Raw pixels, logits and probabilities need more digits than 16 bits have.
_FLOAT32_NAMES = ("logits", "probabilities")


class Float32Layer(keras.Layer):
    """A layer whose sums or roots need more than 16 bits. It keeps to float32 under any policy."""

    needs_float32 = True

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if self.compute_dtype in _POLICIES:
            self.dtype_policy = "float32"


def has_16_bits(model: keras.Layer) -> bool:
    """Whether a layer, or any inside it, computes in 16 bits."""
    return any(getattr(layer, "compute_dtype", None) in _POLICIES for layer in (model, *all_layers(model)))


def all_layers(model: keras.Layer) -> list[keras.Layer]:
    """The layers inside `model`, at every depth and in order, each once."""
    children = model.layers if isinstance(model, keras.Model) else _layers_in(vars(model))
    return list({id(layer): layer for child in children for layer in (child, *all_layers(child))}.values())


def _layers_in(value: object) -> list[keras.Layer]:
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [layer for item in value for layer in _layers_in(item)]
    return [value] if isinstance(value, keras.Layer) else []


@contextmanager
def mixed_precision(model: keras.Layer, precision: str) -> Iterator[None]:
    """Calls of `model` in this context compute in `precision`. Its weights stay float32."""
    layers = [layer for layer in all_layers(model) if precision != "float32" and not _needs_float32(layer)]
    policies = [layer.dtype_policy for layer in layers]
    try:
        for layer in layers:
            layer.dtype_policy = _POLICIES[precision]
        yield
    finally:
        for layer, policy in zip(layers, policies, strict=True):
            layer.dtype_policy = policy


@contextmanager
def constant_weights(model: keras.Layer) -> Iterator[None]:
    """A graph that is traced in this context holds the model's present weights as constants.

    In 16 bits that pays: TensorFlow then casts and packs them once, and not at every call.
    """
    with tf.init_scope():
        values = model.get_weights()
    with keras.StatelessScope(
        [(weight, tf.constant(value)) for weight, value in zip(model.weights, values, strict=True)]
    ):
        yield


def _needs_float32(layer: keras.Layer) -> bool:
    is_structure = isinstance(layer, keras.Model | keras.layers.InputLayer)
    return is_structure or layer.name in _FLOAT32_NAMES or getattr(layer, "needs_float32", False)
