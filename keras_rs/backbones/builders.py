"""The builders of pretrained backbones: any by its name, and the zoo's DINOv2 and ResNet-50."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import keras

from keras_rs.backbones.applications import application, application_preprocessing
from keras_rs.backbones.backbone import PickBands, Top, rgb_indexes
from keras_rs.backbones.hub import (
    IMAGENET,
    ZOO_WEIGHTS,
    PretrainedWeights,
    model_name,
    random_weights,
    read_checkpoint,
)
from keras_rs.backbones.resnet import resnet
from keras_rs.backbones.vit import vit
from keras_rs.classifier.building import Activation, InputShape, builder, image_input, seed_stream
from keras_rs.classifier.structure import with_structure
from keras_rs.errors import KerasRSError, warn
from keras_rs.training.own_networks import seeded


@builder
def backbone(
    name: str,
    num_classes: int | None = None,
    input_shape: InputShape = (None, None, 3),
    *,
    weights: str | None = "pretrained",
    architecture: str | None = None,
    blocks: int | None = None,
    features: str = "last",
    rgb_bands: Sequence[int] | None = None,
    input_bands: Sequence[int] | None = None,
    mean: float | Sequence[float] | None = None,
    std: float | Sequence[float] | None = None,
    freeze: str | int | None = None,
    dropout: float = 0.0,
    include_top: bool = True,
    pooling: str | None = None,
    classifier_activation: Activation = "softmax",
    seed: int | None = None,
) -> keras.Model:
    """Builds a pretrained backbone with a linear classifier. It does its own preprocessing.

    One for red, green and blue takes pixels from 0 to 255. Any other takes the units of its checkpoint.

    Args:
        name: "hf://OWNER/NAME", with an optional "@REVISION", or a folder, that holds a ResNet or a vision
            transformer as Transformers or timm save it; "keras:NAME" for a network of `keras.applications`;
            or a file of weights, with `architecture`.
        num_classes: The number of classes.
        input_shape: Height, width and bands.
        weights: None for random ones. For "keras:NAME", also "imagenet" or a file.
        architecture: For a file without a config, timm's name for its network, such as "resnet50".
        blocks: Keep only so many of a transformer's first blocks.
        features: The classifier sees the mean of the "last" stage, or the mean and the standard deviation
            of "all" stages. A transformer adds its class token to each mean.
        rgb_bands: The red, green and blue bands, counted from 1. The others get a branch of their own.
        input_bands: The same for a multispectral backbone: its bands, in its order. By default all.
        mean, std: The backbone gets `(value - mean) / std`, with one number for all bands or one for each.
            By default the checkpoint's. A multispectral one that has none gets the values as they are.
        freeze: Freeze through a layer ("stage_3", "block_8"), or so many convolutions and blocks.
        dropout: The rate before the classifier.
        include_top: False ends the network at its last feature maps, without the classifier.
        pooling: Without the top, "avg" or "max" pools those maps to one vector.
        classifier_activation: "softmax", "sigmoid" for several labels per scene, or None for logits.
        seed: For the new weights and the dropout.

    Returns:
        A plain Keras model.

    Raises:
        KerasRSError: If the weights cannot be had, are of another kind, lack a tensor or have one too many,
            or if the bands do not fit.

    Examples:
        >>> import keras_rs
        >>> keras_rs.backbone("keras:MobileNet", num_classes=21, weights=None).output_shape
        (None, 21)
    """
    source = ZOO_WEIGHTS.get(name, str(name))
    image = image_input(num_classes, input_shape, include_top)
    top = Top(num_classes, features, dropout, freeze, include_top, pooling, classifier_activation)
    if source.startswith("keras:"):
        if given := [x for x in (architecture, blocks, input_bands, mean, std) if x is not None]:
            raise KerasRSError(f"{source} has its own shape and preprocessing. Leave out {given[0]}.")
        return _from_application(image, source, weights, rgb_indexes(image, rgb_bands), top, seed)

    checkpoint = read_checkpoint(source if weights in (None, "pretrained") else str(weights), architecture)
    if weights is None:
        checkpoint = replace(checkpoint, tensors={}, origin=None)
    count = checkpoint.band_count
    if input_bands is None and count == 3:
        bands = rgb_indexes(image, rgb_bands)
    else:
        bands = [band - 1 for band in input_bands] if input_bands else list(range(image.shape[-1]))
    if len(bands) != count or not set(bands) <= set(range(image.shape[-1])):
        raise KerasRSError(
            f"{source} takes {count} bands, and the input has {image.shape[-1]}. "
            f"Give {count} of them as input_bands."
        )
    checkpoint.set_units(mean, std)
    return _from_checkpoint(image, checkpoint, bands, blocks, top, model_name(source), seed)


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
    image = image_input(num_classes, input_shape, include_top)
    top = Top(num_classes, features, dropout, freeze, include_top, pooling, classifier_activation)
    bands = rgb_indexes(image, rgb_bands)
    return _from_checkpoint(image, _rgb_weights("dinov2", weights, config), bands, blocks, top, name, seed)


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
    image = image_input(num_classes, input_shape, include_top)
    top = Top(num_classes, features, dropout, freeze, include_top, pooling, classifier_activation)
    bands = rgb_indexes(image, rgb_bands)
    return _from_checkpoint(image, _rgb_weights("resnet", weights, config), bands, None, top, name, seed)


def _rgb_weights(model_type: str, weights: str | None, config: Mapping[str, Any] | None) -> PretrainedWeights:
    """The weights of one of the zoo's entries, which must be of its architecture."""
    untrained = random_weights(model_type, config)
    checkpoint = untrained if weights is None else read_checkpoint(str(weights))
    if checkpoint.layout.architecture != untrained.layout.architecture or checkpoint.band_count != 3:
        raise KerasRSError(
            f"The weights {weights} are of the model type {checkpoint.layout.example!r}, not {model_type!r}, "
            "or not for three bands. Give them as the model."
        )
    return checkpoint


