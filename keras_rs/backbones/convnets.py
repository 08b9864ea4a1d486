"""The convolutional backbones: ResNet, MobileNetV3 and EfficientNet, and ConvNeXt.

Each function takes normalised bands, and returns the last feature maps and the network's record.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import keras
from keras import KerasTensor as Tensor
from keras import layers

from keras_rs.backbones.hub import PretrainedWeights
from keras_rs.classifier.building import Seeds
from keras_rs.classifier.structure import Stage, Structure
from keras_rs.errors import KerasRSError
from keras_rs.layers.normalization import FusedBatchNormalization


@dataclass(frozen=True)
class _Parts:
    """Lays out layers. Each gets the weights that the checkpoint holds under the name `source`, if any."""

    checkpoint: PretrainedWeights
    seeds: Seeds

    def convolution(
        self, x: Tensor, filters: int | None, side: int, stride: int, name: str, source: str, **options: Any
    ) -> Tensor:
        """A convolution without padding, unless `options` give one. Without `filters`, it is depthwise."""
        checkpoint = self.checkpoint
        initializer = "zeros"
        if not checkpoint.tensors:
            # Keras counts all channels as a depthwise convolution's inputs.
            scale = 2 if filters else 2 * x.shape[-1]
            initializer = keras.initializers.VarianceScaling(scale, seed=next(self.seeds))
        if filters:
            layer = layers.Conv2D(filters, side, stride, kernel_initializer=initializer, name=name, **options)
        else:
            layer = layers.DepthwiseConv2D(
                side, stride, depthwise_initializer=initializer, name=name, **options
            )
        x = layer(x)
        if checkpoint.tensors:
            kernel = checkpoint.kernel(source)
            bias = [checkpoint[f"{source}.bias"]] if layer.use_bias else []
            checkpoint.load_into(layer, [kernel if filters else kernel.swapaxes(2, 3), *bias])
        return x

    def normalised_convolution(
        self, x: Tensor, filters: int | None, side: int, stride: int, name: str, source: str, norm_source: str
    ) -> Tensor:
        """A padded convolution and its batch normalisation."""
        is_from_tensorflow = self.checkpoint.shape.get("from_tensorflow")
        padding = "same"
        if stride > 1 and not is_from_tensorflow:  # "same" would pad one side only.
            padding = "valid"
            x = layers.ZeroPadding2D(side // 2, name=f"{name}_pad")(x) if side > 1 else x
        x = self.convolution(
            x, filters, side, stride, f"{name}_conv", source, padding=padding, use_bias=False
        )
        epsilon = 1e-3 if is_from_tensorflow else 1e-5
        norm = FusedBatchNormalization(momentum=0.9, epsilon=epsilon, name=f"{name}_norm")
        return self.loaded(norm, x, norm_source, "weight", "bias", "running_mean", "running_var")

    def loaded(self, layer: keras.Layer, x: Tensor, source: str, *kinds: str) -> Tensor:
        """The output of a layer that has a value of each of these `kinds` per channel."""
        x = layer(x)
        if self.checkpoint.tensors:
            self.checkpoint.load_into(layer, [self.checkpoint[f"{source}.{kind}"] for kind in kinds])
        return x


def resnet(x: Tensor, checkpoint: PretrainedWeights, seeds: Seeds) -> tuple[Tensor, Structure]:
    """ResNet, version 1.5 (He et al. 2016). The sizes below are ResNet-50's."""
    shape = checkpoint.shape
    parts = _Parts(checkpoint, seeds)
    stem = checkpoint.layout.names["stem"]
    x = parts.normalised_convolution(x, shape["embedding_size"], 7, 2, "stem", *stem)  # 112 x 112 x 64
    x = layers.ZeroPadding2D(1, name="stem_pool_pad")(layers.ReLU(name="stem_relu")(x))
    x = layers.MaxPooling2D(3, 2, name="stem")(x)  # 56 x 56 x 64
    stages = []  # 56 x 56 x 256, 28 x 28 x 512, 14 x 14 x 1024, 7 x 7 x 2048
    for stage, (filters, depth) in enumerate(zip(shape["hidden_sizes"], shape["depths"], strict=True), 1):
        for block in range(1, depth + 1):
            x = _residual_block(x, parts, filters, stage, block)
            x = layers.ReLU(name=f"stage_{stage}" if block == depth else f"stage_{stage}_{block}")(x)
        stages.append(Stage(f"stage_{stage}", 2 ** (stage + 1)))
    return x, Structure(stages)


