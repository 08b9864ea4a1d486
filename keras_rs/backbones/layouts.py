"""How the checkpoints of Transformers and timm name their networks' parts, and the networks' shapes."""

import json
import re
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from keras_rs.errors import KerasRSError


class Layout(NamedTuple):
    """One kind of checkpoint.

    Attributes:
        types: A pattern for its config's `model_type`, or for timm's `architecture`. Its group `size` is
            a key of `sizes`, `patch` is the side of a patch, and `width` a percentage of the channels.
        example: Such a type, for messages.
        names: For each part of the network, its name in the checkpoint, or those of its pieces.
        defaults: The network's shape where the config is silent, in the words of Transformers' configs.
        sizes: How each named size differs from those defaults.
        prefix: What stands before the names in a checkpoint that also has a classifier.
        antialias: Position embeddings are resized with antialiasing.
    """

    types: str
    example: str
    architecture: Literal["resnet", "vit", "mobile", "convnext"]
    names: Mapping[str, Any]
    defaults: Mapping[str, Any]
    prefix: str = ""
    antialias: bool = False
    sizes: Mapping[str, Mapping[str, Any]] = {}


class InvertedResidual(NamedTuple):
    """A row in the table of a mobile network. `expansion` times its input's channels are filtered."""

    side: int
    stride: int
    expansion: float
    channels: int
    is_gated: bool
    activation: str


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
_MOBILENET_NAMES = {"stem": ("conv_stem",), "head": ("blocks.{groups}.0.conv", "blocks.{groups}.0.bn1")}
_EFFICIENTNET_NAMES = {"stem": ("conv_stem",), "head": ("conv_head", "bn2")}
# The weights that belong to a checkpoint's classifier, or to its pretraining, and not to its backbone.
UNUSED_WEIGHTS = re.compile(
    r"(fc|(conv_)?head|head_dist|(\w+_)?classifier|pooler)\..*|decoder.*|.*(mask_token|num_batches_tracked)"
)

# Groups of `InvertedResidual` rows. Only a group's first block has the stride.
_MOBILENET_LARGE = (
    [(3, 1, 1, 16, False, "relu")],
    [(3, 2, 4, 24, False, "relu"), (3, 1, 3, 24, False, "relu")],
    [(5, 2, 3, 40, True, "relu")] * 3,
    [(3, 2, expansion, 80, False, "hard_silu") for expansion in (6, 2.5, 2.3, 2.3)],
    [(3, 1, 6, 112, True, "hard_silu")] * 2,
    [(5, 2, 6, 160, True, "hard_silu")] * 3,
)
_MOBILENET_SMALL = (
    [(3, 2, 1, 16, True, "relu")],
    [(3, 2, expansion, 24, False, "relu") for expansion in (4.5, 3.67)],
    [(5, 2, expansion, 40, True, "hard_silu") for expansion in (4, 6, 6)],
    [(5, 1, 3, 48, True, "hard_silu")] * 2,
    [(5, 2, 6, 96, True, "hard_silu")] * 3,
)
_EFFICIENTNET_B0 = (
    [(3, 1, 1, 16, True, "silu")],
    [(3, 2, 6, 24, True, "silu")] * 2,
    [(5, 2, 6, 40, True, "silu")] * 2,
    [(3, 2, 6, 80, True, "silu")] * 3,
    [(5, 1, 6, 112, True, "silu")] * 3,
    [(5, 2, 6, 192, True, "silu")] * 4,
    [(3, 1, 6, 320, True, "silu")],
)
_MULTIPLIERS = {"channel_multiplier": 1.0, "depth_multiplier": 1.0}
_MOBILENET = {"stem_size": 16, "activation": "hard_silu"}
_MOBILENET_SIZES = {
    "large": _MOBILENET | {"table": _MOBILENET_LARGE, "head_size": 960},
    "small": _MOBILENET | {"table": _MOBILENET_SMALL, "head_size": 576},
}
_EFFICIENTNET = {"table": _EFFICIENTNET_B0, "stem_size": 32, "head_size": 1280, "activation": "silu"}
_EFFICIENTNET_SIZES = {
    f"b{number}": _EFFICIENTNET | dict(zip(_MULTIPLIERS, multipliers, strict=True))
    for number, multipliers in enumerate(
        [(1, 1), (1, 1.1), (1.1, 1.2), (1.2, 1.4), (1.4, 1.8), (1.6, 2.2), (1.8, 2.6), (2, 3.1), (2.2, 3.6)]
    )
}
_CONVNEXT_SIZES = {
    size: {"hidden_sizes": (width, 2 * width, 4 * width, 8 * width), "depths": depths}
    for size, width, depths in [
        ("atto", 40, (2, 2, 6, 2)),
        ("femto", 48, (2, 2, 6, 2)),
        ("pico", 64, (2, 2, 6, 2)),
        ("nano", 80, (2, 2, 8, 2)),
        ("tiny", 96, (3, 3, 9, 3)),
        ("small", 96, (3, 3, 27, 3)),
        ("base", 128, (3, 3, 27, 3)),
        ("large", 192, (3, 3, 27, 3)),
        ("xlarge", 256, (3, 3, 27, 3)),
    ]
}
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
    return Layout(types, example, "vit", names, _TIMM_VIT, antialias=True, sizes=_TIMM_SIZES)


LAYOUTS = [
    Layout("resnet", "resnet", "resnet", _RESNET_NAMES, _RESNET, "resnet."),
    _transformers("vit", _VIT_NAMES, _VIT),
    _transformers("vit_mae", _VIT_NAMES, _VIT)._replace(prefix="vit."),
    _transformers("deit", _VIT_NAMES | {"registers": "embeddings.distillation_token"}, _VIT),
    _transformers("dinov2", _DINOV2_NAMES, _DINOV2),
    _transformers(
        "dinov2_with_registers", _DINOV2_NAMES | {"registers": "embeddings.register_tokens"}, _DINOV2
    )._replace(antialias=True),
    Layout(
        "resnet(?P<size>18|34|50|101|152)",
        "resnet18",
        "resnet",
        _TIMM_RESNET_NAMES,
        _RESNET,
        sizes=_TIMM_SIZES,
    ),
    Layout(
        r"(tf_)?mobilenetv3_(?P<size>large|small)_(?P<width>\d{3})",
        "mobilenetv3_large_100",
        "mobile",
        _MOBILENET_NAMES,
        _MULTIPLIERS,
        sizes=_MOBILENET_SIZES,
    ),
    Layout(
        "(tf_)?efficientnet_(?P<size>b[0-8])",
        "efficientnet_b0",
        "mobile",
        _EFFICIENTNET_NAMES,
        _MULTIPLIERS,
        sizes=_EFFICIENTNET_SIZES,
    ),
    Layout(
        f"convnext_(?P<size>{'|'.join(_CONVNEXT_SIZES)})",
        "convnext_tiny",
        "convnext",
        {"stem": ("stem.0",)},
        _CONVNEXT_SIZES["tiny"],
        sizes=_CONVNEXT_SIZES,
    ),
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
    "depths": "depths",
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
        if key in _TIMM_ARGUMENTS:
            shape[_TIMM_ARGUMENTS[key]] = value
        elif not _IGNORED_TIMM_ARGUMENTS.fullmatch(key):
            raise KerasRSError(f"{source} was built with {key}={value}, which is not supported.")
    shape |= config
    _check(shape, layout, source)
    return layout, shape


def _check(shape: Mapping[str, Any], layout: Layout, source: str) -> None:
    for key, values in _SUPPORTED.get(layout.architecture, {}).items():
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
