"""The builder of any pretrained backbone by its name, and the zoo's rows over it."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import keras

from keras_rs.backbones import convnets
from keras_rs.backbones.applications import application, application_preprocessing
from keras_rs.backbones.backbone import PickBands, Top, rgb_indexes
from keras_rs.backbones.hub import IMAGENET, PretrainedWeights, find_weights, model_name
from keras_rs.backbones.vit import vit
from keras_rs.classifier.building import Activation, InputShape, builder, image_input, seed_stream
from keras_rs.classifier.structure import Structure, with_structure
from keras_rs.errors import KerasRSError, note
from keras_rs.training.own_networks import seeded

_NETWORKS: dict[str, Callable[..., tuple[keras.KerasTensor, Structure]]] = {
    "resnet": convnets.resnet,
    "mobile": convnets.mobile_network,
    "convnext": convnets.convnext,
    "vit": vit,
}


@builder
def backbone(
    name: str,
    num_classes: int | None = None,
    input_shape: InputShape = (None, None, 3),
    *,
    weights: str | None = "pretrained",
    architecture: str | None = None,
    config: Mapping[str, Any] | None = None,
    blocks: int | None = None,
    features: str = "last",
    rgb_bands: Sequence[int] | None = None,
    input_bands: Sequence[int] | None = None,
    mean: float | Sequence[float] | None = None,
    std: float | Sequence[float] | None = None,
    freeze: str | int | None = None,
    dropout: float = 0.0,
    include_top: bool = True,
    include_preprocessing: bool = True,
    pooling: str | None = None,
    classifier_activation: Activation = "softmax",
    seed: int | None = None,
) -> keras.Model:
    """Builds a pretrained backbone with a linear classifier. It does its own preprocessing.

    One for red, green and blue takes pixels from 0 to 255. Any other takes the units of its checkpoint.

    Args:
        name: "hf://OWNER/NAME", with an optional "@REVISION", or a folder, as Transformers or timm save a
            checkpoint; a file of weights, with `architecture`; "keras:NAME" for a network of
            `keras.applications`; or "dinov2", "resnet50" or "mobilenet_v3".
        num_classes: The number of classes.
        input_shape: Height, width and bands.
        weights: Another checkpoint of that network, or None for random weights. For "keras:NAME", also
            "imagenet" or a file.
        architecture: For a file without a config, timm's name for its network, such as "resnet50".
        config: For one of the zoo's without weights, the entries of a Hugging Face config to change.
        blocks: Keep only so many first blocks of a transformer, a MobileNetV3 or an EfficientNet.
        features: The classifier sees the mean of the "last" stage, or the mean and the standard deviation
            of "all" blocks. A transformer adds its class token to each mean.
        rgb_bands: The red, green and blue bands, counted from 1. The others get a branch of their own.
        input_bands: The same for a multispectral backbone: its bands, in its order. By default all.
        mean, std: The backbone gets `(value - mean) / std`, with one number for all bands or one for each.
            By default the checkpoint's. A multispectral one that has none gets the values as they are.
        freeze: Freeze through a layer ("stage_3", "block_8"), or so many convolutions and blocks.
        dropout: The rate before the classifier.
        include_top: False ends the network at its last feature maps, without the classifier.
        include_preprocessing: False leaves out the normalisation, for pixels that have had it already.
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
    name = str(name)
    image = image_input(num_classes, input_shape, include_top)
    seeds = seed_stream(seed)
    if not include_preprocessing and (mean is not None or std is not None):
        raise KerasRSError("`mean` and `std` need `include_preprocessing=True`.")
    if name.startswith("keras:"):
        if given := [x for x in (architecture, config, blocks, input_bands, mean, std) if x is not None]:
            raise KerasRSError(f"{name} has its own shape and preprocessing. Leave out {given[0]}.")
        name = name.removeprefix("keras:")
        bands = rgb_indexes(image, rgb_bands)
        order, mean, std = application_preprocessing(name) if include_preprocessing else (range(3), [0], [1])
        x = PickBands([bands[index] for index in order], mean, std, name="rgb")(image)
        with seeded(seed):
            x, structure = application(x, name, "imagenet" if weights == "pretrained" else weights)
    else:
        checkpoint = find_weights(name, weights, architecture, config)
        checkpoint.set_units(mean, std)
        bands = _band_indexes(image, checkpoint, rgb_bands, input_bands)
        mean, std, pixels = _normalisation(checkpoint) if include_preprocessing else ([0], [1], None)
        x = PickBands(bands, mean, std, name="rgb")(image)
        network = _NETWORKS[checkpoint.layout.architecture]
        if blocks is None:
            x, structure = network(x, checkpoint, seeds)
            checkpoint.check_all_read()
        elif checkpoint.layout.architecture in ("vit", "mobile"):
            x, structure = network(x, checkpoint, seeds, blocks)
        else:
            raise KerasRSError(f"A {checkpoint.layout.architecture} cannot be cut short. Leave out `blocks`.")
        structure = structure._replace(pixels=pixels, origin=checkpoint.origin)
    if not include_preprocessing:
        structure = structure._replace(pixels=None)
    trunk = with_structure(keras.Model(image, x, name=model_name(name)), structure)
    top = Top(num_classes, features, dropout, freeze, include_top, pooling, classifier_activation)
    return top.on(trunk, bands, seeds)


