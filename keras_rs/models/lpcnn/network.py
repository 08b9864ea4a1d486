"""The large patch convolutional neural network, and the networks of its paper's ablation."""

from collections.abc import Sequence
from typing import NamedTuple

import keras
from keras import layers

from keras_rs.classifier.building import (
    Activation,
    InputShape,
    Seeds,
    build_model,
    builder,
    check_choice,
    image_input,
    seed_stream,
    standardised_pixels,
    without_top,
)
from keras_rs.classifier.structure import Stage, Structure
from keras_rs.errors import KerasRSError
from keras_rs.layers.adaptive_pooling import AdaptiveMaxPooling2D
from keras_rs.layers.normalization import FusedBatchNormalization
from keras_rs.layers.patch_sampling import CentreCrop, LargePatchSampling
from keras_rs.models.lpcnn.recipes import plain_pools

FILTERS = {
    3: (64, 128, 256),
    4: (64, 128, 256, 256),
    5: (64, 128, 256, 384, 256),
    6: (64, 128, 256, 384, 384, 256),
}


class Variant(NamedTuple):
    """A row of the ablation. By default it has 3 x 3 kernels and 2 x 2 pools, and then the adaptive pool."""

    kernels: tuple[int, ...] | None = None
    pools: tuple[int, ...] | None = None
    activation: str = "relu"
    dropout: bool = False
    dense: bool = True


VARIANTS = {  # Table 3, for UC Merced
    "tf": Variant((5, 5, 5), (2, 2, 3), "tanh"),
    "rf1": Variant((5, 5, 5), (2, 2, 3)),
    "rf2": Variant(pools=(6, 3, 4)),
    "rf3": Variant(pools=(3, 2, 15)),
    "rdf": Variant(pools=(2, 2, 15), dropout=True),
    "rdsf": Variant(dropout=True),
    "rdsg": Variant(dropout=True, dense=False),
}
_SMALL_SCENES = {name: VARIANTS[name]._replace(kernels=(5, 5, 3)) for name in ("tf", "rf1")}


def _with_pools(**pools: tuple[int, ...]) -> dict[str, Variant]:
    return {name: VARIANTS[name]._replace(pools=sizes) for name, sizes in pools.items()}


LAYOUTS = {  # Tables 3, 5 and 2
    "uc_merced": VARIANTS,
    "siri_whu": VARIANTS | _SMALL_SCENES | _with_pools(rf2=(5, 2, 4), rf3=(3, 2, 10), rdf=(2, 2, 10)),
    "ikonos": VARIANTS | _SMALL_SCENES | _with_pools(rf2=(5, 2, 3), rf3=(3, 2, 6), rdf=(2, 2, 6)),
}


