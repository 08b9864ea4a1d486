"""How the checkpoints of Transformers and timm name the parts of a ResNet or a vision transformer."""

import json
import re
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from keras_rs.errors import KerasRSError


class Layout(NamedTuple):
    """One kind of checkpoint.

    Attributes:
        types: A pattern for its config's `model_type`, or for timm's `architecture`. Its group `size` is
            a key of `_TIMM_SIZES`, and its group `patch` is the side of a patch.
        example: Such a type, for messages.
        names: For each part of the network, its name in the checkpoint, or those of its pieces.
        defaults: The network's shape where the config is silent, in the words of Transformers' configs.
        prefix: What stands before the names in a checkpoint that also has a classifier.
        antialias: Position embeddings are resized with antialiasing.
    """

    types: str
    example: str
    architecture: Literal["resnet", "vit"]
    names: Mapping[str, Any]
    defaults: Mapping[str, Any]
    prefix: str = ""
    antialias: bool = False


# Each part is a convolution and its normalisation. `stage`, `block` and `conv` count from 0.
_BLOCK = "encoder.stages.{stage}.layers.{block}"
_RESNET_NAMES = {
    "stem": ("embedder.embedder.convolution", "embedder.embedder.normalization"),
    "conv": (_BLOCK + ".layer.{conv}.convolution", _BLOCK + ".layer.{conv}.normalization"),
    "shortcut": (_BLOCK + ".shortcut.convolution", _BLOCK + ".shortcut.normalization"),
}
_TIMM_BLOCK = "layer{stage_from_1}.{block}"
_TIMM_RESNET_NAMES = {
    "stem": ("conv1", "bn1"),
    "conv": (_TIMM_BLOCK + ".conv{conv_from_1}", _TIMM_BLOCK + ".bn{conv_from_1}"),
    "shortcut": (_TIMM_BLOCK + ".downsample.0", _TIMM_BLOCK + ".downsample.1"),
}

# The parts from "norm_1" on lie inside "block". A transformer may lack "registers" and "scales".
_VIT_NAMES = {
    "patches": "embeddings.patch_embeddings.projection",
    "class_token": "embeddings.cls_token",
    "positions": "embeddings.position_embeddings",
    "norm": "layernorm",
    "block": "encoder.layer.{block}",
    "norm_1": "layernorm_before",
    "qkv": ("attention.attention.query", "attention.attention.key", "attention.attention.value"),
    "projection": "attention.output.dense",
    "norm_2": "layernorm_after",
    "expansion": "intermediate.dense",
    "contraction": "output.dense",
}
_DINOV2_NAMES = _VIT_NAMES | {
    "norm_1": "norm1",
    "norm_2": "norm2",
    "expansion": "mlp.fc1",
    "contraction": "mlp.fc2",
    "scales": ("layer_scale1.lambda1", "layer_scale2.lambda1"),
}
_TIMM_VIT_NAMES = {
    "patches": "patch_embed.proj",
    "class_token": "cls_token",
    "positions": "pos_embed",
    "norm": "norm",
    "block": "blocks.{block}",
    "norm_1": "norm1",
    "qkv": ("attn.qkv",),
    "projection": "attn.proj",
    "norm_2": "norm2",
    "expansion": "mlp.fc1",
    "contraction": "mlp.fc2",
}
_TIMM_SCALED_NAMES = _TIMM_VIT_NAMES | {"scales": ("ls1.gamma", "ls2.gamma")}
# The weights that belong to a checkpoint's classifier, or to its pretraining, and not to its backbone.
UNUSED_WEIGHTS = re.compile(
    r"(fc|head|head_dist|(\w+_)?classifier|pooler|decoder\w*)\..*|.*(mask_token|num_batches_tracked)"
)

_RESNET = {"embedding_size": 64, "hidden_sizes": (256, 512, 1024, 2048), "depths": (3, 4, 6, 3)}
_BASIC = {"layer_type": "basic", "hidden_sizes": (64, 128, 256, 512)}
_BASE = {"hidden_size": 768, "num_hidden_layers": 12, "num_attention_heads": 12, "mlp_ratio": 4.0}
_VIT = _BASE | {"patch_size": 16, "image_size": 224, "layer_norm_eps": 1e-12}
_TIMM_VIT = _VIT | {"layer_norm_eps": 1e-6}
_SMALL = {"hidden_size": 384, "num_attention_heads": 6}
_DINOV2 = _TIMM_VIT | _SMALL | {"patch_size": 14, "image_size": 518}
_TIMM_SIZES: dict[str, Mapping[str, Any]] = {
    "18": _BASIC | {"depths": (2, 2, 2, 2)},
    "34": _BASIC,
    "50": {},
    "101": {"depths": (3, 4, 23, 3)},
    "152": {"depths": (3, 8, 36, 3)},
    "tiny": {"hidden_size": 192, "num_attention_heads": 3},
    "small": _SMALL,
    "base": {},
    "large": {"hidden_size": 1024, "num_hidden_layers": 24, "num_attention_heads": 16},
    "huge": {"hidden_size": 1280, "num_hidden_layers": 32, "num_attention_heads": 16},
}
_SIZE = "(?P<size>tiny|small|base|large|huge)"
_PATCH = r"patch(?P<patch>\d+)"


