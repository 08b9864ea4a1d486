"""The hierarchical convolutional sparse auto-encoder."""

from collections.abc import Sequence

import keras
from keras import layers

from keras_rs.classifier.building import (
    Activation,
    InputShape,
    build_model,
    builder,
    check_choice,
    image_input,
    inner_pooling,
    seed_stream,
    without_top,
)
from keras_rs.classifier.structure import COARSE_GRID, Stage, Structure
from keras_rs.errors import KerasRSError
from keras_rs.layers.adaptive_pooling import AdaptiveAveragePooling2D, AdaptiveMaxPooling2D
from keras_rs.layers.statistics import CovariancePooling
from keras_rs.models.hcsae.layers import ConvolutionalEncoder, SquareRoot


@builder
def hcsae(
    num_classes: int | None = None,
    input_shape: InputShape = (None, None, 3),
    *,
    levels: int = 2,
    units: Sequence[int] = (1200, 2400, 2400),
    patch_sizes: Sequence[int] = (10, 3, 2),
    strides: Sequence[int] = (1, 1, 1),
    grids: Sequence[int] = (4, 2, 1),
    contrast: bool = False,
    pooling: str | None = None,
    features: str = "last",
    group_sizes: Sequence[int] = (128, 128, 128),
    zooms: Sequence[float] = (1.0,),
    weights: str | None = None,
    include_top: bool = True,
    include_preprocessing: bool = True,
    classifier_activation: Activation = "softmax",
    name: str = "hcsae",
    seed: int | None = None,
) -> keras.Model:
    """Builds HCSAE (Han, Zhong, Zhao and Zhang 2017) with random filters; `fit_levels` learns them.

    Args:
        num_classes, input_shape, weights, classifier_activation, name: As in `lpcnn`.
        levels: One to three. One level is the paper's CSAE baseline.
        units, patch_sizes, strides, grids: Per level: the filters, their side and step, and the side of
            the pooled maps.
        contrast: Normalise each patch for contrast as well as brightness.
        pooling: Each level's pool: the maximum, unless it is "mean", which is followed by a square root.
            Without the top, "max", "mean" or "avg" also pools the last maps to one vector.
        features: The softmax sees the "last" level's maps, the means of "all" levels' maps, or those means
            and the "covariance" of each level's channels.
        group_sizes: Per level: the covariance is taken within groups of so many channels.
        zooms: The features are averaged over copies of the input that are resized by these factors. Levels
            are learnt on the first. Any factor but 1 needs an `input_shape` with a height and a width.
        include_top: False ends the network at its last feature maps, without the classifier.
        include_preprocessing: The network takes pixels from 0 to 255, and standardises its features by what
            `fit_levels` measures. False leaves both out, and takes values from 0 to 1.
        seed: For the initial weights.

    Returns:
        A plain Keras model.

    Raises:
        KerasRSError: If an argument is out of range, the input is too small, or the preset does not fit.

    References:
        Han, Zhong, Zhao and Zhang 2017, Scene classification based on a hierarchical convolutional sparse
        auto-encoder for high spatial resolution imagery.

    Examples:
        >>> import keras_rs
        >>> keras_rs.hcsae(21, (64, 64, 3), units=(16, 32)).output_shape
        (None, 21)
    """
    check_choice("levels", levels, (1, 2, 3))
    inner = inner_pooling(pooling, include_top)
    check_choice("features", features, ("last", "all", "covariance"))
    per_level = {"units": units, "patch_sizes": patch_sizes, "strides": strides, "grids": grids}
    per_level |= {"group_sizes": group_sizes}
    for key, values in per_level.items():
        if len(values) < levels:
            raise KerasRSError(f"{key} needs a value for each of {levels} levels; got {tuple(values)}.")
    image = image_input(num_classes, input_shape, include_top)
    if len(zooms) > 1 and features == "last":
        raise KerasRSError('Several zooms give maps of several sizes. Use features="all" or "covariance".')
    seeds = seed_stream(seed)
    encoders = [
        ConvolutionalEncoder(
            units[level],
            patch_sizes[level],
            strides[level],
            contrast,
            activation=inner == "mean",
            seed=next(seeds),
            name=f"encoder_{level + 1}",
        )
        for level in range(levels)
    ]

    x = image
    if include_preprocessing:
        x = layers.Rescaling(1 / 255, dtype="float32", name="rescaling")(x)
    # With the paper's settings: 256 x 256 x 3, then 4 x 4 x 1200, then 2 x 2 x 2400.
    maps = _level_maps(_zoomed(x, zooms[0], ""), encoders, grids, "")
    stages = _stages(encoders, grids, zooms)
    structure = Structure(stages, pixels="0_to_255" if include_preprocessing else None)
    if not include_top:
        return without_top(image, maps[-1], pooling, name, structure)

    summaries = [_summary(maps, features, group_sizes, "")]
    x = keras.ops.stop_gradient(x)  # Heat maps read the first zoom alone.
    for number, zoom in enumerate(zooms[1:], 2):
        suffix = f"_zoom_{number}"
        # A mirror image costs nothing more, and is a view that the scene's quarter turns lack.
        mirrored = layers.Permute((2, 1, 3), name=f"mirrored{suffix}")(_zoomed(x, zoom, suffix))
        maps = _level_maps(mirrored, encoders, grids, suffix)
        summaries.append(_summary(maps, features, group_sizes, suffix))
    x = layers.Average(name="mean_over_zooms")(summaries) if len(zooms) > 1 else summaries[0]
    x = layers.Flatten(name="features")(x)  # 9600 in the paper
    if include_preprocessing:
        x = layers.Normalization(dtype="float32", name="standardised")(x)
    initializer = keras.initializers.RandomNormal(stddev=0.01, seed=next(seeds))
    logits = layers.Dense(num_classes, kernel_initializer=initializer, dtype="float32", name="logits")(x)
    return build_model(image, logits, classifier_activation, name, structure)


