"""Finds a checkpoint's kind in `layouts.toml`, and its network's shape."""

import json
import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

from keras_rs.errors import KerasRSError


class Layout(NamedTuple):
    """One kind of checkpoint.

    Attributes:
        example: Its config's `model_type`, or timm's `architecture`.
        types: A pattern for all such types. Its group `size` is a key of `sizes`, `patch` is the side of a
            patch, and `width` a percentage of the channels.
        names: For each part of the network, its name in the checkpoint, or those of its pieces.
        defaults: The network's shape where the config is silent, in the words of Transformers' configs.
        sizes: How each named size differs from those defaults.
        supported: Entries of a config that would change what is computed, and the values that are built.
        table: A mobile network's blocks.
        prefix: What stands before the names in a checkpoint that also has a classifier.
        antialias: Position embeddings are resized with antialiasing.
    """

    example: str
    types: str
    architecture: Literal["resnet", "vit", "mobile", "convnext"]
    names: Mapping[str, Any]
    defaults: Mapping[str, Any]
    sizes: Mapping[str, Mapping[str, Any]] = {}
    supported: Mapping[str, Sequence[Any]] = {}
    table: Sequence[Sequence[Any]] = ()
    prefix: str = ""
    antialias: bool = False


def _read_layouts() -> list[Layout]:
    kinds: dict[str, dict[str, Any]] = {}
    for example, entries in tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8")).items():
        like = kinds.get(entries.pop("like", ""), {})
        merged = {key: like.get(key, {}) | entries.get(key, {}) for key in ("names", "defaults")}
        kinds[example] = like | {"types": example} | entries | merged
    return [Layout(example, **entries) for example, entries in kinds.items()]


LAYOUTS = _read_layouts()
# The weights that belong to a checkpoint's classifier, or to its pretraining, and not to its backbone.
UNUSED_WEIGHTS = re.compile(
    r"(fc|(conv_)?head|head_dist|(\w+_)?classifier|pooler)\..*|decoder.*|.*(mask_token|num_batches_tracked)"
)
# The arguments that timm may record in `model_args`, and our words for them. The others show in the weights,
# or matter only to timm's own training.
_TIMM_ARGUMENTS = {
    "embed_dim": "hidden_size",
    "depth": "num_hidden_layers",
    "num_heads": "num_attention_heads",
    "layers": "depths",
    "dims": "hidden_sizes",
}
_IGNORED_TIMM_ARGUMENTS = re.compile(
    r"in_chans|num_classes|global_pool|reg_tokens|init_values|no_embed_class|\w*img_size|\w*drop\w*_rate"
)


def find_layout(config: Mapping[str, Any], source: str) -> tuple[Layout, dict[str, Any]]:
    """The layout that a config names, and the network's shape."""
    kind = str(config.get("architecture") or config.get("model_type"))
    for layout in LAYOUTS:
        if match := re.fullmatch(layout.types, kind.partition(".")[0]):  # timm's tag may follow a dot.
            break
    else:
        raise KerasRSError(
            f"{source} is of the type {kind!r}, which cannot be built. These can, in any size: "
            f"{', '.join(layout.example for layout in LAYOUTS)}. For others, see keras:NAME."
        )
    groups = match.groupdict()
    shape = {**layout.defaults, **layout.sizes.get(groups.get("size", ""), {})}
    shape["from_tensorflow"] = kind.startswith("tf_")
    if "width" in groups:
        shape["channel_multiplier"] = int(groups["width"]) / 100
    if "patch" in groups:
        shape["patch_size"] = int(groups["patch"])
    for key, value in (config.get("model_args") or {}).items():
        if key in (*_TIMM_ARGUMENTS, "mlp_ratio", "patch_size", "depths"):
            shape[_TIMM_ARGUMENTS.get(key, key)] = value
        elif not _IGNORED_TIMM_ARGUMENTS.fullmatch(key):
            raise KerasRSError(f"{source} was built with {key}={value}, which is not supported.")
    shape |= config
    _check(shape, layout, source)
    return layout, shape


def _check(shape: Mapping[str, Any], layout: Layout, source: str) -> None:
    for key, values in layout.supported.items():
        if shape.get(key, values[0]) not in values:
            raise KerasRSError(
                f"{source} has {key}={shape[key]}. Only {' or '.join(map(str, values))} works."
            )
    for key, default in layout.defaults.items():
        value = shape[key]
        is_list = isinstance(value, list | tuple)
        kinds = (int, float) if isinstance(default, float) else (int,)
        is_positive = all(isinstance(item, kinds) and item > 0 for item in (value if is_list else [value]))
        if is_list != isinstance(default, list) or not is_positive:
            raise KerasRSError(f"The config's {key} must be like {json.dumps(default)}; got {value!r}.")