def _transformers(model_type: str, names: Mapping[str, Any], defaults: Mapping[str, Any]) -> Layout:
    return Layout(model_type, model_type, "vit", names, defaults, f"{model_type}.")


def _timm(types: str, example: str, names: Mapping[str, Any]) -> Layout:
    return Layout(types, example, "vit", names, _TIMM_VIT, antialias=True)


LAYOUTS = [
    Layout("resnet", "resnet", "resnet", _RESNET_NAMES, _RESNET, "resnet."),
    _transformers("vit", _VIT_NAMES, _VIT),
    _transformers("vit_mae", _VIT_NAMES, _VIT)._replace(prefix="vit."),
    _transformers("deit", _VIT_NAMES | {"registers": "embeddings.distillation_token"}, _VIT),
    _transformers("dinov2", _DINOV2_NAMES, _DINOV2),
    _transformers(
        "dinov2_with_registers", _DINOV2_NAMES | {"registers": "embeddings.register_tokens"}, _DINOV2
    )._replace(antialias=True),
    Layout("resnet(?P<size>18|34|50|101|152)", "resnet18", "resnet", _TIMM_RESNET_NAMES, _RESNET),
    _timm(rf"(vit|deit)_{_SIZE}_{_PATCH}_\d+", "vit_small_patch16_224", _TIMM_VIT_NAMES),
    _timm(
        rf"deit_{_SIZE}_distilled_{_PATCH}_\d+",
        "deit_tiny_distilled_patch16_224",
        _TIMM_VIT_NAMES | {"registers": "dist_token"},
    ),
    _timm(rf"deit3_{_SIZE}_{_PATCH}_\d+", "deit3_small_patch16_224", _TIMM_SCALED_NAMES),
    _timm(f"vit_{_SIZE}_{_PATCH}_dinov2", "vit_small_patch14_dinov2", _TIMM_SCALED_NAMES),
    _timm(
        f"vit_{_SIZE}_{_PATCH}_reg4_dinov2",
        "vit_small_patch14_reg4_dinov2",
        _TIMM_SCALED_NAMES | {"registers": "reg_token"},
    ),
]

# Entries of a config that would change what the network computes, and the values that are built.
_SUPPORTED: dict[str, dict[str, tuple[Any, ...]]] = {
    "resnet": {
        "layer_type": ("bottleneck", "basic"),
        "hidden_act": ("relu",),
        "downsample_in_first_stage": (False,),
        "downsample_in_bottleneck": (False,),
    },
    "vit": {"hidden_act": ("gelu",), "use_swiglu_ffn": (False,), "qkv_bias": (True,)},
}
# The arguments that timm may record in `model_args`, and our words for them. The others show in the weights,
# or matter only to timm's own training.
_TIMM_ARGUMENTS = {
    "embed_dim": "hidden_size",
    "depth": "num_hidden_layers",
    "num_heads": "num_attention_heads",
    "mlp_ratio": "mlp_ratio",
    "patch_size": "patch_size",
    "layers": "depths",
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
    shape = {**layout.defaults, **_TIMM_SIZES.get(groups.get("size", ""), {})}
    if "patch" in groups:
        shape["patch_size"] = int(groups["patch"])
    for key, value in (config.get("model_args") or {}).items():
        if key in _TIMM_ARGUMENTS:
            shape[_TIMM_ARGUMENTS[key]] = value
        elif not _IGNORED_TIMM_ARGUMENTS.fullmatch(key):
            raise KerasRSError(f"{source} was built with {key}={value}, which is not supported.")
    shape |= config
    _check(shape, layout, source)
    return layout, shape


def _check(shape: Mapping[str, Any], layout: Layout, source: str) -> None:
    for key, values in _SUPPORTED[layout.architecture].items():
        if shape.get(key, values[0]) not in values:
            raise KerasRSError(
                f"{source} has {key}={shape[key]}. Only {' or '.join(map(str, values))} works."
            )
    for key, default in layout.defaults.items():
        value = shape[key]
        is_list = isinstance(value, list | tuple)
        kinds = (int, float) if isinstance(default, float) else (int,)
        is_positive = all(isinstance(item, kinds) and item > 0 for item in (value if is_list else [value]))
        if is_list != isinstance(default, tuple) or not is_positive:
            raise KerasRSError(f"The config's {key} must be like {json.dumps(default)}; got {value!r}.")
