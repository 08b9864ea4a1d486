"""Reads a saved network as NumPy functions, if it is a plain chain of the layers that LPCNN has."""

import functools
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from keras_rs.inference.runtimes import kernels

Function = Callable[[np.ndarray], np.ndarray]
_ACTIVATIONS: dict[str, Function] = {
    "linear": lambda x: x,
    "relu": lambda x: np.maximum(x, 0),
    "tanh": np.tanh,
}
# The layers, by their registered names, and the only values that their settings may have.
_KINDS: dict[str, dict[str, Any]] = {
    "Conv2D": {"strides": [1, 1], "dilation_rate": [1, 1], "groups": 1, "data_format": "channels_last"},
    "MaxPooling2D": {"padding": "valid", "data_format": "channels_last"},
    "keras_rs_scenes>FusedBatchNormalization": {"axis": -1, "center": True, "scale": True},
    "Activation": {},
    "Dropout": {},
    "keras_rs_scenes>AdaptiveMaxPooling2D": {},
    "GlobalAveragePooling2D": {"keepdims": False, "data_format": "channels_last"},
}


class SavedLayer(NamedTuple):
    """A saved layer."""

    kind: str
    config: dict[str, Any]
    weights: list[np.ndarray]


class Chain(NamedTuple):
    """A network in two parts. The head starts at the last convolution, which gives a value per class."""

    trunk: list[Function]
    head: list[Function]


def is_chain(network: dict[str, Any]) -> bool:
    """Whether a serialised network can be read: each layer is known, and takes the one before it."""
    if (network["module"], network["class_name"]) != ("keras.src.models.functional", "Functional"):
        return False
    layers = network["config"]["layers"]
    return (
        network["config"]["output_layers"] == [layers[-1]["name"], 0, 0]
        and [_kind(layer) for layer in layers[-2:]] == ["Conv2D", "GlobalAveragePooling2D"]
        and all(_is_known(layer) and _follows(layer, before) for before, layer in itertools.pairwise(layers))
    )


def read_chain(network: dict[str, Any], weights: Mapping[str, list[np.ndarray]]) -> Chain:
    """The functions of a network that `is_chain`, given each layer's weights by its name."""
    layers = [
        SavedLayer(_kind(layer).rpartition(">")[2], layer["config"], weights.get(layer["name"], []))
        for layer in network["config"]["layers"][1:]
    ]
    return Chain(_functions(layers[:-2]), _functions(layers[-2:]))


def _kind(layer: dict[str, Any]) -> str:
    return layer["registered_name"] or layer["class_name"]


def _is_known(layer: dict[str, Any]) -> bool:
    config, settings = layer["config"], _KINDS.get(_kind(layer))
    pool = config.get("pool_size")
    return (
        settings is not None
        and all(config.get(key) == value for key, value in settings.items())
        and config.get("activation", "linear") in list(_ACTIVATIONS)
        and config["dtype"]["config"]["name"] == "float32"
        and (pool is None or config["strides"] == pool == pool[::-1])
    )


def _follows(layer: dict[str, Any], before: dict[str, Any]) -> bool:
    calls = layer["inbound_nodes"]
    return (
        len(calls) == 1
        and not any(calls[0]["kwargs"].values())  # Such as `training=True`.
        and [x["config"]["keras_history"] for x in calls[0]["args"]] == [[before["name"], 0, 0]]
    )


@dataclass(frozen=True)
class _Block:
    """A convolution with what can be folded into it: a max pool, then a bias, then an activation."""

    kernel: np.ndarray
    padding: str
    bias: np.ndarray
    activation: str
    pool: int = 1

    def folded(self, layer: SavedLayer) -> "_Block | None":
        """This block and the next layer as one, if they can be. A maximum commutes with what increases."""
        if layer.kind == "MaxPooling2D" and self.pool == 1:
            return replace(self, pool=layer.config["pool_size"][0])
        if layer.kind == "Activation" and self.activation == "linear":
            return replace(self, activation=layer.config["activation"])
        if layer.kind == "FusedBatchNormalization" and self.activation == "linear":
            scale, shift = _scale_and_shift(layer)
            if self.pool == 1 or (scale >= 0).all():
                return replace(self, kernel=self.kernel * scale, bias=self.bias * scale + shift)
        return None

    @functools.cached_property
    def convolve(self) -> Function:
        return kernels.Convolution(self.kernel, self.pool)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if self.padding == "same":
            x = np.pad(x, [(0, 0), *(((side - 1) // 2, side // 2) for side in self.kernel.shape[:2]), (0, 0)])
        return _ACTIVATIONS[self.activation](kernels.add_per_channel(self.convolve(x), self.bias))


def _functions(layers: list[SavedLayer]) -> list[Function]:
    functions: list[Function] = []
    for layer in layers:
        if functions and isinstance(functions[-1], _Block) and (block := functions[-1].folded(layer)):
            functions[-1] = block
        else:
            functions.append(_function(layer))
    return functions


def _function(layer: SavedLayer) -> Function:
    config = layer.config
    match layer.kind:
        case "Conv2D":
            bias = layer.weights[1] if config["use_bias"] else np.zeros(config["filters"], np.float32)
            return _Block(layer.weights[0], config["padding"], bias, config["activation"])
        case "FusedBatchNormalization":
            scale, shift = _scale_and_shift(layer)
            return lambda x: x * scale + shift
        case "MaxPooling2D":
            return lambda x: kernels.max_pool(x, config["pool_size"][0])
        case "AdaptiveMaxPooling2D":
            return lambda x: kernels.adaptive_max_pool(x, config["output_size"])
        case "GlobalAveragePooling2D":
            return lambda x: x.mean(axis=(1, 2))
        case _:  # An activation; or dropout, which does nothing here.
            return _ACTIVATIONS[config.get("activation", "linear")]


def _scale_and_shift(normalisation: SavedLayer) -> tuple[np.ndarray, np.ndarray]:
    gamma, beta, mean, variance = normalisation.weights
    scale = gamma / np.sqrt(variance + normalisation.config["epsilon"])
    return scale, beta - mean * scale