@builder
def lpcnn(
    num_classes: int | None = None,
    input_shape: InputShape = (None, None, 3),
    *,
    depth: int = 3,
    filters: Sequence[int] | None = None,
    pools: int | None = None,
    variant: str = "rdsg",
    layout: str = "uc_merced",
    width: float = 1.0,
    padding: str = "same",
    batch_norm: bool = False,
    pool_grid: int = 2,
    dense_grid: int | None = None,
    dropout: float = 0.5,
    patch_ratio: float | Sequence[float] | None = None,
    weights: str | None = None,
    include_top: bool = True,
    include_preprocessing: bool = True,
    pooling: str | None = None,
    classifier_activation: Activation = "softmax",
    name: str = "lpcnn",
    seed: int | None = None,
) -> keras.Model:
    """Builds LPCNN (Zhong, Fei and Zhang 2016).

    Args:
        num_classes: The number of classes.
        input_shape: Height, width and bands. Variants without adaptive pooling need all three.
        depth: The number of convolutions, 3 to 6.
        filters: Each convolution's filters, in place of the paper's. The last number repeats.
        pools: At most so many of the first convolutions are followed by a 2 x 2 max pool. The last never
            is. The variants of a fixed size have pools of their own.
        variant: "rdsg" is LPCNN. The ablation's others are "tf", "rf1", "rf2", "rf3", "rdf" and "rdsf".
        layout: Whose kernels and pools the variant has: those of "uc_merced", "siri_whu" or "ikonos".
        width: A factor on every layer's filters.
        padding: "same" or "valid".
        batch_norm: Normalise before each activation.
        pool_grid: The side of the adaptive pool's output.
        dense_grid: Pool the maps to a grid of this side before a dense head. 1 gives the paper's 256 inputs.
        dropout: The rate after the last pool, in the variants that have dropout.
        patch_ratio: Include large patch sampling with this ratio, or these.
        weights: None for random ones, or the name of a preset of this family. A preset brings its own shape,
            resizing and normalisation, so the model then takes pixels as they are stored.
        include_top: False ends the network at its last feature maps, without the classifier.
        include_preprocessing: The network takes pixels from 0 to 255. With False, standardise them yourself.
        pooling: Without the top, "avg" or "max" pools those maps to one vector.
        classifier_activation: "softmax", "sigmoid" for several labels per scene, or None for logits.
        name: The model's name.
        seed: For the initial weights and the random layers.

    Returns:
        A plain Keras model.

    Raises:
        KerasRSError: If an argument is out of range, the input is too small, or the preset does not fit.

    References:
        Zhong, Fei and Zhang 2016, Large patch convolutional neural networks for the scene classification of
        high spatial resolution imagery.

    Examples:
        >>> import keras_rs
        >>> keras_rs.lpcnn(21).output_shape
        (None, 21)
        >>> keras_rs.lpcnn(weights="lpcnn_uc_merced", include_top=False, pooling="avg").output_shape
        (None, 128)
    """
    check_choice("layout", layout, LAYOUTS)
    check_choice("variant", variant, VARIANTS)
    check_choice("padding", padding, ("same", "valid"))
    parts = LAYOUTS[layout][variant]
    check_choice(f"The depth of {variant}", depth, FILTERS if parts.pools is None else (3,))
    if pools is not None and pools < 1:
        raise KerasRSError(f"pools must be 1 or more; got {pools}.")
    image = image_input(num_classes, input_shape, include_top)
    seeds = seed_stream(seed)

    x = _patches(image, variant, patch_ratio, next(seeds))  # 180 x 180 x 3
    if include_preprocessing:
        x = standardised_pixels(x)
    counts = [*filters, *[filters[-1]] * depth][:depth] if filters else FILTERS[depth]
    kernels = parts.kernels or (3,) * depth
    pool_sizes = parts.pools or plain_pools(depth, pools)
    stages = []
    is_sliding = padding == "valid" and patch_ratio is None
    stride = 1
    # Depth 3: 90 x 90 x 64, 45 x 45 x 128, 45 x 45 x 256
    for number, (count, kernel, pool) in enumerate(zip(counts, kernels, pool_sizes, strict=True), 1):
        if padding == "valid" and _shorter_side(x) < kernel:
            raise KerasRSError(
                f"The input is too small for {depth} unpadded convolutions. Use fewer, or padding=same."
            )
        x = layers.Conv2D(
            max(1, round(count * width)),
            kernel,
            padding=padding,
            use_bias=not batch_norm,
            kernel_initializer=keras.initializers.GlorotUniform(next(seeds)),
            name=f"conv_{number}",
        )(x)
        if pool > 1:  # Pooling first leaves the next two layers a quarter of the work.
            pool = min(pool, _shorter_side(x))
            x = layers.MaxPooling2D(pool, name=f"pool_{number}")(x)
            stride *= pool
        if batch_norm:
            x = FusedBatchNormalization(momentum=0.9, name=f"norm_{number}")(x)
        x = layers.Activation(parts.activation, name=f"activation_{number}")(x)
        stages.append(Stage(f"activation_{number}", stride, sliding=is_sliding))
    structure = Structure(
        stages,
        classifiers=["logits" if parts.dense else "class_maps"],
        head=["hidden"],
        pixels="0_to_255" if include_preprocessing else None,
    )
    if not include_top:
        return without_top(image, x, pooling, name, structure)

    if parts.dense and dense_grid:
        x = AdaptiveMaxPooling2D(dense_grid, name="adaptive_pool")(x)  # 1 x 1 x 256
    elif parts.pools is None:
        x = AdaptiveMaxPooling2D(pool_grid, name="adaptive_pool")(x)  # 2 x 2 x 256
    if parts.dropout:
        x = layers.Dropout(dropout, seed=next(seeds), name="dropout")(x)
    return build_model(image, _head(x, num_classes, parts, seeds), classifier_activation, name, structure)


def _patches(
    image: keras.KerasTensor, variant: str, ratio: float | Sequence[float] | None, seed: int | None
) -> keras.KerasTensor:
    """Large patch sampling. Outside training, a variant of fixed size reads the scene's centre."""
    is_fixed = VARIANTS[variant].pools is not None
    height, width = image.shape[1:3]
    if is_fixed and not (height and width):
        raise KerasRSError(
            f"The variant {variant} has a fixed input size. Give input_shape a height and a width."
        )
    if ratio is None:
        return image
    sampling = LargePatchSampling(ratio, seed, name="sampling")
    x = sampling(image, training=False)  # `fit` overrides this, and a bare call of the model does not.
    return CentreCrop(*sampling.patch_size(height, width), name="centre")(x) if is_fixed else x


def _head(x: keras.KerasTensor, num_classes: int | None, parts: Variant, seeds: Seeds) -> keras.KerasTensor:
    first, second = (keras.initializers.GlorotUniform(next(seeds)) for _ in range(2))
    if parts.dense:
        x = layers.Flatten(name="flatten")(x)
        x = layers.Dense(128, parts.activation, kernel_initializer=first, name="hidden")(x)  # 128
        return layers.Dense(num_classes, kernel_initializer=second, dtype="float32", name="logits")(x)
    x = layers.Conv2D(num_classes, 1, kernel_initializer=first, name="class_maps")(x)  # 2 x 2 x classes
    return layers.GlobalAveragePooling2D(dtype="float32", name="logits")(x)


def _shorter_side(x: keras.KerasTensor) -> int:
    return min(side or 2**30 for side in x.shape[1:3])