def _residual_block(x: Tensor, parts: _Parts, filters: int, stage: int, block: int) -> Tensor:
    """Two or three convolutions, added to their input."""

    def sources(part: str, index: int = 0) -> list[str]:
        numbers = {"stage": stage - 1, "stage_from_1": stage, "conv": index, "conv_from_1": index + 1}
        return [pattern.format(**numbers, block=block - 1) for pattern in parts.checkpoint.layout.names[part]]

    name = f"stage_{stage}_{block}"
    stride = 2 if stage > 1 and block == 1 else 1
    shortcut = x
    if stride > 1 or x.shape[-1] != filters:
        shortcut = parts.normalised_convolution(
            x, filters, 1, stride, f"{name}_shortcut", *sources("shortcut")
        )
    convolutions = [(filters // 4, 1, 1), (filters // 4, 3, stride), (filters, 1, 1)]
    if parts.checkpoint.shape.get("layer_type") == "basic":
        convolutions = [(filters, 3, stride), (filters, 3, 1)]
    for index, geometry in enumerate(convolutions):
        part = f"{name}_{'abc'[index]}"
        x = parts.normalised_convolution(x, *geometry, part, *sources("conv", index))
        if index < len(convolutions) - 1:
            x = layers.ReLU(name=f"{part}_relu")(x)
    return layers.Add(name=f"{name}_sum")([x, shortcut])


class _Row(NamedTuple):
    """A block of a mobile network, and its name in the checkpoint."""

    source: str
    side: int
    stride: int
    channels: int
    is_gated: bool
    activation: str
    expansion: float


def mobile_network(
    x: Tensor, checkpoint: PretrainedWeights, seeds: Seeds, blocks: int | None = None
) -> tuple[Tensor, Structure]:
    """MobileNetV3 (Howard et al. 2019) or EfficientNet (Tan and Le 2019), by its layout's table."""
    shape = checkpoint.shape
    parts = _Parts(checkpoint, seeds)
    rows = list(_scaled_rows(checkpoint))
    activation = rows[-1].activation
    if blocks is not None and not 1 <= blocks <= len(rows):
        raise KerasRSError(f"`blocks` must be from 1 to {len(rows)}; got {blocks}.")
    width = shape["channel_multiplier"]
    stem = _multiple_of_8(shape["stem_size"] * (width if width >= 0.75 else 1))
    x = parts.normalised_convolution(x, stem, 3, 2, "stem", "conv_stem", "bn1")
    x = layers.Activation(activation, name="stem")(x)
    stages: list[Stage] = []

    def end_stage(x: Tensor) -> Tensor:
        number = len(stages) + 1
        stages.append(Stage(f"stage_{number}", 2**number))
        return layers.Identity(name=stages[-1].name)(x)

    probed = []
    for number, row in enumerate(rows[:blocks], 1):
        if row.stride > 1:
            x = end_stage(x)
        x = _inverted_residual(x, parts, row, f"block_{number}")
        probed += [f"block_{number}_wide", f"block_{number}"]
    if blocks is None:
        filters = _multiple_of_8(shape["head_size"] * width)
        x = parts.normalised_convolution(x, filters, 1, 1, "head", *checkpoint.layout.names["head"])
        x = layers.Activation(activation, name="head")(x)
        probed.append("head")
    return end_stage(x), Structure(stages, probed=probed)


def _scaled_rows(checkpoint: PretrainedWeights) -> Iterator[_Row]:
    table = checkpoint.layout.table
    for group, (side, stride, channels, is_gated, activation, expansions) in enumerate(table):
        channels = _multiple_of_8(channels * checkpoint.shape["channel_multiplier"])
        for index in range(math.ceil(len(expansions) * checkpoint.shape["depth_multiplier"])):
            expansion = expansions[min(index, len(expansions) - 1)]
            yield _Row(f"blocks.{group}.{index}", side, stride, channels, is_gated, activation, expansion)
            stride = 1


def _inverted_residual(x: Tensor, parts: _Parts, row: _Row, name: str) -> Tensor:
    """Widens the maps, filters each channel by itself, perhaps gates the channels, and narrows the maps."""
    shortcut = x
    source = row.source
    pointwise = iter(("conv_pw", "conv_pwl"))
    norms = iter(("bn1", "bn2", "bn3"))

    def convolution(x: Tensor, filters: int | None, part: str, side: int = 1, stride: int = 1) -> Tensor:
        sources = f"{source}.{next(pointwise) if filters else 'conv_dw'}", f"{source}.{next(norms)}"
        return parts.normalised_convolution(x, filters, side, stride, f"{name}_{part}", *sources)

    if row.expansion > 1:
        x = convolution(x, _multiple_of_8(x.shape[-1] * row.expansion), "expand")
        x = layers.Activation(row.activation, name=f"{name}_expand")(x)
    x = convolution(x, None, "filter", row.side, row.stride)
    x = layers.Activation(row.activation, name=f"{name}_wide")(x)
    if row.is_gated:
        wide = x.shape[-1]
        if row.activation == "silu":  # EfficientNet's gate.
            units, inner, outer = round(shortcut.shape[-1] / 4), "silu", "sigmoid"
        else:
            units, inner, outer = _multiple_of_8(wide / 4), "relu", "hard_sigmoid"
        gate = layers.GlobalAveragePooling2D(keepdims=True, name=f"{name}_means")(x)
        se = f"{source}.se"
        gate = parts.convolution(gate, units, 1, 1, f"{name}_squeeze", f"{se}.conv_reduce", activation=inner)
        gate = parts.convolution(gate, wide, 1, 1, f"{name}_excite", f"{se}.conv_expand", activation=outer)
        x = layers.Multiply(name=f"{name}_gated")([x, gate])
    x = convolution(x, row.channels, "project")
    if row.stride == 1 and row.channels == shortcut.shape[-1]:
        return layers.Add(name=name)([x, shortcut])
    return layers.Identity(name=name)(x)


def _multiple_of_8(channels: float) -> int:
    """The nearest one that loses no more than a tenth."""
    nearest = max(8, int(channels + 4) // 8 * 8)
    return nearest + 8 if nearest < 0.9 * channels else nearest


def convnext(x: Tensor, checkpoint: PretrainedWeights, seeds: Seeds) -> tuple[Tensor, Structure]:
    """ConvNeXt (Liu et al. 2022). The sizes below are ConvNeXt-tiny's."""
    shape = checkpoint.shape
    parts = _Parts(checkpoint, seeds)

    def norm(x: Tensor, name: str, source: str) -> Tensor:
        layer = layers.LayerNormalization(epsilon=1e-6, name=f"{name}_norm")
        return parts.loaded(layer, x, source, "weight", "bias")

    x = parts.convolution(x, shape["hidden_sizes"][0], 4, 4, "stem_conv", "stem.0")
    x = norm(x, "stem", "stem.1")
    stages = []  # 56 x 56 x 96, 28 x 28 x 192, 14 x 14 x 384, 7 x 7 x 768
    probed = []
    for stage, (filters, depth) in enumerate(zip(shape["hidden_sizes"], shape["depths"], strict=True), 1):
        if stage > 1:
            x = norm(x, f"stage_{stage}", f"stages.{stage - 1}.downsample.0")
            x = parts.convolution(x, filters, 2, 2, f"stage_{stage}_conv", f"stages.{stage - 1}.downsample.1")
        for block in range(1, depth + 1):
            name = f"stage_{stage}_{block}"
            source = f"stages.{stage - 1}.blocks.{block - 1}"
            y = parts.convolution(x, None, 7, 1, f"{name}_conv", f"{source}.conv_dw", padding="same")
            y = norm(y, name, f"{source}.norm")
            y = parts.convolution(
                y, 4 * filters, 1, 1, f"{name}_expand", f"{source}.mlp.fc1", activation="gelu"
            )
            y = parts.convolution(y, filters, 1, 1, f"{name}_project", f"{source}.mlp.fc2")
            y = parts.convolution(y, None, 1, 1, f"{name}_scale", f"{source}.gamma", use_bias=False)
            probed.append(f"stage_{stage}" if block == depth else name)
            x = layers.Add(name=probed[-1])([x, y])
        stages.append(Stage(f"stage_{stage}", 2 ** (stage + 1)))
    return x, Structure(stages, probed=probed)
