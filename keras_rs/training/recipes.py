"""The settings that all models have, and those of gradient descent."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np

from keras_rs.errors import KerasRSError, first_few
from keras_rs.raster.imagery import Imagery
from keras_rs.training.settings import (
    AUTO,
    Auto,
    Count,
    KerasOptimizer,
    NonNegative,
    Positive,
    Settings,
    Share,
    Views,
    Within,
)

PatchRatios = tuple[Annotated[float, Within(0.5, 1)], ...]
TransferMethod = Literal["probe", "finetune"]
Freeze = Annotated[int, Within(0)] | str | None
Precision = Literal["auto", "float32", "bfloat16", "float16"]


@dataclass(frozen=True, kw_only=True)
class Recipe(Settings):
    """Settings for training. A size or a length that is None follows from the data.

    Attributes:
        start: A trained model whose features to begin with: a file, a run folder or a preset.
        precision: What training computes in. "auto" takes 16 bits where the hardware has them.
        class_weights: "balanced" gives each class the same weight in the loss. A dictionary gives weights by
            class name or index, and 1 to the classes that it leaves out.
        validation_ratio: The share of the training scenes to set aside and score during training.
    """

    # The settings that shape the network, and so come from `start` if there is one.
    ARCHITECTURE_FIELDS: ClassVar[tuple[str, ...]] = ()

    start: str | None = None
    precision: Precision = "auto"
    class_weights: Literal["none", "balanced"] | dict[str, NonNegative] = "none"
    validation_ratio: Share = 0.0

    @property
    def takes_callbacks(self) -> bool:
        """Whether the training is one run of epochs, which Keras's callbacks can follow."""
        return False

    @property
    def is_probe(self) -> bool:
        """Whether only a classifier is fitted, to a frozen network's features."""
        return getattr(self, "method", None) == "probe"

    def with_architecture_of(self, other: Mapping[str, Any]) -> Self:
        """This recipe, for a network that can take over the weights of one that `other` trained."""
        return self.updated({key: other[key] for key in self.ARCHITECTURE_FIELDS})

    def resolved(self, imagery: Imagery, scene_count: int) -> Self:
        """This recipe with all that follows from the data filled in."""
        return self


@dataclass(frozen=True, kw_only=True)
class GradientDescentRecipe(Recipe):
    """Settings for training by gradient descent.

    Attributes:
        epochs: The passes over the training scenes.
        batch_size: The scenes in one step.
        optimizer: "adam" (AdamW), "muon", "sgd", or a Keras optimizer, which brings its own rate and decay.
        learning_rate: The rate at its peak.
        momentum: SGD's momentum, or the decay of Adam's first moment.
        weight_decay: How hard kernels are pulled towards zero.
        schedule: "cosine" warms up and falls to zero; "plateau" halves the rate when the loss stalls.
        label_smoothing: The share of each target that is spread evenly over all classes.
        flips: Turn and mirror the scenes at random.
        jitter: How much brightness and contrast change at random.
    """

    epochs: Auto[Count] = AUTO
    batch_size: Auto[Count] = AUTO
    optimizer: Literal["adam", "sgd", "muon"] | KerasOptimizer = "adam"
    learning_rate: Positive = 3e-3
    momentum: Share = 0.9
    weight_decay: NonNegative = 0.05
    schedule: Literal["cosine", "constant", "plateau"] = "cosine"
    label_smoothing: Share = 0.1
    flips: bool = True
    jitter: Share = 0.2

    @property
    def takes_callbacks(self) -> bool:
        return True

    def with_length(self, scene_count: int, visits: float, fewest: int, most: int) -> Self:
        """Fills in the batch size, and the epochs that come to about `visits` scenes in all."""
        epochs = self.epochs or min(max(math.ceil(visits / scene_count), fewest), most)
        return replace(self, epochs=epochs, batch_size=self.batch_size or (32 if scene_count >= 256 else 16))


@dataclass(frozen=True, kw_only=True)
class GeneralRecipe(GradientDescentRecipe):
    """For any network.

    Attributes:
        size: The side of the network's input. By default the scenes' own, up to 128 px.
        normalisation: What the network takes: each band with mean 0 and deviation 1, values in a range, or
            the values as they are "stored". By default that is read from the network, else "z_score".
        visits: Unless `epochs` is given, training sees about so many scenes in all.
        method: "finetune" trains the network; "probe" fits only a linear classifier to its stages.
        features: A probe sees the "last" stage, or "all" stages.
        probe: Its classifier is fitted by "logistic" or by "ridge" regression.
        softmax_decay: Fit a logistic regression with this weight decay. None cross-validates.
        freeze: A stage or a layer to freeze with all before it, or a number of convolutions.
        cached_views: For how many orientations of each scene the frozen part's output is stored.
        views: How many turned or mirrored copies of a scene are averaged.
        patch_ratio: Train on random patches with these shares of a scene's side. The builder then gets an
            `input_shape` with no height and width.
    """

    ARCHITECTURE_FIELDS = ("size", "normalisation")

    size: Auto[Count] = AUTO
    normalisation: Auto[Literal["z_score", "0_to_1", "-1_to_1", "0_to_255", "stored"]] = AUTO
    visits: Count = 50_000
    method: TransferMethod = "finetune"
    features: Auto[Literal["last", "all"]] = AUTO
    probe: Literal["logistic", "ridge"] = "ridge"
    softmax_decay: Positive | None = None
    freeze: Freeze = None
    cached_views: Annotated[int, Within(0, 8)] = 4
    views: Views = 1
    patch_ratio: PatchRatios | None = None

    @property
    def takes_callbacks(self) -> bool:
        return not self.is_probe

    def resolved(self, imagery: Imagery, scene_count: int) -> Self:
        recipe = replace(self, size=self.size or min(max(imagery.tile_size), 128))
        if self.is_probe and not self.features:
            has_ridge = self.probe == "ridge" and self.softmax_decay is None
            recipe = replace(recipe, features=probe_features(has_ridge, scene_count))
        return recipe.with_length(scene_count, self.visits, fewest=10, most=max(self.visits // 500, 10))


GENERAL_RECIPES: dict[str, Recipe] = {"fast": GeneralRecipe(), "best": GeneralRecipe(visits=150_000, views=4)}


def probe_features(has_ridge: bool, scene_count: int) -> Literal["last", "all"]:
    """The stages that a probe reads by default. For more scenes, all would need several gigabytes."""
    return "all" if has_ridge and scene_count <= 10_000 else "last"


def example_weights(
    recipe: Recipe, names: Sequence[str], counts: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """Each row's weight by `class_weights`, with a mean of 1. `counts` are the classes' sizes in training."""
    per_class = _class_weights(recipe.class_weights, names, counts.astype(np.float64))
    labels = targets.sum(axis=1)
    weights = np.where(labels > 0, targets @ per_class / np.maximum(labels, 1), per_class.min())
    return (weights / weights.mean()).astype(np.float32)


def _class_weights(
    setting: str | Mapping[str, float], names: Sequence[str], counts: np.ndarray
) -> np.ndarray:
    if isinstance(setting, str):
        return 1 / counts if setting == "balanced" else np.ones(len(names))
    for keys in (names, [str(index) for index in range(len(names))]):
        weights = np.array([setting.get(key, 1.0) for key in keys])
        if set(setting) <= set(keys) and weights.any():
            return weights
    raise KerasRSError(
        f"class_weights must have the classes' names, or their indexes, and a weight above 0; got {setting}. "
        f"The classes are {first_few(names, 20)}."
    )
