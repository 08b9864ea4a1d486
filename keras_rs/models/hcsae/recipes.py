"""HCSAE's recipes."""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Literal, Self

import numpy as np

from keras_rs.errors import KerasRSError
from keras_rs.raster.imagery import Imagery
from keras_rs.training.recipes import Recipe
from keras_rs.training.settings import AUTO, Auto, Count, NonNegative, Positive, Share, Views, Within

PerLevel = tuple[Count, ...]
# The covariance features of all training scenes: 1 GB, of which the classifier's fit makes copies.
_MOST_FEATURE_VALUES = 2**28
# With more scenes, views and zooms gain little and take long.
_MANY_SCENES = 10_000
_ZOOMS = (1.0, 0.7, 1.4)


@dataclass(frozen=True, kw_only=True)
class HCSAERecipe(Recipe):
    """HCSAE's settings. The defaults are its paper's. Most tuples have a value per level; the last repeats.

    Attributes:
        levels: How many auto-encoders are stacked.
        size: The side to which scenes are resized.
        largest_size: Unless `size` is given, it is the scenes' own, from 32 px up to this.
        units: An auto-encoder's hidden units, which become its level's filters.
        patch_sizes: The filters' side.
        strides: The convolution's step.
        grids: The side of the pooled maps.
        patches: How many patches an auto-encoder learns from.
        patches_per_scene: Take so many from each scene instead.
        iterations: Of L-BFGS, for an auto-encoder.
        sparsity: The mean activation that a unit should have.
        sparsity_weight: The weight of that aim in the cost.
        weight_decay: The weight of half the auto-encoder's squared weights.
        zca_epsilon: Is added to each eigenvalue in whitening, so that weak directions are not blown up.
        input_dropout: The rate on an auto-encoder's inputs.
        hidden_dropout: The rate on its hidden units.
        contrast: Divide each patch by its deviation.
        pooling: The pool after each level. A mean is followed by a square root.
        features: The classifier sees the "last" level's maps, the means of "all" levels' maps, or those
            means and the "covariance" of each level's channels.
        group_sizes: The covariance is taken within groups of so many channels. They are halved until the
            training scenes' features fit in memory.
        views: How many turned or mirrored copies of a scene are averaged.
        zooms: The features are averaged over copies of a scene at these multiples of `size`. By default
            there are three, except for features="last" and for more than 10,000 scenes.
        probe: The classifier is fitted by "logistic" or by "ridge" regression.
        softmax_decay: Fit a logistic regression with this weight decay. None cross-validates.
        softmax_iterations: Of L-BFGS, for a logistic regression.
    """

    ARCHITECTURE_FIELDS = ("levels", "units", "patch_sizes", "contrast", "pooling")

    precision: Literal["auto", "float32"] = "auto"
    levels: Annotated[int, Within(1, 3)] = 2
    size: Auto[Count] = 256
    largest_size: Count = 128
    units: PerLevel = (1200, 2400)
    patch_sizes: PerLevel = (10, 3, 2)
    strides: Auto[PerLevel] = (1,)
    grids: Auto[PerLevel] = (4, 2, 1)
    patches: PerLevel = (40_000, 12_000)
    patches_per_scene: PerLevel | None = (1000, 4)
    iterations: PerLevel = (400,)
    sparsity: tuple[Annotated[float, Within(0, 1, "()")], ...] = (0.5, 0.7)
    sparsity_weight: NonNegative = 5.0
    weight_decay: NonNegative = 3e-3
    zca_epsilon: tuple[Positive, ...] = (0.1,)
    input_dropout: Share = 0.2
    hidden_dropout: Share = 0.5
    contrast: bool = False
    pooling: Literal["mean", "max"] = "max"
    features: Literal["all", "last", "covariance"] = "last"
    group_sizes: PerLevel = (192, 128)
    views: Auto[Views] = 1
    zooms: Auto[tuple[Annotated[float, Within(0.25, 4)], ...]] = (1.0,)
    probe: Literal["logistic", "ridge"] = "logistic"
    softmax_decay: Positive | None = 1e-4
    softmax_iterations: Count = 300

    def unused(self) -> dict[str, str]:
        unused = super().unused()
        if self.size:
            unused["largest_size"] = "`size` is given"
        if self.patches_per_scene:
            unused["patches"] = "it needs `patches_per_scene=none`"
        if self.features != "covariance":
            unused["group_sizes"] = "it needs `features=covariance`"
        return unused

    def resolved(self, imagery: Imagery, scene_count: int) -> Self:
        size = self.size or min(max(round(math.sqrt(math.prod(imagery.tile_size))), 32), self.largest_size)
        strides = self.strides or (2 if size > 48 else 1, 1)
        positions = (size - self.patch_sizes[0]) // strides[0] + 1
        grids = self.grids or self._default_grids(positions // 4)
        is_large = scene_count > _MANY_SCENES
        views = self.views or (1 if is_large else 2 if self.features == "covariance" else 4)
        zooms = self.zooms or ((1.0,) if is_large or self.features == "last" else _ZOOMS)
        # A line search needs every digit.
        recipe = replace(
            self, size=size, strides=strides, grids=grids, views=views, zooms=zooms, precision="float32"
        )
        recipe = recipe.with_a_value_per_level()
        sides = (size, *recipe.grids)
        for level, (patch, side) in enumerate(zip(recipe.patch_sizes, sides, strict=False), 1):
            if patch > side:
                raise KerasRSError(
                    f"Level {level}'s patch of {patch} px is larger than its input of {side} px. "
                    "Lower patch_sizes, or raise size or grids."
                )
        return recipe._within_memory(scene_count) if self.features == "covariance" else recipe

    def with_a_value_per_level(self) -> Self:
        """This recipe with its tuples cut or repeated to `levels` values."""
        tuples = {name: x for name, x in vars(self).items() if isinstance(x, tuple) and name != "zooms"}
        return self.updated({name: (x + x[-1:] * 2)[: self.levels] for name, x in tuples.items()})

    def _default_grids(self, quarter: int) -> PerLevel:
        first = max(quarter, 4)
        if self.features != "covariance":
            return first, max(first // 2, 2) if self.levels > 2 else 1, 1
        # A covariance needs many positions, so the later levels keep all of theirs.
        _, second, third = (self.patch_sizes + self.patch_sizes[-1:] * 2)[:3]
        return first, max(first - second + 1, 1), max(first - second - third + 2, 1)

    def _within_memory(self, scene_count: int) -> Self:
        sizes = self.group_sizes
        while max(sizes) > 1 and scene_count * np.dot(self.units, sizes) / 2 > _MOST_FEATURE_VALUES:
            sizes = tuple(max(size // 2, 1) for size in sizes)
        return replace(self, group_sizes=sizes)


_FAST = HCSAERecipe(
    size=AUTO,
    units=(192, 768),
    patch_sizes=(6, 2),
    strides=AUTO,
    grids=AUTO,
    patches_per_scene=None,
    iterations=(80, 30),
    sparsity=(0.035, 0.015),
    zca_epsilon=(0.1, 6.0),
    input_dropout=0.0,
    hidden_dropout=0.0,
    contrast=True,
    pooling="mean",
    features="covariance",
    views=AUTO,
    zooms=AUTO,
    probe="ridge",
    softmax_decay=None,
)
RECIPES = {"fast": _FAST, "best": replace(_FAST, views=4), "paper": HCSAERecipe()}
PUBLISHED = {"siri_whu": {"size": 200, "units": (900, 2000), "sparsity": (0.7, 0.8)}}
