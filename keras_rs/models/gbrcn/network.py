"""The gradient boosting random convolutional network, and its learners."""

from collections.abc import Sequence

import keras
from keras import layers

from keras_rs.classifier.building import (
    Activation,
    InputShape,
    activated,
    build_model,
    builder,
    check_choice,
    image_input,
    inner_pooling,
    seed_stream,
    standardised_pixels,
    without_top,
)
from keras_rs.classifier.structure import Stage, Structure, structure_of, with_structure
from keras_rs.errors import KerasRSError
from keras_rs.layers.adaptive_pooling import AdaptiveAveragePooling2D, AdaptiveMaxPooling2D
from keras_rs.layers.normalization import FusedBatchNormalization
from keras_rs.models.gbrcn.ensemble import BoostedEnsemble, learners_of
from keras_rs.models.gbrcn.layers import AveragedSoftmax, BoostedSum, LocalResponseNormalization
from keras_rs.models.gbrcn.recipes import FILTERS
from keras_rs.training.stages import joined

BANK_SIZES = {
    "a": (128, 160),
    "b": (128, 160, 160),
    "c": (160, 256, 256),
    "d": (160, 256, 256, 256),  # The paper has no RCNet-D; its bank continues C's.
    "e": (80, 160, 320, 512, 320),
}
# For other filters, the bank is as much larger as that of the paper's RCNet-C.
_BANK_FACTOR = 4 / 3


def scaled(sizes: Sequence[int], width: float) -> tuple[int, ...]:
    """Filter counts, times `width`."""
    return tuple(max(1, round(size * width)) for size in sizes)


def default_bank_sizes(learner: str, filters: Sequence[int] | None, width: float) -> tuple[int, ...]:
    """The bank's filters for each of a learner's convolutions."""
    return scaled(scaled(filters, _BANK_FACTOR) if filters else BANK_SIZES[learner], width)


@builder
def cnet(
    num_classes: int | None = None,
    input_shape: InputShape = (None, None, 3),
    *,
    learner: str = "c",
    filters: Sequence[int] | None = None,
    pools: int = 2,
    width: float = 1.0,
    padding: str = "same",
    batch_norm: bool = False,
    pooling: str | None = None,
    pool_grid: int = 4,
    include_top: bool = True,
    include_preprocessing: bool = True,
    classifier_activation: Activation = "softmax",
    name: str = "cnet",
    seed: int | None = None,
) -> keras.Model:
    """Builds CNet, the single network of GBRCN's paper. It is an RCNet when its filters come from a bank.

    Args:
        num_classes, input_shape, classifier_activation, name: As in `lpcnn`.
        learner: The architecture: the paper's "a" to "d", or the deeper "e".
        filters: Each convolution's filters, in place of those of `learner`.
        pools: How many of the first convolutions are followed by a 2 x 2 max pool. The last never is.
        width: A factor on every layer's filters.
        padding: "same" or "valid".
        batch_norm: Batch normalisation after each convolution, in place of local response normalisation.
        pooling: The last pool: the maximum, unless it is "mean". Without the top, "max", "mean" or "avg"
            pools the last maps to one vector.
        pool_grid: The side of the last pool's output.
        include_top: False ends the network at its last feature maps, without the classifier.
        include_preprocessing: The network takes pixels from 0 to 255. With False, standardise them yourself.
        seed: For the initial weights.

    Returns:
        A plain Keras model.

    Raises:
        KerasRSError: If an argument is out of range, or the input is too small.

    Examples:
        >>> import keras_rs
        >>> keras_rs.cnet(21, learner="a").output_shape
        (None, 21)
    """
    check_choice("learner", learner, FILTERS)
    seeds = seed_stream(seed)
    x = image = image_input(num_classes, input_shape, include_top)
    if include_preprocessing:
        x = standardised_pixels(x)
    counts = scaled(filters or FILTERS[learner], width)
    stages = []
    for number, count in enumerate(counts, 1):  # C at 128 px: 64 x 64 x 128, 32 x 32 x 192, 32 x 32 x 192
        if padding == "valid" and any(side is not None and side < 3 for side in x.shape[1:3]):
            raise KerasRSError(
                f"The input is too small for learner {learner}. Use a larger size, or padding=same."
            )
        initializer = keras.initializers.HeNormal(next(seeds))
        x = layers.Conv2D(
            count,
            3,
            padding=padding,
            use_bias=not batch_norm,
            kernel_initializer=initializer,
            name=f"conv_{number}",
        )(x)
        if number < len(counts) and number <= pools:
            x = layers.MaxPooling2D(2, name=f"pool_{number}")(x)
        if batch_norm:
            x = FusedBatchNormalization(momentum=0.9, name=f"norm_{number}")(x)
        x = layers.ReLU(name=f"relu_{number}")(x)
        stride = 2 ** min(number, pools, len(counts) - 1)
        stages.append(Stage(f"relu_{number}", stride, sliding=padding == "valid"))
    if not batch_norm:
        x = LocalResponseNormalization(name="response_norm")(x)
    structure = Structure(stages, head=["hidden"], pixels="0_to_255" if include_preprocessing else None)
    if not include_top:
        return without_top(image, x, pooling, name, structure)

    is_max = inner_pooling(pooling, include_top) == "max"
    last_pool = AdaptiveMaxPooling2D if is_max else AdaptiveAveragePooling2D
    x = last_pool(pool_grid, name="last_pool")(x)  # 4 x 4 x 192
    x = layers.Flatten(name="flatten")(x)
    glorot = keras.initializers.GlorotUniform(next(seeds))
    x = layers.Dense(420, "relu", kernel_initializer=glorot, name="hidden")(x)  # 420
    small = keras.initializers.RandomNormal(stddev=0.01, seed=next(seeds))
    logits = layers.Dense(num_classes, kernel_initializer=small, dtype="float32", name="logits")(x)
    return build_model(image, logits, classifier_activation, name, structure)


