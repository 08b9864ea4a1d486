"""What the pretrained backbones share: the layers for their bands, their head, and freezing."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf
from keras import layers

from keras_rs.backbones.transformer import TokenMaps
from keras_rs.classifier.building import Activation, Seeds, build_model, check_choice, without_top
from keras_rs.classifier.preparation import standardised
from keras_rs.classifier.structure import Stage, structure_of
from keras_rs.errors import KerasRSError
from keras_rs.layers.precision import Float32Layer
from keras_rs.layers.registration import register
from keras_rs.layers.shapes import Shape
from keras_rs.training.stages import freeze_layers, joined, pooled_stages, stage_outputs


@register
class PickBands(Float32Layer):
    """Takes the bands at `indexes`, and returns `(value - centre) / spread`."""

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
        values = {name: list(getattr(self, name)) for name in ("indexes", "centre", "spread")}
        return super().get_config() | values


@register
class BandStatistics(Float32Layer):
    """Each band's mean, mean absolute deviation, and mean difference between neighbouring pixels."""

    def call(self, images: tf.Tensor) -> tf.Tensor:
        mean = tf.reduce_mean(images, (1, 2), keepdims=True)
        corner = images[:, 1:, 1:]
        roughness = tf.abs(corner - images[:, :-1, 1:]) + tf.abs(corner - images[:, 1:, :-1])
        deviation = tf.abs(images - mean)
        return tf.concat([tf.reduce_mean(x, (1, 2)) for x in (mean, deviation, roughness)], axis=-1)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return (input_shape[0], 3 * input_shape[-1])


def rgb_indexes(image: keras.KerasTensor, rgb_bands: Sequence[int] | None) -> list[int]:
    """The red, green and blue bands, counted from 0."""
    count = image.shape[-1]
    bands = rgb_bands or ((1, 2, 3) if count >= 3 else (1, 1, 1))
    if len(bands) != 3 or not all(1 <= band <= count for band in bands):
        raise KerasRSError(f"rgb_bands must be three bands from 1 to {count}; got {tuple(bands)}.")
    return [band - 1 for band in bands]


class Top(NamedTuple):
    """The builders' arguments that say what follows a trunk, and how much of it is frozen."""

    num_classes: int | None
    features: str
    dropout: float
    freeze: str | int | None
    include_top: bool
    pooling: str | None
    activation: Activation

    def on(self, trunk: keras.Model, bands: Sequence[int], seeds: Seeds) -> keras.Model:
        """The finished model. `bands` are those that the trunk sees."""
        check_choice("features", self.features, ("last", "all"))
        if self.include_top:
            model = self._classifier(trunk, bands, seeds)
        else:
            maps = stage_maps(trunk)[-1]
            model = without_top(trunk.input, maps, self.pooling, trunk.name, structure_of(trunk))
        return freeze_layers(model, self.freeze)

    def _classifier(self, trunk: keras.Model, bands: Sequence[int], seeds: Seeds) -> keras.Model:
        """Classifies the trunk's features, and those of a small branch on the other bands.

        The classifier starts at zero, so the branch has no say until training gives it one.
        """
        image = trunk.input
        structure = structure_of(trunk)
        parts = pooled_stages(trunk, self.features)
        branch = []
        if others := [index for index in range(image.shape[-1]) if index not in bands]:
            units = ([127.5], [63.75]) if structure.pixels in ("0_to_255", "stored") else ([0.0], [1.0])
            x = PickBands(others, *units, name="other_pixels")(image)
            x = layers.AveragePooling2D(2, name="other_bands")(x)
            parts.append(BandStatistics(name="other_statistics")(x))
            branch = [Stage("other_bands", 2), Stage("other_conv_1", 4), Stage("other_conv_2", 8)]
            for stage, filters in zip(branch[1:], (32, 64), strict=True):
                he = keras.initializers.HeNormal(next(seeds))
                x = layers.Conv2D(
                    filters, 3, 2, "same", activation="relu", kernel_initializer=he, name=stage.name
                )(x)
            parts.append(layers.GlobalAveragePooling2D(name="other_pool")(x))
        x = layers.Dropout(self.dropout, seed=next(seeds), name="dropout")(joined(parts, "features"))
        logits = layers.Dense(self.num_classes, kernel_initializer="zeros", dtype="float32", name="logits")(x)
        structure = structure._replace(
            head_inputs=[*structure.head_inputs, *branch],
            classifiers=["logits"],
            added=[*structure.added, *(stage.name for stage in branch), "logits"],
        )
        return build_model(image, logits, self.activation, trunk.name, structure)


def stage_maps(backbone: keras.Model) -> list[keras.KerasTensor]:
    """Each stage's output as rows x columns x channels. A transformer's patch tokens are laid out again."""
    outputs = stage_outputs(backbone)
    if outputs[-1].ndim == 4:
        return outputs
    patches = backbone.get_layer("patches").output
    names = [*(f"maps_{number}" for number in range(1, len(outputs))), "maps"]
    return [TokenMaps(name=name)(x, patches) for name, x in zip(names, outputs, strict=True)]
