"""HCSAE's recipes."""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Literal, Self

from keras_rs.data.raster.imagery import Imagery
from keras_rs.errors import KerasRSError
from keras_rs.training.recipes import Recipe
from keras_rs.training.settings import AUTO, Auto, Count, NonNegative, Positive, Share, Views, Within

PerLevel = tuple[Count, ...]


@dataclass(frozen=True, kw_only=True)
class HCSAERecipe(Recipe):
    """The defaults are the recipe `fast`. A tuple has a value per level; its last one repeats."""

    ARCHITECTURE_FIELDS = ("levels", "units", "patch_sizes", "contrast", "pooling")

    precision: Literal["auto", "float32"] = "auto"
    levels: Annotated[int, Within(1, 3)] = 2
    size: Auto[Count] = AUTO
    units: PerLevel = (192, 2400)
    patch_sizes: PerLevel = (6, 2)
    strides: Auto[PerLevel] = AUTO
    grids: Auto[PerLevel] = AUTO
    patches: PerLevel = (40_000, 12_000)
    patches_per_scene: PerLevel | None = None
    iterations: PerLevel = (80, 30)
    sparsity: tuple[Annotated[float, Within(0, 1, "()")], ...] = (0.035, 0.015)
    sparsity_weight: NonNegative = 5.0
    weight_decay: NonNegative = 3e-3
    zca_epsilon: tuple[Positive, ...] = (0.1, 6.0)
    input_dropout: Share = 0.0
    hidden_dropout: Share = 0.0
    contrast: bool = True
    pooling: Literal["mean", "max"] = "mean"
    features: Literal["all", "last"] = "all"
    views: Auto[Views] = AUTO
    softmax_decay: Positive | None = None
    softmax_iterations: Count = 300

    def resolved(self, imagery: Imagery, scene_count: int) -> Self:
        size = self.size or min(max(round(math.sqrt(math.prod(imagery.tile_size))), 32), 128)
        strides = self.strides or (2 if size > 48 else 1, 1)
        first = max(((size - self.patch_sizes[0]) // strides[0] + 1) // 4, 4)
        grids = self.grids or (first, max(first // 2, 2) if self.levels > 2 else 1, 1)
        views = self.views or (4 if scene_count <= 10_000 else 1)
        # A line search needs every digit.
        recipe = replace(self, size=size, strides=strides, grids=grids, views=views, precision="float32")
        per_level = {name: values for name, values in vars(recipe).items() if isinstance(values, tuple)}
        recipe = recipe.updated({name: (v + v[-1:] * 2)[: self.levels] for name, v in per_level.items()})
        for level, (patch, side) in enumerate(
            zip(recipe.patch_sizes, (size, *recipe.grids), strict=False), 1
        ):
            if patch > side:
                raise KerasRSError(
                    f"Level {level}'s patch of {patch} px is larger than its input of {side} px. "
                    "Lower patch_sizes, or raise size or grids."
                )
        return recipe


RECIPES = {
    "fast": HCSAERecipe(),
    "paper": HCSAERecipe(
        size=256,
        units=(1200, 2400),
        patch_sizes=(10, 3, 2),
        strides=(1,),
        grids=(4, 2, 1),
        patches_per_scene=(1000, 4),
        iterations=(400,),
        sparsity=(0.5, 0.7),
        zca_epsilon=(0.1,),
        input_dropout=0.2,
        hidden_dropout=0.5,
        contrast=False,
        pooling="max",
        features="last",
        views=1,
        softmax_decay=1e-4,
    ),
}
PUBLISHED = {"siri_whu": {"size": 200, "units": (900, 2000), "sparsity": (0.7, 0.8)}}
