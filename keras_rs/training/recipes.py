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
        return False

    def unused(self) -> dict[str, str]:
        """The settings that would have no effect beside the others' values, each with the reason."""
        return {}

    def with_settings(self, settings: Mapping[str, Any]) -> Self:
        """This recipe with the settings that a user named. One that would have no effect is refused."""
        recipe = self.updated(settings)
        for key, reason in recipe.unused().items():
            if key in settings and getattr(recipe, key) is not None:
                raise KerasRSError(f"The setting {key} would have no effect: {reason}.")
        return recipe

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
        return not self.is_probe

    def unused(self) -> dict[str, str]:
        unused = super().unused()
        if not isinstance(self.optimizer, str):
            for key in ("learning_rate", "momentum", "schedule", "weight_decay"):
                unused[key] = f"a Keras optimizer brings its own {key}"
        if self.epochs:
            unused["visits"] = "`epochs` gives the training's length"
        return unused

    def with_length(self, scene_count: int, visits: float, fewest: int, most: int) -> Self:
        """Fills in the batch size, and the epochs that come to about `visits` scenes in all."""
        epochs = self.epochs or min(max(math.ceil(visits / scene_count), fewest), most)
        return replace(self, epochs=epochs, batch_size=self.batch_size or (32 if scene_count >= 256 else 16))


@dataclass(frozen=True, kw_only=True)
class TransferRecipe(GradientDescentRecipe):
    """A linear probe, or fine-tuning. Naming a setting that only fine-tuning has chooses fine-tuning.

    Attributes:
        method: "probe" fits only a linear classifier to the network's features; "finetune" trains it.
        size: The side of the network's input. By default twice the scenes', up to a backbone's own, and for a
            builder of your own the scenes', up to 128 px.
        views: How many turned or mirrored copies of a scene are averaged.
        features: The classifier sees the "last" block, or "all" blocks. A probe may still prefer the last.
        probe: The probe is fitted by "ridge" or by "logistic" regression.
        softmax_decay: Fit a logistic regression with this weight decay. None cross-validates.
        visits: Unless `epochs` is given, fine-tuning sees about so many scenes in all.
        freeze: A stage or a layer to freeze with all before it, or a number of convolutions and blocks.
        cached_views: For how many orientations of each scene the frozen part's output is stored.
        lora_rank: Fine-tune a transformer by updates of this rank, which are then merged into its weights.
    """

    FINE_TUNING_FIELDS: ClassVar[tuple[str, ...]] = (
        *sorted(set(GradientDescentRecipe.names()) - set(Recipe.names())),
        *("visits", "freeze", "cached_views", "lora_rank"),
    )

    method: Literal["probe", "finetune"] = "probe"
    size: Auto[Count] = AUTO
    views: Auto[Views] = AUTO
    features: Auto[Literal["last", "all"]] = AUTO
    probe: Auto[Literal["logistic", "ridge"]] = AUTO
    softmax_decay: Positive | None = None
    visits: Count = 50_000
    freeze: Freeze = None
    cached_views: Annotated[int, Within(0, 8)] = 4
    lora_rank: Count | None = None

    @property
    def is_probe(self) -> bool:
        return self.method == "probe"

    @property
    def has_probe(self) -> bool:
        """Whether a probe is fitted, in place of fine-tuning or after it."""
        return self.is_probe

    def with_settings(self, settings: Mapping[str, Any]) -> Self:
        given = self.updated(settings)
        if any(getattr(given, key) is not None for key in settings if key in self.FINE_TUNING_FIELDS):
            settings = {"method": "finetune", **settings}
        return super().with_settings(settings)

    def unused(self) -> dict[str, str]:
        unused = super().unused()
        if not isinstance(self.freeze, str) or self.jitter:
            unused["cached_views"] = "outputs are stored only if `freeze` names a layer, and with `jitter=0`"
        if self.softmax_decay is not None and self.probe == "ridge":
            unused["probe"] = "`softmax_decay` is that of a logistic regression"
        if not self.has_probe:
            unused |= dict.fromkeys(("features", "probe", "softmax_decay"), "it needs `method=probe`")
        if self.is_probe:
            unused |= dict.fromkeys(self.FINE_TUNING_FIELDS, "`method=probe` does not fine-tune")
        return unused

    def with_method_resolved(self, scene_count: int, fewest_epochs: int) -> Self:
        """Fills in the kind of probe, its features, and the length of fine-tuning."""
        is_ridge = self.has_probe and self.softmax_decay is None and self.probe != "logistic"
        most_epochs = max(self.visits // 500, fewest_epochs)
        recipe = replace(
            self.with_length(scene_count, self.visits, fewest_epochs, most_epochs),
            probe="ridge" if is_ridge else "logistic",
            features=self.features or ("all" if is_ridge else "last"),
        )
        if not self.is_probe:
            return recipe
        # In float32, a probe shares its features with the trained model's evaluation.
        precision = "float32" if self.precision == "auto" else self.precision
        return replace(recipe, epochs=AUTO, precision=precision)


@dataclass(frozen=True, kw_only=True)
class GeneralRecipe(TransferRecipe):
    """For a builder of the user's own.

    Attributes:
        normalisation: What the network takes: each band with mean 0 and deviation 1, values in a range, or
            the values as they are "stored". By default that is read from the network, else "z_score".
        patch_ratio: Train on random patches with these shares of a scene's side. The builder then gets an
            `input_shape` with no height and width.
    """

    ARCHITECTURE_FIELDS = ("size", "normalisation")
    FINE_TUNING_FIELDS = (*TransferRecipe.FINE_TUNING_FIELDS, "patch_ratio")

    method: Literal["probe", "finetune"] = "finetune"
    views: Views = 1
    probe: Auto[Literal["logistic", "ridge"]] = "ridge"
    normalisation: Auto[Literal["z_score", "0_to_1", "-1_to_1", "0_to_255", "stored"]] = AUTO
    patch_ratio: PatchRatios | None = None

    def unused(self) -> dict[str, str]:
        patches = {"cached_views": "`patch_ratio` draws new patches in each epoch"}
        return (patches if self.patch_ratio else {}) | super().unused()

    def resolved(self, imagery: Imagery, scene_count: int) -> Self:
        recipe = replace(self, size=self.size or min(max(imagery.tile_size), 128))
        return recipe.with_method_resolved(scene_count, fewest_epochs=10)


GENERAL_RECIPES: dict[str, Recipe] = {"fast": GeneralRecipe(), "best": GeneralRecipe(visits=150_000, views=4)}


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
        f"`class_weights` must have the classes' names or indexes, and a weight above 0; got {setting}. "
        f"The classes are {first_few(names, 20)}."
    )
