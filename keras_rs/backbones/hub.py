"""Finds and reads a checkpoint: on Hugging Face, in a folder, or as one file. It starts no TensorFlow."""

import functools
import json
import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from keras_rs.backbones.layouts import UNUSED_WEIGHTS, Layout, find_layout
from keras_rs.errors import KerasRSError, first_few, first_line

Tensors = dict[str, Callable[[], np.ndarray]]
_PYTORCH_SUFFIXES = (".pth", ".pt", ".bin", ".ckpt")
_WEIGHT_FILES = ("model.safetensors", "pytorch_model.bin")
_REMEDY = "Put config.json and model.safetensors in a folder, and give that as `weights=FOLDER`."


class Preprocessing(NamedTuple):
    """What a backbone takes: `(value - mean) / std`, at a side of `size`. None where it does not say.

    Red, green and blue are values from 0 to 255. `bands` are the names of the bands, in order. `pixels` is
    the range of the values, as in a network's record.
    """

    size: int | None = None
    mean: tuple[float, ...] | None = None
    std: tuple[float, ...] | None = None
    bands: tuple[str, ...] | None = None
    pixels: str | None = None


IMAGENET = Preprocessing(224, (123.675, 116.28, 103.53), (58.395, 57.12, 57.375), pixels="0_to_255")
# The zoo's backbones: their weights, and the type that is built without any.
ZOO_WEIGHTS = {
    "dinov2": "facebook/dinov2-small",
    "resnet50": "microsoft/resnet-50",
    "mobilenet_v3": "timm/mobilenetv3_large_100.ra_in1k",
}
_ZOO_TYPES = {"dinov2": "dinov2", "resnet50": "resnet", "mobilenet_v3": "mobilenetv3_large_100"}
# The zoo's checkpoints are pinned, so that a later upload cannot change an answer.
# Those in `ZOO_WEIGHTS` all take `IMAGENET`.
_PINNED = {
    "facebook/dinov2-small": ("ed25f3a31f01632728cabb09d1542f84ab7b0056", "apache-2.0"),
    "timm/inception_v3.tv_in1k": ("393d84cc85c467d8fbc0dc81a65c04e87a32572c", "apache-2.0"),
    "timm/mobilenetv3_large_100.ra_in1k": ("96f46a1c52932f27492dff66c72378eb99b443a7", "apache-2.0"),
    "microsoft/resnet-50": ("34c2154c194f829b11125337b98c8f5f9965ff19", "apache-2.0"),
}


@dataclass
class PretrainedWeights:
    """A checkpoint. Its tensors are read on use. Without any, it describes a network with random weights.

    Attributes:
        origin: Its "source", "revision" and "licence", for a trained model's record.
    """

    source: str
    layout: Layout
    shape: dict[str, Any]
    preprocessing: Preprocessing = IMAGENET
    tensors: Tensors = field(default_factory=dict)
    origin: dict[str, str | None] | None = None
    _read: set[str] = field(default_factory=set)

    @property
    def band_count(self) -> int:
        """How many bands its first layer takes."""
        return self.shape.get("num_channels", 3)

    @property
    def size_step(self) -> int:
        """The network sees the whole of an input whose side is a multiple of this."""
        return self.shape["patch_size"] if self.layout.architecture == "vit" else 32

    def set_units(self, mean: Any, std: Any) -> None:
        """Replaces the checkpoint's normalisation by one of the stored values, if one is given."""
        if mean is None and std is None:
            return
        if {np.size(mean), np.size(std)} - {1, self.band_count} or mean is None or std is None:
            raise KerasRSError(f"Give both `mean` and `std`, each as one number or as {self.band_count}.")
        mean, std = (tuple(np.broadcast_to(values, self.band_count).tolist()) for values in (mean, std))
        self.preprocessing = self.preprocessing._replace(mean=mean, std=std, pixels="stored")

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.tensors:
            raise KerasRSError(f"The weights {self.source} do not fit: they lack {name}. {_REMEDY}")
        self._read.add(name)
        return self.tensors[name]().astype(np.float32, copy=False)

    def kernel(self, name: str) -> np.ndarray:
        """A convolution's kernel, in Keras's order of axes. A matrix or a vector is one of 1 x 1."""
        kernel = self[name if name in self.tensors else f"{name}.weight"]
        return np.expand_dims(kernel, tuple(range(kernel.ndim, 4))).transpose(2, 3, 1, 0)

    def load_into(self, layer: Any, weights: list[np.ndarray]) -> None:
        """Sets a layer's weights, which must have its shapes."""
        found = [array.shape for array in weights]
        expected = [tuple(weight.shape) for weight in layer.weights]
        if found != expected:
            raise KerasRSError(
                f"The weights {self.source} do not fit {layer.name}: {found} for {expected}. {_REMEDY}"
            )
        layer.set_weights(weights)

    def check_all_read(self) -> None:
        """Refuses weights that were left over, since they belong to another network."""
        unread = [name for name in self.tensors if name not in self._read]
        if left := [name for name in unread if not UNUSED_WEIGHTS.fullmatch(name)]:
            raise KerasRSError(
                f"The weights {self.source} do not fit: {first_few(left)} are left over. "
                "Check `architecture`."
            )


