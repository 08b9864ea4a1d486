"""The hierarchical convolutional sparse auto-encoder."""

from collections.abc import Sequence

import keras
from keras import layers

from keras_rs.errors import KerasRSError
from keras_rs.layers.adaptive_pooling import AdaptiveAveragePooling2D, AdaptiveMaxPooling2D
from keras_rs.models.building import InputShape, build_model, check_choice, image_input, seed_stream
from keras_rs.models.hcsae.layers import ConvolutionalEncoder, SquareRoot


def hcsae(
    num_classes: int,
    input_shape: InputShape = (None, None, 3),
    *,
    levels: int = 2,
    units: Sequence[int] = (1200, 2400, 2400),
    patch_sizes: Sequence[int] = (10, 3, 2),
    strides: Sequence[int] = (1, 1, 1),
    grids: Sequence[int] = (4, 2, 1),
    contrast: bool = False,
    pooling: str = "max",
    features: str = "last",
    classifier_activation: str | None = "softmax",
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
        pooling: "max", or "mean", which is followed by a square root.
        features: The softmax sees the "last" level's maps, or the means of "all" levels' maps.
        classifier_activation: "softmax", or None for logits.
        seed: For the initial weights.
    """
    check_choice("levels", levels, (1, 2, 3))
    check_choice("pooling", pooling, ("max", "mean"))
    check_choice("features", features, ("last", "all"))
    per_level = {"units": units, "patch_sizes": patch_sizes, "strides": strides, "grids": grids}
    for name, values in per_level.items():
        if len(values) < levels:
            raise KerasRSError(f"{name} needs a value for each of {levels} levels; got {tuple(values)}.")
    seeds = seed_stream(seed)
    x = image = image_input(num_classes, input_shape)

    maps = []  # With the paper's settings: 256 x 256 x 3, then 4 x 4 x 1200, then 2 x 2 x 2400.
    for level in range(levels):
        number, geometry = level + 1, (units[level], patch_sizes[level], strides[level])
        encode = ConvolutionalEncoder(
            *geometry, contrast, pooling == "mean", next(seeds), name=f"encoder_{number}"
        )
        x = encode(x)  # positions x positions x units
        if pooling == "max":  # The sigmoid is monotone, so it can wait until after the pool.
            x = AdaptiveMaxPooling2D(grids[level], name=f"pool_{number}")(x)
            x = layers.Activation("sigmoid", name=f"level_{number}")(x)
        else:
            x = AdaptiveAveragePooling2D(grids[level], name=f"pool_{number}")(x)
            x = SquareRoot(name=f"level_{number}")(x)
        maps.append(x)

    if features == "all":
        means = [layers.GlobalAveragePooling2D(name=f"mean_{number}")(x) for number, x in enumerate(maps, 1)]
        x = layers.Concatenate(name="means")(means) if levels > 1 else means[0]
    x = layers.Flatten(name="features")(x)  # 9600 in the paper
    initializer = keras.initializers.GlorotUniform(next(seeds))
    logits = layers.Dense(num_classes, kernel_initializer=initializer, dtype="float32", name="logits")(x)
    return build_model(image, logits, classifier_activation, "hcsae")
