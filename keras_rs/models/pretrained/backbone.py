"""What the three pretrained backbones share: their input, their head, and freezing."""

from collections.abc import Sequence

import keras
import numpy as np
from keras import layers

from keras_rs.errors import KerasRSError, first_few
from keras_rs.layers.statistics import GlobalDeviationPooling
from keras_rs.models.building import Seeds, joined
from keras_rs.models.pretrained.band_layers import BandStatistics, PickBands
from keras_rs.models.pretrained.transformer import TransformerBlock

IMAGENET_MEAN = (123.675, 116.28, 103.53)
IMAGENET_STD = (58.395, 57.12, 57.375)
_BRANCH_FILTERS = 32


def rgb_indexes(image: keras.KerasTensor, rgb_bands: Sequence[int] | None) -> list[int]:
    """The red, green and blue bands, counted from 0."""
    count = image.shape[-1]
    bands = rgb_bands or ((1, 2, 3) if count >= 3 else (1, 1, 1))
    if len(bands) != 3 or not all(1 <= band <= count for band in bands):
        raise KerasRSError(f"rgb_bands must be three bands from 1 to {count}; got {tuple(bands)}.")
    return [band - 1 for band in bands]


def head(
    image: keras.KerasTensor,
    pooled: keras.KerasTensor,
    rgb: Sequence[int],
    num_classes: int | None,
    dropout: float,
    seeds: Seeds,
    extra: Sequence[keras.KerasTensor] = (),
) -> keras.KerasTensor:
    """Logits from the backbone's features, and from a small branch on the bands that it does not see.

    The classifier starts at zero, so the branch has no say until training gives it one. The `extra`
    features come first, so that a probe can leave them out by their count.
    """
    parts = [joined(extra, "extra"), pooled] if extra else [pooled]
    others = [index for index in range(image.shape[-1]) if index not in rgb]
    if others:
        x = PickBands(others, [127.5], [63.75], name="other_pixels")(image)
        x = layers.AveragePooling2D(2, name="other_bands")(x)
        statistics = BandStatistics(name="other_statistics")(x)
        for number in (1, 2):
            initializer = keras.initializers.HeNormal(next(seeds))
            x = layers.Conv2D(
                number * _BRANCH_FILTERS,
                3,
                2,
                "same",
                activation="relu",
                kernel_initializer=initializer,
                name=f"other_conv_{number}",
            )(x)
        parts += [statistics, layers.GlobalAveragePooling2D(name="other_pool")(x)]
    x = layers.Dropout(dropout, seed=next(seeds), name="dropout")(joined(parts, "features"))
    return layers.Dense(num_classes, kernel_initializer="zeros", dtype="float32", name="logits")(x)


def map_statistics(blocks: Sequence[keras.KerasTensor]) -> list[keras.KerasTensor]:
    """The mean and the deviation of each block's maps, less the last block's mean, which every head has."""
    means = [layers.GlobalAveragePooling2D(name=f"pooled_{n}")(x) for n, x in enumerate(blocks[:-1], 1)]
    return means + [GlobalDeviationPooling(name=f"deviation_{n}")(x) for n, x in enumerate(blocks, 1)]


def extra_count(model: keras.Model) -> int:
    """How many of the model's features come before those of its last block."""
    return sum(layer.output.shape[-1] for layer in model.layers if layer.name == "extra")


def frozen_features(model: keras.Model) -> np.ndarray:
    """The indexes of the earlier blocks' features that depend on no trainable weight."""
    parts = [
        part for layer in model.layers if layer.name == "extra" for part in keras.tree.flatten(layer.input)
    ]
    is_frozen = [not keras.Model(model.input, part).trainable_weights for part in parts]
    return np.flatnonzero(np.repeat(is_frozen, [part.shape[-1] for part in parts]))


def is_new(layer: keras.Layer) -> bool:
    """Whether a layer has no pretrained weights."""
    return layer.name == "logits" or layer.name.startswith("other_") or layer.name.endswith("_gate")


def block_output(model: keras.Model, name: str) -> keras.KerasTensor:
    """The output of a named layer, after its gate if it has one."""
    names = [layer.name for layer in model.layers]
    if name not in names:
        blocks = [
            known
            for known in names
            if known.startswith(("mixed", "block_", "stage_")) and known.count("_") <= 1
        ]
        raise KerasRSError(
            f"{model.name} has no layer {name!r} to freeze. Its blocks are {first_few(blocks, 30)}."
        )
    return model.get_layer(f"{name}_gate" if f"{name}_gate" in names else name).output


def freeze_layers(model: keras.Model, through: str | int | None) -> keras.Model:
    """Freezes all that leads to a named layer, or the first convolutions and transformer blocks by count."""
    if isinstance(through, str):
        frozen = keras.Model(model.input, block_output(model, through)).layers
    else:
        trunk = [layer for layer in model.layers if not is_new(layer)]
        counted = [
            at for at, layer in enumerate(trunk) if isinstance(layer, layers.Conv2D | TransformerBlock)
        ]
        count = through or 0
        if not 0 <= count <= len(counted):
            raise KerasRSError(f"{model.name} has {len(counted)} layers to freeze; got {count}.")
        chosen = [trunk[at] for at in counted[:count]]
        outputs = {id(layer.output) for layer in chosen}
        # Their normalisation, or the position embeddings, go with them.
        frozen = chosen + [
            layer
            for layer in trunk
            if layer.weights
            and id(layer.input) in outputs
            and not isinstance(layer, layers.Conv2D | TransformerBlock)
        ]
    for layer in frozen:
        layer.trainable = False
    return model
