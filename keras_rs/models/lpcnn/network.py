"""The large patch convolutional neural network, and the networks of its paper's ablation."""

from collections.abc import Sequence
from typing import NamedTuple

import keras
from keras import layers

from keras_rs.errors import KerasRSError
from keras_rs.layers.adaptive_pooling import AdaptiveMaxPooling2D
from keras_rs.layers.normalization import FusedBatchNormalization
from keras_rs.layers.patch_sampling import CentreCrop, LargePatchSampling
from keras_rs.models.building import (
    Activation,
    InputShape,
    build_model,
    builder,
    check_choice,
    image_input,
    seed_stream,
    without_top,
)

FILTERS = {
    3: (64, 128, 256),
    4: (64, 128, 256, 256),
    5: (64, 128, 256, 384, 256),
    6: (64, 128, 256, 384, 384, 256),
}


class Variant(NamedTuple):
    """A row of the ablation. Without `pools`, it has 2 x 2 pools and ends in the adaptive one."""

    kernel: int = 3
    pools: tuple[int, ...] | None = None
    activation: str = "relu"
    dropout: bool = False
    dense: bool = True


VARIANTS = {
    "tf": Variant(5, (2, 2, 3), "tanh"),
    "rf1": Variant(5, (2, 2, 3)),
    "rf2": Variant(3, (6, 3, 4)),
    "rf3": Variant(3, (3, 2, 15)),
    "rdf": Variant(3, (2, 2, 15), dropout=True),
    "rdsf": Variant(dropout=True),
    "rdsg": Variant(dropout=True, dense=False),
}


@builder
def lpcnn(
    num_classes: int | None = None,
    input_shape: InputShape = (None, None, 3),
    *,
    depth: int = 3,
    variant: str = "rdsg",
    width: float = 1.0,
    padding: str = "same",
    batch_norm: bool = False,
    pool_grid: int = 2,
    dropout: float = 0.5,
    patch_ratio: float | Sequence[float] | None = None,
    weights: str | None = None,
    include_top: bool = True,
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
        variant: "rdsg" is LPCNN. The ablation's others are "tf", "rf1", "rf2", "rf3", "rdf" and "rdsf".
        width: A factor on every layer's filters.
        padding: "same" or "valid".
        batch_norm: Normalise before each activation.
        pool_grid: The side of the adaptive pool's output.
        dropout: The rate after the last pool, in the variants that have dropout.
        patch_ratio: Include large patch sampling with this ratio, or these.
        weights: None for random ones, or the name of a preset of this family. A preset brings its own shape,
            resizing and normalisation, so the model then takes pixels as they are stored.
        include_top: False ends the network at its last feature maps, without the classifier.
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
    check_choice("variant", variant, VARIANTS)
    check_choice("padding", padding, ("same", "valid"))
    parts = VARIANTS[variant]
    check_choice(f"The depth of {variant}", depth, FILTERS if parts.pools is None else (3,))
    seeds = seed_stream(seed)
    x = image = image_input(num_classes, input_shape, include_top)
    height, breadth = input_shape[:2]
    if parts.pools is not None and not (height and breadth):
        raise KerasRSError(
            f"The variant {variant} has a fixed input size. Give input_shape a height and a width."
        )

    sampling_seed = next(seeds)
    if patch_ratio is not None:
        sampling = LargePatchSampling(patch_ratio, sampling_seed, name="sampling")
        x = sampling(x)
        if parts.pools is not None and height and breadth:
            x = CentreCrop(*sampling.patch_size(height, breadth), name="centre")(x)

    # Depth 3 at 180 px: 90 x 90 x 64, then 45 x 45 x 128, then 45 x 45 x 256.
    pools = parts.pools or (2,) * (depth - 1) + (1,)
    for number, (filters, pool) in enumerate(zip(FILTERS[depth], pools, strict=True), 1):
        if padding == "valid" and _shorter_side(x) < parts.kernel:
            raise KerasRSError(
                f"The input is too small for {depth} unpadded convolutions. Use fewer, or padding=same."
            )
        x = layers.Conv2D(
            max(1, round(filters * width)),
            parts.kernel,
            padding=padding,
            use_bias=not batch_norm,
            kernel_initializer=keras.initializers.GlorotUniform(next(seeds)),
            name=f"conv_{number}",
        )(x)
        # Pooling first leaves the next two layers a quarter of the work.
        if pool > 1:
            x = layers.MaxPooling2D(min(pool, _shorter_side(x)), name=f"pool_{number}")(x)
        if batch_norm:
            x = FusedBatchNormalization(momentum=0.9, name=f"norm_{number}")(x)
        x = layers.Activation(parts.activation, name=f"activation_{number}")(x)

    if not include_top:
        return without_top(image, x, pooling, name)

    if parts.pools is None:
        x = AdaptiveMaxPooling2D(pool_grid, name="adaptive_pool")(x)  # 2 x 2 x 256
    if parts.dropout:
        x = layers.Dropout(dropout, seed=next(seeds), name="dropout")(x)
    first, second = (keras.initializers.GlorotUniform(next(seeds)) for _ in range(2))
    if parts.dense:
        x = layers.Flatten(name="flatten")(x)
        x = layers.Dense(128, parts.activation, kernel_initializer=first, name="hidden")(x)
        logits = layers.Dense(num_classes, kernel_initializer=second, dtype="float32", name="logits")(x)
    else:
        x = layers.Conv2D(num_classes, 1, kernel_initializer=first, name="class_maps")(x)  # 2 x 2 x classes
        logits = layers.GlobalAveragePooling2D(dtype="float32", name="logits")(x)
    return build_model(image, logits, classifier_activation, name)


def _shorter_side(x: keras.KerasTensor) -> int:
    return min(side or 2**30 for side in x.shape[1:3])