def _zoomed(x: keras.KerasTensor, zoom: float, suffix: str) -> keras.KerasTensor:
    if zoom == 1:
        return x
    height, width = x.shape[1:3]
    if not (height and width):
        raise KerasRSError("zooms needs scenes of one size. Give input_shape a height and a width.")
    return layers.Resizing(round(height * zoom), round(width * zoom), name=f"resized{suffix}")(x)


def _level_maps(
    x: keras.KerasTensor, encoders: Sequence[ConvolutionalEncoder], grids: Sequence[int], suffix: str
) -> list[keras.KerasTensor]:
    """Each level's pooled maps."""
    maps = []
    for number, (encoder, grid) in enumerate(zip(encoders, grids, strict=False), 1):
        x = encoder(x)  # positions x positions x units
        if suffix:  # A pool's cell spans as many positions as at the first zoom.
            grid = max(round(grid * x.shape[1] / encoder.output.shape[2]), 1)
        else:  # All zooms share the encoder, so its name cannot stand for these maps.
            x = layers.Identity(name=f"codes_{number}")(x)
        if encoder.activation:
            x = AdaptiveAveragePooling2D(grid, name=f"pool_{number}{suffix}")(x)
            x = SquareRoot(name=f"level_{number}{suffix}")(x)
        else:  # The sigmoid is monotone, so it can wait until after the maximum.
            x = AdaptiveMaxPooling2D(grid, name=f"pool_{number}{suffix}")(x)
            x = layers.Activation("sigmoid", name=f"level_{number}{suffix}")(x)
        maps.append(x)
    return maps


def _summary(
    maps: Sequence[keras.KerasTensor], features: str, group_sizes: Sequence[int], suffix: str
) -> keras.KerasTensor:
    """What the classifier sees of the levels' maps."""
    if features == "last":
        return maps[-1]
    parts = [layers.GlobalAveragePooling2D(name=f"mean_{n}{suffix}")(x) for n, x in enumerate(maps, 1)]
    if features == "covariance":
        for number, (x, size) in enumerate(zip(maps, group_sizes, strict=False), 1):
            parts.append(CovariancePooling(size, name=f"covariance_{number}{suffix}")(x))
    return layers.Concatenate(name=f"means{suffix}")(parts) if len(parts) > 1 else parts[0]


def _stages(
    encoders: Sequence[ConvolutionalEncoder], grids: Sequence[int], zooms: Sequence[float]
) -> list[Stage]:
    """The levels whose maps still tell where things are, at the first zoom."""
    stages = []
    stride: float | None = 1 / zooms[0]
    for number, (encoder, grid) in enumerate(zip(encoders, grids, strict=False), 1):
        stride = stride and stride * encoder.stride
        stages.append(Stage(f"codes_{number}", stride))
        if grid <= COARSE_GRID:
            break
        positions = encoder.output.shape[1]
        stride = stride and positions and stride * positions / grid
    return stages
