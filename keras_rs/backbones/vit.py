"""The vision transformer (Dosovitskiy et al. 2021), as ViT, DeiT, MAE, DINO and DINOv2 have it."""

import keras
import numpy as np
from keras import layers

from keras_rs.backbones.hub import PretrainedWeights
from keras_rs.backbones.transformer import PatchTokens, TransformerBlock
from keras_rs.classifier.building import Seeds
from keras_rs.classifier.structure import Stage, Structure
from keras_rs.errors import KerasRSError


def vit(
    x: keras.KerasTensor, checkpoint: PretrainedWeights, seeds: Seeds, blocks: int | None = None
) -> tuple[keras.KerasTensor, Structure]:
    """The last tokens of the normalised bands `x`, and the stages. The sizes below are DINOv2-small's."""
    shape = checkpoint.shape
    width = shape["hidden_size"]
    patch = shape["patch_size"]
    depth = shape["num_hidden_layers"]
    epsilon = shape["layer_norm_eps"]
    registers = shape.get("num_register_tokens", 0)
    hidden = shape.get("intermediate_size") or int(width * shape["mlp_ratio"])
    is_scaled = "scales" in checkpoint.layout.names
    if blocks is not None and not 1 <= blocks <= depth:
        raise KerasRSError(f"`blocks` must be from 1 to {depth}; got {blocks}.")
    if any(side is not None and side < patch for side in x.shape[1:3]):
        raise KerasRSError(f"This transformer needs an input of at least {patch} px; got {x.shape[1:3]}.")

    lecun = keras.initializers.LecunNormal(next(seeds))
    patches = layers.Conv2D(width, patch, patch, kernel_initializer=lecun, name="patches")
    grid = shape["image_size"] // patch
    tokens = PatchTokens(grid, next(seeds), registers, checkpoint.layout.antialias, name="tokens")
    x = tokens(patches(x))  # 16 x 16 x 384, then 257 x 384
    heads = shape["num_attention_heads"]
    is_blank = bool(checkpoint.tensors)
    kept = [
        TransformerBlock(
            heads, hidden, epsilon, next(seeds), is_scaled, is_blank=is_blank, name=f"block_{number}"
        )
        for number in range(1, (blocks or depth) + 1)
    ]
    for block in kept:
        x = block(x)  # 257 x 384
    norm = layers.LayerNormalization(epsilon=epsilon, name="norm")
    x = norm(x)

    if checkpoint.tensors:
        names = checkpoint.layout.names
        source = names["patches"]
        checkpoint.load_into(patches, [checkpoint.kernel(source), checkpoint[f"{source}.bias"]])
        checkpoint.load_into(tokens, _token_weights(checkpoint, grid))
        checkpoint.load_into(norm, _pair(checkpoint, names["norm"]))
        for index, block in enumerate(kept):
            checkpoint.load_into(block, _block_weights(checkpoint, index))
    stages = [Stage(block.name, patch, class_tokens=1 + registers) for block in kept]
    return x, Structure(stages, [stages[-1]._replace(name="norm")], norm="norm")


def _pair(checkpoint: PretrainedWeights, name: str) -> list[np.ndarray]:
    return [checkpoint[f"{name}.weight"].T, checkpoint[f"{name}.bias"]]


def _token_weights(checkpoint: PretrainedWeights, grid: int) -> list[np.ndarray]:
    """The class token and the registers may each have a position embedding, or not."""
    names = checkpoint.layout.names
    leading, positions = np.split(checkpoint[names["positions"]][0], [-(grid**2)])
    class_position = leading[:1] if len(leading) else np.zeros_like(positions[:1])
    weights = [checkpoint[names["class_token"]], np.concatenate([class_position, positions])]
    if "registers" in names:
        weights.append(checkpoint[names["registers"]] + (leading[1:] if len(leading) > 1 else 0))
    return weights


def _block_weights(checkpoint: PretrainedWeights, index: int) -> list[np.ndarray]:
    names = checkpoint.layout.names
    block = names["block"].format(block=index)
    weights = _pair(checkpoint, f"{block}.{names['norm_1']}")
    qkv = [_pair(checkpoint, f"{block}.{name}") for name in names["qkv"]]
    weights += [np.concatenate(pieces, axis=-1) for pieces in zip(*qkv, strict=True)]
    for part in ("projection", "norm_2", "expansion", "contraction"):
        weights += _pair(checkpoint, f"{block}.{names[part]}")
    return weights + [checkpoint[f"{block}.{name}"] for name in names.get("scales", ())]