def is_backbone(name: str) -> bool:
    """Whether a model's name is that of a checkpoint, or of a network of `keras.applications`."""
    has_suffix = name.lower().endswith((".safetensors", *_PYTORCH_SUFFIXES))
    has_prefix = name.startswith(("hf://", "keras:"))
    return has_prefix or has_suffix or (Path(name).expanduser() / "config.json").is_file()


def model_name(source: str) -> str:
    """A name that Keras takes, and that tells nothing of the folders above a file."""
    return re.sub(r"[^\w.-]", "_", Path(source).resolve().name)


def find_weights(
    name: str, weights: str | None, architecture: str | None, config: Mapping[str, Any] | None
) -> PretrainedWeights:
    """The checkpoint that these arguments of `backbone` mean. Without `weights`, it has no tensors."""
    if config and (weights is not None or name not in _ZOO_TYPES):
        raise KerasRSError("`config` shapes one of the zoo's backbones with `weights=none`. Leave it out.")
    source = ZOO_WEIGHTS.get(name, name) if weights in (None, "pretrained") else str(weights)
    if name not in _ZOO_TYPES:
        checkpoint = read_checkpoint(source, architecture)
        return replace(checkpoint, tensors={}, origin=None) if weights is None else checkpoint
    config = {**(config or {}), "model_type": architecture or _ZOO_TYPES[name]}
    layout, shape = find_layout(config, "The config")
    if weights is None:
        return PretrainedWeights("none", layout, shape)
    checkpoint = read_checkpoint(source, architecture)
    if checkpoint.layout.architecture != layout.architecture:
        raise KerasRSError(
            f"The weights {weights} are of the model type {checkpoint.layout.example!r}, "
            f"not {layout.example!r}. Give them as the model."
        )
    return checkpoint


def read_checkpoint(source: str, architecture: str | None = None) -> PretrainedWeights:
    """Opens "hf://OWNER/NAME@REVISION", a folder or a file. timm's name `architecture` replaces a config."""
    with _opened(source) as files:
        config = {"architecture": architecture} if architecture else files.config()
        layout, shape = find_layout(config, source)
        tensors = {name.removeprefix(layout.prefix): read for name, read in files.tensors().items()}
        checkpoint = PretrainedWeights(source, layout, shape, tensors=tensors, origin=files.origin())
        _measure(checkpoint)
        if not files.is_pinned:
            checkpoint.preprocessing = _preprocessing(config, files, checkpoint.band_count)
    return checkpoint


def read_tensors(source: str) -> tuple[Tensors, dict[str, str | None]]:
    """The tensors of a checkpoint whose network the caller lays out, and their origin."""
    with _opened(source) as files:
        return files.tensors(), files.origin()


@contextmanager
def _opened(source: str) -> Iterator["_Files"]:
    try:
        yield _Files(source)
    except KerasRSError:
        raise
    except Exception as error:  # The hub's client, its HTTP library and safetensors share no base class.
        # The Hub's own explanation says, for one, how to get into a gated repository.
        explanations = [getattr(link, "server_message", None) for link in (error, error.__cause__)]
        cause = " ".join(next(filter(None, explanations), first_line(error)).split()).rstrip(".")
        raise KerasRSError(f"Cannot get the weights {source}: {cause}. {_REMEDY}") from error


def _measure(checkpoint: PretrainedWeights) -> None:
    """Adds to the shape what the tensors show, and a config need not say."""
    names = checkpoint.layout.names
    shape = checkpoint.shape
    shape["num_channels"] = checkpoint.kernel(names.get("patches") or names["stem"][0]).shape[2]
    if "positions" in names:
        shape["image_size"] = shape["patch_size"] * math.isqrt(checkpoint[names["positions"]].shape[1])
    if "registers" in names:
        shape["num_register_tokens"] = checkpoint[names["registers"]].shape[1]


def _preprocessing(config: Mapping[str, Any], files: "_Files", band_count: int) -> Preprocessing:
    if "architecture" in config:
        said = config.get("pretrained_cfg") or config  # Early versions of timm wrote it at the top.
        size = said.get("input_size", [None])[-1]
        mean = said.get("mean")
        std = said.get("std")
    else:
        said = files.json("preprocessor_config.json")
        size = (said.get("do_center_crop", True) and said.get("crop_size")) or said.get("size")
        size = min(filter(None, size.values())) if isinstance(size, dict) else size
        is_normalised = said.get("do_normalize", True)
        mean = said.get("image_mean") if is_normalised else 0.0
        std = said.get("image_std") if is_normalised else 1.0
    usual_factor = 1 / 255 if band_count == 3 else 1
    factor = said.get("rescale_factor", usual_factor) if said.get("do_rescale", True) else 1

    def per_band(values: Any) -> tuple[float, ...] | None:
        if values is None or np.size(values) not in (1, band_count):  # timm keeps RGB's for other bands.
            return None
        return tuple((np.broadcast_to(values, band_count) / factor).tolist())

    names = [
        entries[key] for entries in (said, config) for key in ("bands", "band_names") if entries.get(key)
    ]
    found = Preprocessing(size, bands=tuple(map(str, names[0])) if names else None)
    if per_band(mean) and per_band(std):
        pixels = "0_to_255" if band_count == 3 else "stored"
        return found._replace(mean=per_band(mean), std=per_band(std), pixels=pixels)
    return found


