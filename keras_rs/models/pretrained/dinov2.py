"""DINOv2, a vision transformer that was pretrained without labels."""

from collections.abc import Mapping, Sequence
from typing import Any

import keras
import numpy as np
from keras import layers

from keras_rs.classifier.structure import Stage, Structure
from keras_rs.errors import KerasRSError
from keras_rs.models.building import (
    Activation,
    InputShape,
    builder,
    image_input,
    seed_stream,
    without_top,
)
from keras_rs.models.pretrained.backbone import (
    IMAGENET_MEAN,
    IMAGENET_STD,
    PickBands,
    freeze_layers,
    rgb_indexes,
    with_head,
)
from keras_rs.models.pretrained.hub import PretrainedWeights, read_checkpoint, shape_of
from keras_rs.models.pretrained.transformer import PatchTokens, TokenMaps, TransformerBlock

SMALL = {
    "hidden_size": 384,
    "num_hidden_layers": 12,
    "num_attention_heads": 6,
    "mlp_ratio": 4.0,
    "patch_size": 14,
    "image_size": 518,
    "layer_norm_eps": 1e-6,
}


@builder
def dinov2(
    num_classes: int | None = None,
    input_shape: InputShape = (None, None, 3),
    *,
    weights: str | None = "facebook/dinov2-small",
    config: Mapping[str, Any] | None = None,
    blocks: int | None = None,
    features: str = "last",
    rgb_bands: Sequence[int] | None = None,
    freeze: str | int | None = None,
    dropout: float = 0.0,
    include_top: bool = True,
    pooling: str | None = None,
    classifier_activation: Activation = "softmax",
    name: str = "dinov2",
    seed: int | None = None,
) -> keras.Model:
    """Builds DINOv2 (Oquab et al. 2023) with a linear classifier. It takes pixels from 0 to 255.

    Args:
        num_classes: The number of classes.
        input_shape: Height, width and bands. Pixels past a multiple of the patch size (14) are not seen.
        weights: A Hugging Face name or a folder, whose config gives the shape; or a preset, which
            brings its own resizing and classifier. None is random.
        config: Without weights, the entries of a Hugging Face config that differ from DINOv2-small's.
        blocks: Keep only so many of the first blocks. Six of the twelve take half the time.
        features: The classifier sees the class token and the mean patch token of the "last" block, or
            those and the patch tokens' standard deviation of "all" blocks.
        rgb_bands: The red, green and blue bands, counted from 1. The others get a branch of their own.
        freeze: Freeze through a layer ("block_8"), or so many of the patch embedding and the blocks.
        dropout: The rate before the classifier.
        include_top: False ends the network at its last feature maps, without the classifier.
        pooling: Without the top, "avg" or "max" pools those maps to one vector.
        classifier_activation: "softmax", "sigmoid" for several labels per scene, or None for logits.
        name: The model's name.
        seed: For the new weights and the dropout.

    Returns:
        A plain Keras model.

    Raises:
        KerasRSError: If an argument is out of range, or the weights cannot be had or do not fit.

    References:
        Oquab et al. 2023, DINOv2: learning robust visual features without supervision.

    Examples:
        >>> import keras_rs
        >>> keras_rs.dinov2(weights=None, blocks=1, include_top=False, pooling="avg").output_shape
        (None, 384)
    """
    image, seeds = image_input(num_classes, input_shape, include_top), seed_stream(seed)
    rgb = rgb_indexes(image, rgb_bands)
    checkpoint = None if weights is None else read_checkpoint(str(weights), "dinov2")
    shape = shape_of(SMALL, checkpoint.config if checkpoint else config)
    blocks = shape["num_hidden_layers"] if blocks is None else blocks
    _check(shape, weights, blocks, input_shape)
    width, patch, epsilon = shape["hidden_size"], shape["patch_size"], shape["layer_norm_eps"]
    heads, hidden = shape["num_attention_heads"], int(width * shape["mlp_ratio"])

    x = PickBands(rgb, IMAGENET_MEAN, IMAGENET_STD, name="rgb")(image)  # 224 x 224 x 3
    lecun = keras.initializers.LecunNormal(next(seeds))
    patches = layers.Conv2D(width, patch, patch, kernel_initializer=lecun, name="patches")(x)  # 16 x 16 x 384
    x = PatchTokens(shape["image_size"] // patch, next(seeds), name="tokens")(patches)  # 257 x 384
    outputs = []
    for number in range(1, blocks + 1):
        x = TransformerBlock(heads, hidden, epsilon, next(seeds), name=f"block_{number}")(x)  # 257 x 384
        outputs.append(x)
    norm = layers.LayerNormalization(epsilon=epsilon, name="norm")
    outputs = [norm(x) for x in outputs[::-1]][::-1]  # The layer's `output` is that of its first call.
    stages = [Stage(f"block_{number}", patch, class_tokens=1) for number in range(1, blocks + 1)]
    structure = Structure(stages, [Stage("norm", patch, class_tokens=1)], pixels="0_to_255")
    if include_top:
        model = with_head(
            image, outputs, structure, rgb, features, num_classes, dropout, classifier_activation, name, seeds
        )
    else:
        model = without_top(image, TokenMaps(name="maps")(outputs[-1], patches), pooling, name, structure)
    if checkpoint is not None:
        _load(model, checkpoint, blocks)
    return freeze_layers(model, freeze)


def _check(shape: Mapping[str, Any], weights: str | None, blocks: int, input_shape: InputShape) -> None:
    if shape.get("use_swiglu_ffn") or shape.get("hidden_act", "gelu") != "gelu":
        raise KerasRSError(
            f"The weights {weights} need another perceptron than GELU's. Use small, base or large."
        )
    if not 1 <= blocks <= shape["num_hidden_layers"]:
        raise KerasRSError(f"blocks must be from 1 to {shape['num_hidden_layers']}; got {blocks}.")
    if any(side is not None and side < shape["patch_size"] for side in input_shape[:2]):
        raise KerasRSError(
            f"DINOv2 needs an input of at least {shape['patch_size']} px; got {tuple(input_shape)}."
        )


def _load(model: keras.Model, checkpoint: PretrainedWeights, blocks: int) -> None:
    def pair(name: str) -> list[np.ndarray]:
        return [checkpoint[f"{name}.weight"].T, checkpoint[f"{name}.bias"]]

    patches = "embeddings.patch_embeddings.projection"
    weights = {
        "patches": [checkpoint.kernel(f"{patches}.weight"), checkpoint[f"{patches}.bias"]],
        "tokens": [checkpoint["embeddings.cls_token"], checkpoint["embeddings.position_embeddings"][0]],
        "norm": pair("layernorm"),
    }
    for index in range(blocks):
        block = f"encoder.layer.{index}"
        qkv = [pair(f"{block}.attention.attention.{part}") for part in ("query", "key", "value")]
        weights[f"block_{index + 1}"] = [
            *pair(f"{block}.norm1"),
            *(np.concatenate(parts, axis=-1) for parts in zip(*qkv, strict=True)),
            *pair(f"{block}.attention.output.dense"),
            *pair(f"{block}.norm2"),
            *pair(f"{block}.mlp.fc1"),
            *pair(f"{block}.mlp.fc2"),
            checkpoint[f"{block}.layer_scale1.lambda1"],
            checkpoint[f"{block}.layer_scale2.lambda1"],
        ]
    for name, arrays in weights.items():
        checkpoint.load_into(model.get_layer(name), arrays)
