"""The networks of `keras.applications` as backbones."""

import inspect
import os
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
from keras import layers

from keras_rs.classifier.structure import Structure
from keras_rs.errors import KerasRSError, first_line
from keras_rs.training.stages import copy_of, flattened


def _constructor(name: str) -> Callable[..., keras.Model]:
    known = dict(inspect.getmembers(keras.applications, inspect.isfunction))
    if name not in known:
        raise KerasRSError(f"keras.applications has no network {name!r}. Choose from: {', '.join(known)}.")
    return known[name]


def load_application(name: str, weights: str | None) -> keras.Model:
    """Keras's network without its top. `weights` is "imagenet", a file, or None for random ones."""
    build = _constructor(name)
    remedy = f"Pass `weights=FILE`, with a weights file of Keras's {name}(include_top=False)."
    source = None if weights is None else os.path.expanduser(weights)
    if source not in (None, "imagenet") and not os.path.isfile(str(source)):
        raise KerasRSError(f"The weights file {weights} does not exist. {remedy}")
    try:
        return build(include_top=False, weights=source)
    except Exception as error:  # Keras reports a failed download as a bare Exception.
        fault = "cannot be downloaded" if source == "imagenet" else "do not fit"
        raise KerasRSError(f"The weights {weights} {fault}: {first_line(error)[:200]}. {remedy}") from error


def application_origin(name: str, weights: str | None) -> dict[str, str | None] | None:
    """The record of where the weights came from. Keras gives its files no revision, and no licence."""
    if weights is None:
        return None
    return {"source": f"keras:{name} ({os.path.basename(weights)})", "revision": None, "licence": None}


def application_preprocessing(name: str) -> tuple[Sequence[int], Sequence[float], Sequence[float]]:
    """The order of red, green and blue, and their means and deviations, that `preprocess_input` applies."""
    preprocess = inspect.getmodule(_constructor(name)).preprocess_input  # type: ignore[union-attr]
    black, *primaries = np.asarray(preprocess(255 * np.eye(4, 3, -1)[None, None]))[0, 0]
    slopes = (primaries - black) / 255
    std = 1 / slopes.max(axis=0)
    return slopes.argmax(axis=0).tolist(), (-black * std).tolist(), std.tolist()


def application(x: keras.KerasTensor, name: str, weights: str | None) -> tuple[keras.KerasTensor, Structure]:
    """The last feature maps of the preprocessed bands `x`, and the stages."""
    network = load_application(name, weights)
    try:
        x, structure = flattened(network, x, _for_small_trainings)
    except ValueError as error:
        raise KerasRSError(f"{name} cannot take {x.shape[1]} x {x.shape[2]} px. Raise `size`.") from error
    return x, structure._replace(pixels="0_to_255", origin=application_origin(name, weights))


def _for_small_trainings(layer: keras.Layer, name: str) -> tuple[keras.Layer, list[Any]]:
    """A copy of the layer that computes the same, but fine-tunes quickly and can be exported."""
    if isinstance(layer, layers.BatchNormalization):  # 0.99 would trail behind a short fine-tuning.
        config = layer.get_config() | {"name": name, "momentum": 0.9}
        return type(layer).from_config(config), layer.get_weights()
    if isinstance(layer, layers.Conv2D) and 1 < layer.groups == layer.filters and layer.kernel.shape[2] == 1:
        # Keras runs groups through XLA, which ONNX and LiteRT do not take.
        kept = ("kernel_size", "strides", "padding", "dilation_rate", "activation", "use_bias")
        copy = layers.DepthwiseConv2D(**{key: getattr(layer, key) for key in kept}, name=name)
        kernel, *bias = layer.get_weights()
        return copy, [kernel.swapaxes(2, 3), *bias]
    return copy_of(layer, name)