def _band_indexes(
    image: keras.KerasTensor,
    checkpoint: PretrainedWeights,
    rgb_bands: Sequence[int] | None,
    input_bands: Sequence[int] | None,
) -> list[int]:
    """The bands that the backbone sees, counted from 0."""
    count = checkpoint.band_count
    if input_bands is None and count == 3:
        return rgb_indexes(image, rgb_bands)
    every = range(image.shape[-1])
    bands = [band - 1 for band in input_bands] if input_bands else list(every)
    if len(bands) != count or not set(bands) <= set(every):
        raise KerasRSError(
            f"{checkpoint.source} takes {count} bands, and the input has {len(every)}. "
            f"Give {count} of them as `input_bands`."
        )
    return bands


def _normalisation(checkpoint: PretrainedWeights) -> tuple[Sequence[float], Sequence[float], str | None]:
    """The means and deviations that the checkpoint's input is normalised by, and that input's range."""
    said = checkpoint.preprocessing
    if said.mean is None and checkpoint.band_count == 3:
        note(
            f"{checkpoint.source} does not say how to normalise pixels. ImageNet's `mean` and `std` are used."
        )
        said = IMAGENET
    return said.mean or [0], said.std or [1], said.pixels


_ROW_DOCSTRING = """Builds `backbone("{0}", ...)`. It takes pixels from 0 to 255.

Args:
    name: The model's name. The other arguments are those of `backbone`, and `weights` may also be a preset.

Returns:
    A plain Keras model.

Raises:
    KerasRSError: As `backbone` does.

Examples:
    >>> import keras_rs
    >>> keras_rs.{0}(21, weights=None).output_shape
    (None, 21)
"""


def _row(source: str) -> Callable[..., keras.Model]:
    def build(*arguments: Any, name: str = source, **options: Any) -> keras.Model:
        model = backbone(source, *arguments, **options)
        model.name = name
        return model

    name, *parameters = inspect.signature(backbone).parameters.values()
    parameters.append(name.replace(kind=name.KEYWORD_ONLY, default=source))
    build.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    build.__name__ = build.__qualname__ = source
    build.__doc__ = _ROW_DOCSTRING.format(source)
    return builder(build)


dinov2 = _row("dinov2")
"""Builds DINOv2-small (Oquab et al. 2023). It takes the arguments of `backbone`, from `num_classes` on."""
resnet50 = _row("resnet50")
"""Builds ImageNet ResNet-50 (He et al. 2016). It takes the arguments of `backbone`, from `num_classes` on."""
mobilenet_v3 = _row("mobilenet_v3")
"""Builds MobileNetV3 (Howard et al. 2019). It takes the arguments of `backbone`, from `num_classes` on."""
