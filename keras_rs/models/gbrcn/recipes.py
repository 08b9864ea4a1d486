"""GBRCN's recipes."""

import math
from dataclasses import dataclass, replace
from typing import Literal, Self

from keras_rs.data.raster.imagery import Imagery
from keras_rs.training.recipes import GradientDescentRecipe, PatchRatios
from keras_rs.training.settings import AUTO, Auto, Count, NonNegative, Positive, Share, Views


@dataclass(frozen=True, kw_only=True)
class GBRCNRecipe(GradientDescentRecipe):
    """The defaults are the recipe `fast`. `epochs` counts per learner."""

    ARCHITECTURE_FIELDS = ("learner", "width", "padding", "batch_norm")

    combine: Literal["gbrcn", "gbcn", "average"] = "gbrcn"
    learners: Count = 8
    learner: Literal["a", "b", "c", "d"] = "d"
    width: Positive = 0.5
    bank_sizes: tuple[Count, ...] | None = None
    padding: Literal["valid", "same"] = "valid"
    batch_norm: bool = True
    pooling: Literal["mean", "max"] = "mean"
    pool_grid: Count = 1
    size: Auto[Count] = AUTO
    patch_ratio: PatchRatios | None = (0.67,)
    views: Views = 4
    shrinkage: Auto[Positive] = AUTO
    scale_residuals: bool = True
    multiplier_penalty: Positive = 3e-3
    label_smoothing: Share = 0.0
    weight_decay: NonNegative = 0.05

    def resolved(self, imagery: Imagery, scene_count: int) -> Self:
        size = self.size or min(max(round(math.sqrt(math.prod(imagery.tile_size))), 48), 84)
        recipe = replace(self, size=size, shrinkage=self.shrinkage or 1 / (self.learners + 1))
        return recipe.with_length(scene_count, visits=28_000, fewest=2, most=30)


RECIPES = {
    "fast": GBRCNRecipe(),
    "paper": GBRCNRecipe(
        learners=12,
        learner="c",
        width=1.0,
        padding="same",
        batch_norm=False,
        pooling="max",
        pool_grid=4,
        size=128,
        patch_ratio=None,
        views=1,
        scale_residuals=False,
        epochs=500,
        batch_size=64,
        optimizer="sgd",
        learning_rate=0.01,
        weight_decay=5e-4,
        schedule="constant",
        flips=False,
        jitter=0.0,
    ),
}
