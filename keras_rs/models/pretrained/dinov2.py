"""DINOv2, a vision transformer that was pretrained without labels."""

from collections.abc import Mapping, Sequence
from typing import Any

import keras
import numpy as np
from keras import layers

from keras_rs.errors import KerasRSError
from keras_rs.models.building import InputShape, build_model, image_input, seed_stream
from keras_rs.models.pretrained.backbone import IMAGENET_MEAN, IMAGENET_STD, freeze_layers, head, rgb_indexes
from keras_rs.models.pretrained.band_layers import PickBands
from keras_rs.models.pretrained.hub import Checkpoint, read_checkpoint, shape_of
from keras_rs.models.pretrained.transformer import PatchTokens, TokenPooling, TransformerBlock

SMALL = {
    "hidden_size": 384,
    "num_hidden_layers": 12,
    "num_attention_heads": 6,
    "mlp_ratio": 4.0,
    "patch_size": 14,
    "image_size": 518,
    "layer_norm_eps": 1e-6,
}


def dinov2(
    num_classes: int,
    input_shape: InputShape = (None, None, 3),
    *,
    weights: str | None = "facebook/dinov2-small",
    config: Mapping[str, Any] | None = None,
    rgb_bands: Sequence[int] | None = None,
    freeze: str | int | None = None,
    dropout: float = 0.0,
    classifier_activation: str | None = "softmax",
    seed: int | None = None,
) -> keras.Model:
    """Builds DINOv2 (Oquab et al. 2023) with a linear classifier. It takes pixels from 0 to 255.

    Args:
        num_classes: The number of classes.
        input_shape: Height, width and bands. Pixels past a multiple of the patch size (14) are not seen.
        weights: A Hugging Face name or a folder, whose config gives the shape. None is random.
        config: Without weights, the entries of a Hugging Face config that differ from DINOv2-small's.
        rgb_bands: The red, green and blue bands, counted from 1. The others get a branch of their own.
        freeze: Freeze through a layer ("block_8"), or so many of the patch embedding and the blocks.
        dropout: The rate before the classifier.
        classifier_activation: "softmax", or None for logits.
        seed: For the new weights and the dropout.
    """
    image, seeds = image_input(num_classes, input_shape), seed_stream(seed)
    rgb = rgb_indexes(image, rgb_bands)
    checkpoint = None if weights is None else read_checkpoint(str(weights), "dinov2")
    shape = shape_of(SMALL, checkpoint.config if checkpoint else config)
    if shape.get("use_swiglu_ffn") or shape.get("hidden_act", "gelu") != "gelu":
        raise KerasRSError(
            f"The weights {weights} need another perceptron than GELU's. Use small, base or large."
        )
    width, patch, epsilon = shape["hidden_size"], shape["patch_size"], shape["layer_norm_eps"]
    if any(side is not None and side < patch for side in input_shape[:2]):
        raise KerasRSError(f"DINOv2 needs an input of at least {patch} px; got {tuple(input_shape)}.")

    x = PickBands(rgb, IMAGENET_MEAN, IMAGENET_STD, name="rgb")(image)
    x = layers.Conv2D(
        width, patch, patch, kernel_initializer=keras.initializers.LecunNormal(next(seeds)), name="patches"
    )(x)
    x = PatchTokens(shape["image_size"] // patch, next(seeds), name="tokens")(x)  # 1 + patches, width
    for number in range(1, shape["num_hidden_layers"] + 1):
        hidden = int(width * shape["mlp_ratio"])
        x = TransformerBlock(
            shape["num_attention_heads"], hidden, epsilon, next(seeds), name=f"block_{number}"
        )(x)
    x = layers.LayerNormalization(epsilon=epsilon, name="norm")(x)
    x = TokenPooling(name="pooled")(x)  # 2 * width

    model = build_model(
        image, head(image, x, rgb, num_classes, dropout, seeds), classifier_activation, "dinov2"
    )
    if checkpoint is not None:
        _load(model, checkpoint, shape["num_hidden_layers"])
    return freeze_layers(model, freeze)


def _load(model: keras.Model, checkpoint: Checkpoint, blocks: int) -> None:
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
