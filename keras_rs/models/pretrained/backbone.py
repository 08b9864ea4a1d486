"""What the pretrained backbones share: the layers for their bands, their head, and freezing."""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from keras import layers

from keras_rs.classifier.preparation import standardised
from keras_rs.classifier.structure import Stage, Structure, structure_of
from keras_rs.errors import KerasRSError, first_few
from keras_rs.layers.registration import register
from keras_rs.layers.shapes import Shape
from keras_rs.layers.statistics import GlobalDeviationPooling
from keras_rs.models.building import Activation, Seeds, build_model, check_choice, joined
from keras_rs.models.pretrained.transformer import TokenPooling, TransformerBlock

IMAGENET_MEAN = (123.675, 116.28, 103.53)
IMAGENET_STD = (58.395, 57.12, 57.375)


@register
class PickBands(keras.Layer):
    """Takes the bands at `indexes`, and returns `(value - centre) / spread`."""

    needs_float32 = True

    def __init__(
        self, indexes: Sequence[int], centre: Sequence[float], spread: Sequence[float], **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.indexes, self.centre, self.spread = tuple(indexes), tuple(centre), tuple(spread)

    def call(self, images: tf.Tensor) -> tf.Tensor:
        if tuple(self.indexes) != tuple(range(images.shape[-1])):
            images = tf.gather(images, list(self.indexes), axis=3)
        return standardised(images, np.array(self.centre, np.float32), np.array(self.spread, np.float32))

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return (*input_shape[:-1], len(self.indexes))

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {
            name: list(getattr(self, name)) for name in ("indexes", "centre", "spread")
        }


@register
class BandStatistics(keras.Layer):
    """Each band's mean, mean absolute deviation, and mean difference between neighbouring pixels."""

    needs_float32 = True

    def call(self, images: tf.Tensor) -> tf.Tensor:
        mean = tf.reduce_mean(images, (1, 2), keepdims=True)
        corner = images[:, 1:, 1:]
        roughness = tf.abs(corner - images[:, :-1, 1:]) + tf.abs(corner - images[:, 1:, :-1])
        return tf.concat(
            [tf.reduce_mean(x, (1, 2)) for x in (mean, tf.abs(images - mean), roughness)], axis=-1
        )

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return (input_shape[0], 3 * input_shape[-1])


def rgb_indexes(image: keras.KerasTensor, rgb_bands: Sequence[int] | None) -> list[int]:
    """The red, green and blue bands, counted from 0."""
    count = image.shape[-1]
    bands = rgb_bands or ((1, 2, 3) if count >= 3 else (1, 1, 1))
    if len(bands) != 3 or not all(1 <= band <= count for band in bands):
        raise KerasRSError(f"rgb_bands must be three bands from 1 to {count}; got {tuple(bands)}.")
    return [band - 1 for band in bands]


def with_head(
    image: keras.KerasTensor,
    outputs: Sequence[keras.KerasTensor],
    structure: Structure,
    rgb: Sequence[int],
    features: str,
    num_classes: int | None,
    dropout: float,
    activation: Activation,
    name: str,
    seeds: Seeds,
) -> keras.Model:
    """The model that classifies the stages' `outputs`, and a small branch on the bands that they do not see.

    The classifier starts at zero, so the branch has no say until training gives it one. The features of
    earlier stages come first, so that a probe can leave them out by their count.
    """
    check_choice("features", features, ("last", "all"))
    pool = layers.GlobalAveragePooling2D if outputs[-1].ndim == 4 else TokenPooling
    parts = [pool(name="pooled")(outputs[-1])]
    if features == "all":
        means = [pool(name=f"pooled_{n}")(x) for n, x in enumerate(outputs[:-1], 1)]
        deviations = [GlobalDeviationPooling(name=f"deviation_{n}")(x) for n, x in enumerate(outputs, 1)]
        parts.insert(0, joined(means + deviations, "extra"))
    branch = []
    if others := [index for index in range(image.shape[-1]) if index not in rgb]:
        x = PickBands(others, [127.5], [63.75], name="other_pixels")(image)
        x = layers.AveragePooling2D(2, name="other_bands")(x)
        parts.append(BandStatistics(name="other_statistics")(x))
        branch = [Stage("other_bands", 2), Stage("other_conv_1", 4), Stage("other_conv_2", 8)]
        for stage, filters in zip(branch[1:], (32, 64), strict=True):
            he = keras.initializers.HeNormal(next(seeds))
            x = layers.Conv2D(
                filters, 3, 2, "same", activation="relu", kernel_initializer=he, name=stage.name
            )(x)
        parts.append(layers.GlobalAveragePooling2D(name="other_pool")(x))
    x = layers.Dropout(dropout, seed=next(seeds), name="dropout")(joined(parts, "features"))
    logits = layers.Dense(num_classes, kernel_initializer="zeros", dtype="float32", name="logits")(x)
    added = [*structure.added, *(stage.name for stage in branch), "logits"]
    structure = structure._replace(head_inputs=[*structure.head_inputs, *branch], added=added)
    return build_model(image, logits, activation, name, structure)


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


def block_output(model: keras.Model, name: str) -> keras.KerasTensor:
    """The output of a named layer, after its gate if it has one."""
    names = [layer.name for layer in model.layers]
    if name not in names:
        stages = first_few([stage.name for stage in structure_of(model).stages], 30)
        raise KerasRSError(f"{model.name} has no layer {name!r} to freeze. Its stages are {stages}.")
    return model.get_layer(f"{name}_gate" if f"{name}_gate" in names else name).output


def freeze_layers(model: keras.Model, through: str | int | None) -> keras.Model:
    """Freezes all that leads to a named layer, or the first convolutions and transformer blocks by count."""
    if isinstance(through, str):
        frozen = keras.Model(model.input, block_output(model, through)).layers
    else:
        added = structure_of(model).added
        trunk = [layer for layer in model.layers if layer.weights and layer.name not in added]
        counted = [layer for layer in trunk if isinstance(layer, layers.Conv2D | TransformerBlock)]
        if not 0 <= (through or 0) <= len(counted):
            raise KerasRSError(f"{model.name} has {len(counted)} layers to freeze; got {through}.")
        frozen = counted[: through or 0]
        outputs = {id(layer.output) for layer in frozen}
        # Their normalisation, or the position embeddings, go with them.
        frozen += [layer for layer in trunk if id(layer.input) in outputs and layer not in counted]
    for layer in frozen:
        layer.trainable = False
    return model
