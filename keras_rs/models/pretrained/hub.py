"""Finds and reads Hugging Face checkpoints, without PyTorch."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import keras
import numpy as np
import safetensors.numpy

from keras_rs.errors import KerasRSError, first_line

_FILES = ("config.json", "model.safetensors")
# The default models are pinned, so that a later upload cannot change an answer.
REVISIONS = {
    "facebook/dinov2-small": "ed25f3a31f01632728cabb09d1542f84ab7b0056",
    "microsoft/resnet-50": "34c2154c194f829b11125337b98c8f5f9965ff19",
}
_REMEDY = "Put config.json and model.safetensors in a folder, and pass --set weights=FOLDER."


@dataclass(frozen=True)
class PretrainedWeights:
    """A model's config and tensors."""

    source: str
    config: Mapping[str, Any]
    tensors: Mapping[str, np.ndarray]

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.tensors:
            raise KerasRSError(f"The weights {self.source} do not fit: they lack {name}. {_REMEDY}")
        return self.tensors[name].astype(np.float32)

    def kernel(self, name: str) -> np.ndarray:
        """A convolution's kernel, in Keras's order of axes."""
        return self[name].transpose(2, 3, 1, 0)

    def load_into(self, layer: keras.Layer, weights: Sequence[np.ndarray]) -> None:
        """Sets a layer's weights, which must have its shapes."""
        found, expected = (
            [array.shape for array in weights],
            [tuple(weight.shape) for weight in layer.weights],
        )
        if found != expected:
            raise KerasRSError(
                f"The weights {self.source} do not fit {layer.name}: {found} for {expected}. {_REMEDY}"
            )
        layer.set_weights(weights)


def read_checkpoint(source: str, model_type: str) -> PretrainedWeights:
    """Reads a local folder, or a repository on Hugging Face, that holds a model of `model_type`."""
    try:
        config = json.loads(_locate(source, _FILES[0]).read_bytes())
        found = config.get("model_type") if isinstance(config, dict) else None
        if found != model_type:
            raise KerasRSError(
                f"The weights {source} are of the model type {found!r}, not {model_type!r}. {_REMEDY}"
            )
        tensors = safetensors.numpy.load_file(_locate(source, _FILES[1]))
    except KerasRSError:
        raise
    except Exception as error:  # The hub's client, its HTTP library and safetensors share no base class.
        raise KerasRSError(f"Cannot get the weights {source}: {first_line(error)}. {_REMEDY}") from error
    # A checkpoint with a classifier keeps its backbone under the model type.
    return PretrainedWeights(
        source, config, {name.removeprefix(f"{model_type}."): value for name, value in tensors.items()}
    )


def shape_of(defaults: Mapping[str, Any], config: Mapping[str, Any] | None) -> dict[str, Any]:
    """A network's `defaults`, with the entries of `config`. Those that replace one must be of its kind."""
    shape = {**defaults, **(config or {})}
    for key, default in defaults.items():
        value = shape[key]
        is_list = isinstance(value, list | tuple)
        kinds = (int, float) if isinstance(default, float) else (int,)
        if is_list != isinstance(default, tuple) or not all(
            isinstance(item, kinds) and item > 0 for item in (value if is_list else [value])
        ):
            raise KerasRSError(f"The config's {key} must be like {json.dumps(default)}; got {value!r}.")
    return shape


def _locate(source: str, name: str) -> Path:
    path = Path(source).expanduser()
    if path.is_file():
        return path if name == _FILES[1] else path.with_name(name)
    is_repository = source.count("/") == 1 and not source.startswith((".", "/", "~"))
    # A folder hides the repository of the same name only if it holds a checkpoint.
    if any((path / file).exists() for file in _FILES) or (path.is_dir() and not is_repository):
        return path / name
    if not is_repository:
        raise FileNotFoundError("there is no such folder")
    from huggingface_hub import hf_hub_download

    return Path(hf_hub_download(source, name, revision=REVISIONS.get(source)))