class _Files:
    """The files of a repository, of a folder, or beside one file of weights."""

    def __init__(self, source: str) -> None:
        path = Path(source).expanduser()
        self._file = path if path.is_file() else None
        self._folder = path.parent if self._file else path
        self._repository = None
        self.name = path.name if self._file else "a local folder"  # A model holds no folder's name.
        self.revision: str | None = None
        self.is_pinned = False
        # A folder hides the repository of the same name only if it holds a checkpoint.
        is_local = self._file or any((path / name).exists() for name in ("config.json", *_WEIGHT_FILES))
        match = re.fullmatch(r"(?:hf://)?(\w[\w.-]*/[\w.-]+)(?:@(.+))?", source)
        if match and not is_local:
            self._repository = match[1]
            self.name = f"hf://{match[1]}"
            self.is_pinned = match[1] in _PINNED and match[2] is None
            self.revision = _PINNED[match[1]][0] if self.is_pinned else match[2]
        elif not path.exists():
            raise FileNotFoundError("there is no such file or folder, and it is not like hf://OWNER/NAME")

    def path(self, name: str) -> Path:
        """A file, downloaded if need be. All come from the commit that the first one came from."""
        if self._repository is None:
            return (self._folder / name).resolve(strict=True)
        from huggingface_hub import hf_hub_download

        path = Path(hf_hub_download(self._repository, name, revision=self.revision))
        self.revision = path.parents[name.count("/")].name
        return path

    def find(self, name: str) -> Path | None:
        """A file that need not be there. A Hub that cannot be reached does not show that it is absent."""
        if self._repository is None:
            return self.path(name) if (self._folder / name).exists() else None
        from huggingface_hub import errors, try_to_load_from_cache

        cached = try_to_load_from_cache(self._repository, name, revision=self.revision)
        if cached is not None and not isinstance(cached, str):  # The Hub has said before that it is absent.
            return None
        try:
            return self.path(name)
        except errors.RemoteEntryNotFoundError:
            return None

    def json(self, name: str) -> dict[str, Any]:
        """The entries of a file that need not be there."""
        path = self.find(name)
        return dict(json.loads(path.read_bytes())) if path else {}

    def config(self) -> dict[str, Any]:
        """The entries of `config.json`."""
        if self._file and not self.find("config.json"):
            raise KerasRSError(
                f"{self._file} has no config.json beside it. Name its network as timm does, such as "
                "`architecture=resnet50`."
            )
        return dict(json.loads(self.path("config.json").read_bytes()))

    def origin(self) -> dict[str, str | None]:
        """Where the weights come from, for a trained model's record."""
        return {"source": self.name, "revision": self.revision, "licence": self._licence()}

    def _licence(self) -> str | None:
        """The licence that the model's card states."""
        if self.is_pinned:
            return _PINNED[str(self._repository)][1]
        card = None if self._file else self.find("README.md")
        text = card.read_text(encoding="utf-8-sig", errors="replace") if card else ""
        match = re.search(r"^license:[\s\[\"'-]*([\w.-]+)", text.partition("\n---")[0], re.MULTILINE)
        return match[1] if match else None

    def tensors(self) -> Tensors:
        """The weights, from one file or from shards."""
        if self._file:
            return _open_tensors(self._file)
        for name in _WEIGHT_FILES:
            if path := self.find(name):
                return _open_tensors(path, name)
            if shards := sorted(set(self.json(f"{name}.index.json").get("weight_map", {}).values())):
                parts = [_open_tensors(self.path(shard), name) for shard in shards]
                return {key: read for part in parts for key, read in part.items()}
        return _open_tensors(self.path(_WEIGHT_FILES[0]))  # This fails, and says why.


def _open_tensors(path: Path, name: str | None = None) -> Tensors:
    """The suffix of `name` tells the format, where a link leads to a file without one."""
    if not (name or path.name).lower().endswith(_PYTORCH_SUFFIXES):
        import ml_dtypes  # noqa: F401  # It teaches NumPy the type bfloat16, and is slow to import.
        import safetensors

        file = safetensors.safe_open(path, "numpy")
        return {key: functools.partial(file.get_tensor, key) for key in file.keys()}  # noqa: SIM118
    try:
        import torch
    except ImportError:
        raise KerasRSError(
            f"{name or path} is in PyTorch's format, which needs its weights_only loader. Install torch, or "
            "convert the file to .safetensors, which needs nothing."
        ) from None
    state = torch.load(path, map_location="cpu", weights_only=True)
    state = state.get("state_dict") or state.get("model") or state
    return {key: tensor.detach().float().numpy for key, tensor in state.items()}
