"""ResNet-50, version 1.5."""

from collections.abc import Mapping, Sequence
from typing import Any

import keras
from keras import layers

from keras_rs.errors import KerasRSError
from keras_rs.layers.normalization import FusedBatchNormalization
from keras_rs.models.building import InputShape, build_model, image_input, seed_stream
from keras_rs.models.pretrained.backbone import IMAGENET_MEAN, IMAGENET_STD, freeze_layers, head, rgb_indexes
from keras_rs.models.pretrained.band_layers import PickBands
from keras_rs.models.pretrained.hub import read_checkpoint, shape_of

RESNET_50 = {"embedding_size": 64, "hidden_sizes": (256, 512, 1024, 2048), "depths": (3, 4, 6, 3)}
_FIXED = {
    "layer_type": "bottleneck",
    "hidden_act": "relu",
    "downsample_in_first_stage": False,
    "downsample_in_bottleneck": False,
}


def resnet50(
    num_classes: int,
    input_shape: InputShape = (None, None, 3),
    *,
    weights: str | None = "microsoft/resnet-50",
    config: Mapping[str, Any] | None = None,
    rgb_bands: Sequence[int] | None = None,
    freeze: str | int | None = None,
    dropout: float = 0.0,
    classifier_activation: str | None = "softmax",
    seed: int | None = None,
) -> keras.Model:
    """Builds ResNet-50 (He et al. 2016) with a linear classifier. It takes pixels from 0 to 255.

    Args:
        num_classes: The number of classes.
        input_shape: Height, width and bands.
        weights: A Hugging Face name or a folder, whose config gives the shape. None is random.
        config: Without weights, the entries of a Hugging Face config that differ from ResNet-50's.
        rgb_bands: The red, green and blue bands, counted from 1. The others get a branch of their own.
        freeze: Freeze through a layer ("stage_3"), or so many convolutions.
        dropout: The rate before the classifier.
        classifier_activation: "softmax", or None for logits.
        seed: For the new weights and the dropout.
    """
    image, seeds = image_input(num_classes, input_shape), seed_stream(seed)
    rgb = rgb_indexes(image, rgb_bands)
    checkpoint = None if weights is None else read_checkpoint(str(weights), "resnet")
    shape = shape_of(RESNET_50, checkpoint.config if checkpoint else config)
    for key, value in _FIXED.items():
        if shape.get(key, value) != value:
            raise KerasRSError(
                f"The weights {weights} have {key}={shape[key]}, not {value}. Use a ResNet-50, 101 or 152."
            )

    def convolve(
        x: keras.KerasTensor, filters: int, side: int, stride: int, name: str, source: str
    ) -> keras.KerasTensor:
        if stride > 1 and side > 1:  # "same" would pad one side only.
            x = layers.ZeroPadding2D(side // 2, name=f"{name}_pad")(x)
        padding, initializer = "same" if stride == 1 else "valid", keras.initializers.HeNormal(next(seeds))
        conv = layers.Conv2D(
            filters,
            side,
            stride,
            padding,
            use_bias=False,
            kernel_initializer=initializer,
            name=f"{name}_conv",
        )
        norm = FusedBatchNormalization(momentum=0.9, epsilon=1e-5, name=f"{name}_norm")
        x = norm(conv(x))
        if checkpoint is not None:
            checkpoint.load_into(conv, [checkpoint.kernel(f"{source}.convolution.weight")])
            parts = ("weight", "bias", "running_mean", "running_var")
            checkpoint.load_into(norm, [checkpoint[f"{source}.normalization.{part}"] for part in parts])
        return x

    x = PickBands(rgb, IMAGENET_MEAN, IMAGENET_STD, name="rgb")(image)
    x = layers.ReLU(name="stem_relu")(convolve(x, shape["embedding_size"], 7, 2, "stem", "embedder.embedder"))
    x = layers.MaxPooling2D(3, 2, name="stem")(layers.ZeroPadding2D(1, name="stem_pool_pad")(x))
    for stage, (filters, depth) in enumerate(zip(shape["hidden_sizes"], shape["depths"], strict=True)):
        for block in range(depth):
            name, source = f"stage_{stage + 1}_{block + 1}", f"encoder.stages.{stage}.layers.{block}"
            stride, shortcut = 2 if stage and not block else 1, x
            if stride > 1 or x.shape[-1] != filters:
                shortcut = convolve(x, filters, 1, stride, f"{name}_shortcut", f"{source}.shortcut")
            x = layers.ReLU(name=f"{name}_a_relu")(
                convolve(x, filters // 4, 1, 1, f"{name}_a", f"{source}.layer.0")
            )
            x = layers.ReLU(name=f"{name}_b_relu")(
                convolve(x, filters // 4, 3, stride, f"{name}_b", f"{source}.layer.1")
            )
            x = layers.Add(name=f"{name}_sum")(
                [convolve(x, filters, 1, 1, f"{name}_c", f"{source}.layer.2"), shortcut]
            )
            x = layers.ReLU(name=f"stage_{stage + 1}" if block == depth - 1 else name)(x)
    x = layers.GlobalAveragePooling2D(name="pooled")(x)

    logits = head(image, x, rgb, num_classes, dropout, seeds)
    return freeze_layers(build_model(image, logits, classifier_activation, "resnet50"), freeze)
