"""ResNet-50, version 1.5."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import keras
from keras import layers

from keras_rs.classifier.structure import Stage, Structure
from keras_rs.errors import KerasRSError
from keras_rs.layers.normalization import FusedBatchNormalization
from keras_rs.models.building import (
    Activation,
    InputShape,
    Seeds,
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

RESNET_50 = {"embedding_size": 64, "hidden_sizes": (256, 512, 1024, 2048), "depths": (3, 4, 6, 3)}
_FIXED = {
    "layer_type": "bottleneck",
    "hidden_act": "relu",
    "downsample_in_first_stage": False,
    "downsample_in_bottleneck": False,
}


@builder
def resnet50(
    num_classes: int | None = None,
    input_shape: InputShape = (None, None, 3),
    *,
    weights: str | None = "microsoft/resnet-50",
    config: Mapping[str, Any] | None = None,
    features: str = "last",
    rgb_bands: Sequence[int] | None = None,
    freeze: str | int | None = None,
    dropout: float = 0.0,
    include_top: bool = True,
    pooling: str | None = None,
    classifier_activation: Activation = "softmax",
    name: str = "resnet50",
    seed: int | None = None,
) -> keras.Model:
    """Builds ResNet-50 (He et al. 2016) with a linear classifier. It takes pixels from 0 to 255.

    Args:
        num_classes: The number of classes.
        input_shape: Height, width and bands.
        weights: A Hugging Face name or a folder, whose config gives the shape. None is random.
        config: Without weights, the entries of a Hugging Face config that differ from ResNet-50's.
        features: The classifier sees the mean of the "last" stage's maps, or the mean and the standard
            deviation of "all" stages' maps.
        rgb_bands: The red, green and blue bands, counted from 1. The others get a branch of their own.
        freeze: Freeze through a layer ("stage_3"), or so many convolutions.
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
        He, Zhang, Ren and Sun 2016, Deep residual learning for image recognition.

    Examples:
        >>> import keras_rs
        >>> small = {"hidden_sizes": [32, 64], "depths": [1, 1]}
        >>> keras_rs.resnet50(21, weights=None, config=small).output_shape
        (None, 21)
    """
    image, seeds = image_input(num_classes, input_shape, include_top), seed_stream(seed)
    rgb = rgb_indexes(image, rgb_bands)
    checkpoint = None if weights is None else read_checkpoint(str(weights), "resnet")
    shape = shape_of(RESNET_50, checkpoint.config if checkpoint else config)
    for key, value in _FIXED.items():
        if shape.get(key, value) != value:
            raise KerasRSError(
                f"The weights {weights} have {key}={shape[key]}, not {value}. Use a ResNet-50, 101 or 152."
            )
    parts = _Parts(checkpoint, seeds)

    x = PickBands(rgb, IMAGENET_MEAN, IMAGENET_STD, name="rgb")(image)  # 224 x 224 x 3
    x = parts.convolution(x, shape["embedding_size"], 7, 2, "stem", "embedder.embedder")  # 112 x 112 x 64
    x = layers.ZeroPadding2D(1, name="stem_pool_pad")(layers.ReLU(name="stem_relu")(x))
    x = layers.MaxPooling2D(3, 2, name="stem")(x)  # 56 x 56 x 64
    outputs = []  # 56 x 56 x 256, 28 x 28 x 512, 14 x 14 x 1024, 7 x 7 x 2048
    for stage, (filters, depth) in enumerate(zip(shape["hidden_sizes"], shape["depths"], strict=True), 1):
        for block in range(1, depth + 1):
            x = parts.bottleneck(x, filters, stage, block)
            x = layers.ReLU(name=f"stage_{stage}" if block == depth else f"stage_{stage}_{block}")(x)
        outputs.append(x)
    stages = [Stage(f"stage_{number}", 2 ** (number + 1)) for number in range(1, len(outputs) + 1)]
    structure = Structure(stages, pixels="0_to_255")
    if not include_top:
        return freeze_layers(without_top(image, x, pooling, name, structure), freeze)
    model = with_head(
        image, outputs, structure, rgb, features, num_classes, dropout, classifier_activation, name, seeds
    )
    return freeze_layers(model, freeze)


@dataclass(frozen=True)
class _Parts:
    """Lays out the network's parts, each with its weights from the checkpoint."""

    checkpoint: PretrainedWeights | None
    seeds: Seeds

    def bottleneck(self, x: keras.KerasTensor, filters: int, stage: int, block: int) -> keras.KerasTensor:
        """Three convolutions, added to their input."""
        name, source = f"stage_{stage}_{block}", f"encoder.stages.{stage - 1}.layers.{block - 1}"
        stride, shortcut = 2 if stage > 1 and block == 1 else 1, x
        if stride > 1 or x.shape[-1] != filters:
            shortcut = self.convolution(x, filters, 1, stride, f"{name}_shortcut", f"{source}.shortcut")
        x = self.convolution(x, filters // 4, 1, 1, f"{name}_a", f"{source}.layer.0")
        x = layers.ReLU(name=f"{name}_a_relu")(x)
        x = self.convolution(x, filters // 4, 3, stride, f"{name}_b", f"{source}.layer.1")
        x = layers.ReLU(name=f"{name}_b_relu")(x)
        x = self.convolution(x, filters, 1, 1, f"{name}_c", f"{source}.layer.2")
        return layers.Add(name=f"{name}_sum")([x, shortcut])

    def convolution(
        self, x: keras.KerasTensor, filters: int, side: int, stride: int, name: str, source: str
    ) -> keras.KerasTensor:
        """A convolution and its batch normalisation. `source` is their name in the checkpoint."""
        if stride > 1 and side > 1:  # "same" would pad one side only.
            x = layers.ZeroPadding2D(side // 2, name=f"{name}_pad")(x)
        padding, he = "same" if stride == 1 else "valid", keras.initializers.HeNormal(next(self.seeds))
        conv = layers.Conv2D(
            filters, side, stride, padding, use_bias=False, kernel_initializer=he, name=f"{name}_conv"
        )
        norm = FusedBatchNormalization(momentum=0.9, epsilon=1e-5, name=f"{name}_norm")
        x = norm(conv(x))
        if (checkpoint := self.checkpoint) is not None:
            checkpoint.load_into(conv, [checkpoint.kernel(f"{source}.convolution.weight")])
            parts = ("weight", "bias", "running_mean", "running_var")
            checkpoint.load_into(norm, [checkpoint[f"{source}.normalization.{part}"] for part in parts])
        return x