def _from_checkpoint(
    image: keras.KerasTensor,
    checkpoint: PretrainedWeights,
    bands: Sequence[int],
    blocks: int | None,
    top: Top,
    name: str,
    seed: int | None,
) -> keras.Model:
    seeds = seed_stream(seed)
    _, mean, std, _, pixels = checkpoint.preprocessing
    if mean is None and len(bands) == 3:
        warn(
            f"{checkpoint.source} does not say how to normalise pixels. ImageNet's mean and std are assumed."
        )
        _, mean, std, _, pixels = IMAGENET
    x = PickBands(bands, mean or [0.0], std or [1.0], name="rgb")(image)
    if checkpoint.layout.architecture == "vit":
        x, structure = vit(x, checkpoint, seeds, blocks)
    elif blocks is None:
        x, structure = resnet(x, checkpoint, seeds)
    else:
        raise KerasRSError(
            f"{checkpoint.source} is a ResNet, and only a transformer takes blocks. Leave it out."
        )
    checkpoint.check_all_read()
    structure = structure._replace(pixels=pixels, origin=checkpoint.origin)
    return top.on(with_structure(keras.Model(image, x, name=name), structure), bands, seeds)


def _from_application(
    image: keras.KerasTensor, source: str, weights: str | None, rgb: Sequence[int], top: Top, seed: int | None
) -> keras.Model:
    name = source.removeprefix("keras:")
    weights = "imagenet" if weights == "pretrained" else weights
    order, mean, std = application_preprocessing(name)
    x = PickBands([rgb[index] for index in order], mean.tolist(), std.tolist(), name="rgb")(image)
    with seeded(seed):
        x, structure = application(x, name, weights)
    trunk = with_structure(keras.Model(image, x, name=name), structure)
    return top.on(trunk, rgb, seed_stream(seed))
