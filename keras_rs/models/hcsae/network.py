"""The hierarchical convolutional sparse auto-encoder."""

from collections.abc import Sequence

import keras
from keras import layers

from keras_rs.classifier.building import (
    MAX_BY_DEFAULT,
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
    pooling: str | None = MAX_BY_DEFAULT,
    features: str = "last",
    group_sizes: Sequence[int] = (128, 128, 128),
    weights: str | None = None,
    include_top: bool = True,
    classifier_activation: Activation = "softmax",
    name: str = "hcsae",
    seed: int | None = None,
) -> keras.Model:
    """Builds HCSAE (Han, Zhong, Zhao and Zhang 2017) with random filters; `keras_rs.train` learns them.

    Args:
        num_classes: The number of classes.
        input_shape: Height, width and bands.
        levels: One to three. One level is the paper's CSAE baseline.
        units, patch_sizes, strides, grids: Per level: the filters, their side and step, and the side of
            the pooled maps.
        contrast: Normalise each patch for contrast as well as brightness.
        pooling: Each level's pool: "max", or "mean", which is followed by a square root. Without the top,
            giving "max", "mean" or "avg" also pools the last maps to one vector.
        features: The softmax sees the "last" level's maps, the means of "all" levels' maps, or those means
            and the "covariance" of each level's channels.
        group_sizes: Per level: the covariance is taken within groups of so many channels.
        weights: None for random ones, or the name of a preset of this family. A preset brings its own shape,
            resizing and normalisation, so the model then takes pixels as they are stored.
        include_top: False ends the network at its last feature maps, without the classifier.
        classifier_activation: "softmax", "sigmoid" for several labels per scene, or None for logits.
        name: The model's name.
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
    seeds = seed_stream(seed)
    x = image = image_input(num_classes, input_shape, include_top)

    maps = []  # With the paper's settings: 256 x 256 x 3, then 4 x 4 x 1200, then 2 x 2 x 2400.
    stages = []
    stride: float | None = 1
    for level in range(levels):
        number, geometry = level + 1, (units[level], patch_sizes[level], strides[level])
        encode = ConvolutionalEncoder(
            *geometry, contrast, inner == "mean", next(seeds), name=f"encoder_{number}"
        )
        x = encode(x)  # positions x positions x units
        stride = stride and stride * strides[level]
        if min(grids[:level], default=COARSE_GRID + 1) > COARSE_GRID:
            stages.append(Stage(encode.name, stride))
        stride = stride and x.shape[1] and stride * x.shape[1] / grids[level]
        if inner == "max":  # The sigmoid is monotone, so it can wait until after the pool.
            x = AdaptiveMaxPooling2D(grids[level], name=f"pool_{number}")(x)
            x = layers.Activation("sigmoid", name=f"level_{number}")(x)
        else:
            x = AdaptiveAveragePooling2D(grids[level], name=f"pool_{number}")(x)
            x = SquareRoot(name=f"level_{number}")(x)
        maps.append(x)

    if not include_top:
        return without_top(image, x, pooling, name, Structure(stages))

    if features != "last":
        parts = [layers.GlobalAveragePooling2D(name=f"mean_{number}")(x) for number, x in enumerate(maps, 1)]
        if features == "covariance":
            pairs = enumerate(zip(maps, group_sizes, strict=False), 1)
            parts += [CovariancePooling(size, name=f"covariance_{number}")(x) for number, (x, size) in pairs]
        x = layers.Concatenate(name="means")(parts) if parts[1:] else parts[0]
    x = layers.Flatten(name="features")(x)  # 9600 in the paper
    initializer = keras.initializers.GlorotUniform(next(seeds))
    logits = layers.Dense(num_classes, kernel_initializer=initializer, dtype="float32", name="logits")(x)
    return build_model(image, logits, classifier_activation, name, Structure(stages))
