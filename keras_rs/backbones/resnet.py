"""ResNet, version 1.5 (He et al. 2016), with basic or bottleneck blocks."""

from dataclasses import dataclass

import keras
from keras import layers

from keras_rs.backbones.hub import PretrainedWeights
from keras_rs.classifier.building import Seeds
from keras_rs.classifier.structure import Stage, Structure
from keras_rs.layers.normalization import FusedBatchNormalization


def resnet(
    x: keras.KerasTensor, checkpoint: PretrainedWeights, seeds: Seeds
) -> tuple[keras.KerasTensor, Structure]:
    """The last feature maps of the normalised bands `x`, and the stages. The sizes below are ResNet-50's."""
    shape = checkpoint.shape
    parts = _Parts(checkpoint, seeds)
    x = parts.convolution(x, shape["embedding_size"], 7, 2, "stem", "stem")  # 112 x 112 x 64
    x = layers.ZeroPadding2D(1, name="stem_pool_pad")(layers.ReLU(name="stem_relu")(x))
    x = layers.MaxPooling2D(3, 2, name="stem")(x)  # 56 x 56 x 64
    stages = []  # 56 x 56 x 256, 28 x 28 x 512, 14 x 14 x 1024, 7 x 7 x 2048
    for stage, (filters, depth) in enumerate(zip(shape["hidden_sizes"], shape["depths"], strict=True), 1):
        for block in range(1, depth + 1):
            x = parts.block(x, filters, stage, block)
            x = layers.ReLU(name=f"stage_{stage}" if block == depth else f"stage_{stage}_{block}")(x)
        stages.append(Stage(f"stage_{stage}", 2 ** (stage + 1)))
    return x, Structure(stages)


@dataclass(frozen=True)
class _Parts:
    """Lays out the network's parts, each with its weights from the checkpoint."""

    checkpoint: PretrainedWeights
    seeds: Seeds

    def block(self, x: keras.KerasTensor, filters: int, stage: int, block: int) -> keras.KerasTensor:
        """Two or three convolutions, added to their input."""
        name = f"stage_{stage}_{block}"
        place = {"stage": stage - 1, "stage_from_1": stage, "block": block - 1}
        stride = 2 if stage > 1 and block == 1 else 1
        shortcut = x
        if stride > 1 or x.shape[-1] != filters:
            shortcut = self.convolution(x, filters, 1, stride, f"{name}_shortcut", "shortcut", **place)
        convolutions = [(filters // 4, 1, 1), (filters // 4, 3, stride), (filters, 1, 1)]
        if self.checkpoint.shape.get("layer_type") == "basic":
            convolutions = [(filters, 3, stride), (filters, 3, 1)]
        for index, geometry in enumerate(convolutions):
            own = f"{name}_{'abc'[index]}"
            x = self.convolution(x, *geometry, own, "conv", **place, conv=index, conv_from_1=index + 1)
            if index < len(convolutions) - 1:
                x = layers.ReLU(name=f"{own}_relu")(x)
        return layers.Add(name=f"{name}_sum")([x, shortcut])

    def convolution(
        self, x: keras.KerasTensor, filters: int, side: int, stride: int, name: str, part: str, **place: int
    ) -> keras.KerasTensor:
        """A convolution and its batch normalisation. `part` and `place` name them in the checkpoint."""
        if stride > 1 and side > 1:  # "same" would pad one side only.
            x = layers.ZeroPadding2D(side // 2, name=f"{name}_pad")(x)
        padding = "same" if stride == 1 else "valid"
        he = keras.initializers.HeNormal(next(self.seeds))
        conv = layers.Conv2D(
            filters, side, stride, padding, use_bias=False, kernel_initializer=he, name=f"{name}_conv"
        )
        norm = FusedBatchNormalization(momentum=0.9, epsilon=1e-5, name=f"{name}_norm")
        x = norm(conv(x))
        checkpoint = self.checkpoint
        if checkpoint.tensors:
            conv_name, norm_name = (pattern.format(**place) for pattern in checkpoint.layout.names[part])
            checkpoint.load_into(conv, [checkpoint.kernel(conv_name)])
            kinds = ("weight", "bias", "running_mean", "running_var")
            checkpoint.load_into(norm, [checkpoint[f"{norm_name}.{kind}"] for kind in kinds])
        return x