@builder
def gbrcn(
    num_classes: int | None = None,
    input_shape: InputShape = (None, None, 3),
    *,
    learners: int = 12,
    learner: str = "c",
    combine: str = "gbrcn",
    shrinkage: float | None = None,
    bank_sizes: Sequence[int] | None = None,
    filters: Sequence[int] | None = None,
    pools: int = 2,
    width: float = 1.0,
    padding: str = "same",
    batch_norm: bool = False,
    pooling: str | None = None,
    pool_grid: int = 4,
    weights: str | None = None,
    include_top: bool = True,
    include_preprocessing: bool = True,
    classifier_activation: Activation = "softmax",
    name: str = "gbrcn",
    seed: int | None = None,
) -> keras.Model:
    """Builds GBRCN (Zhang, Du and Zhang 2016): an ensemble of `cnet` learners, whose `fit` boosts them.

    Args:
        num_classes, input_shape, weights, classifier_activation, name: As in `lpcnn`.
        learners: How many networks there are.
        combine: "gbrcn" boosts with a filter bank, "gbcn" boosts without, and "average" averages the
            probabilities of learners that are trained on the labels.
        shrinkage: The factor on the learners' sum; by default 1 / (learners + 1).
        bank_sizes: The bank's filters for each convolution; by default the paper's.
        learner, filters, pools, width, padding, batch_norm, pooling, pool_grid: As in `cnet`.
        include_top: False ends the network at the learners' last feature maps, side by side.
        include_preprocessing: The network takes pixels from 0 to 255. With False, standardise them yourself.
        seed: For the initial weights, and the draws from the bank.

    Returns:
        A Keras model. Its `fit` runs a round for each learner, and `epochs` counts per round.

    Raises:
        KerasRSError: If an argument is out of range, the input is too small, or the preset does not fit.

    References:
        Zhang, Du and Zhang 2016, Scene classification via a gradient boosting random convolutional network
        framework.

    Examples:
        >>> import keras_rs
        >>> keras_rs.gbrcn(21, learners=2, width=0.25).output_shape
        (None, 21)
    """
    check_choice("combine", combine, ("gbrcn", "gbcn", "average"))
    if learners < 1:
        raise KerasRSError(f"learners must be 1 or more; got {learners}.")
    image = image_input(num_classes, input_shape, include_top)
    seeds = seed_stream(seed)
    members = [
        cnet(
            num_classes,
            input_shape,
            learner=learner,
            filters=filters,
            pools=pools,
            width=width,
            padding=padding,
            batch_norm=batch_norm,
            pooling=pooling if include_top else None,
            pool_grid=pool_grid,
            include_top=include_top,
            include_preprocessing=include_preprocessing,
            classifier_activation=None,
            seed=next(seeds),
            name=f"learner_{number}",
        )
        for number in range(1, learners + 1)
    ]
    outputs = [member(image) for member in members]
    if not include_top:
        return without_top(image, joined(outputs, "maps"), pooling, name, _joint_structure(members))
    if combine == "average":
        combination = AveragedSoftmax(dtype="float32", name="logits")
    else:
        combination = BoostedSum(shrinkage or 1 / (learners + 1), dtype="float32", name="logits")
    output = activated(combination(outputs), classifier_activation)
    sizes = list(bank_sizes or default_bank_sizes(learner, filters, width)) if combine == "gbrcn" else None
    ensemble = BoostedEnsemble(image, output, name, bank_sizes=sizes, seed=seed)
    return with_structure(ensemble, _joint_structure(members))


def _joint_structure(learners: Sequence[keras.Model]) -> Structure:
    stages = [
        stage._replace(name=f"{learner.name}/{stage.name}")
        for learner in learners
        for stage in structure_of(learner).stages
    ]
    classifiers = [f"{learner.name}/logits" for learner in learners]
    return Structure(stages, classifiers=classifiers, pixels=structure_of(learners[0]).pixels)


def first_learners(ensemble: keras.Model, count: int) -> keras.Model:
    """The logits of an ensemble as it stood after `count` rounds, as a plain model."""
    learners = learners_of(ensemble)
    if not 1 <= count <= len(learners):
        raise KerasRSError(f"The ensemble has {len(learners)} learners; cannot keep {count}.")
    whole = ensemble.get_layer("logits")
    combination = type(whole).from_config(whole.get_config())
    image = image_input(ensemble.output_shape[-1], ensemble.input_shape[1:])
    logits = combination([learner(image) for learner in learners[:count]])
    combination.set_weights([weights[:count] for weights in whole.get_weights()])
    return build_model(image, logits, None, ensemble.name, _joint_structure(learners[:count]))
