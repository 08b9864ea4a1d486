"""LPCNN's recipes."""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Literal, Self

from keras_rs.data.raster.imagery import Imagery
from keras_rs.errors import KerasRSError
from keras_rs.training.recipes import GradientDescentRecipe, PatchRatios
from keras_rs.training.settings import AUTO, Auto, Count, Positive, Share, Within

_WORKING_SIDE, _PATCH_SIDE = 128, 80
SMALLEST_SIDE = 32


@dataclass(frozen=True, kw_only=True)
class LPCNNRecipe(GradientDescentRecipe):
    """The defaults are the recipe `fast`."""

    ARCHITECTURE_FIELDS = ("variant", "depth", "width", "padding", "batch_norm")

    variant: Literal["rdsg", "rdsf", "rdf", "rf3", "rf2", "rf1", "tf"] = "rdsg"
    depth: Auto[Annotated[int, Within(3, 6)]] = AUTO
    width: Positive = 0.5
    padding: Literal["valid", "same"] = "valid"
    batch_norm: bool = True
    pool_grid: Count = 2
    dropout: Share = 0.2
    downscale: Auto[Count] = AUTO
    patch_ratio: Auto[PatchRatios] = AUTO
    patches_per_scene: Count = 1

    def resolved(self, imagery: Imagery, scene_count: int) -> Self:
        height, width = working_size(imagery)
        downscale = self.downscale or max(
            1, min(round(math.sqrt(height * width) / _WORKING_SIDE), min(height, width) // SMALLEST_SIDE)
        )
        side = min(height, width) // downscale
        ratios = self.patch_ratio or (round(min(max(_PATCH_SIDE / max(side, 1), 0.625), 0.875), 3),)
        patch = math.ceil(side * min(ratios))
        deepest = 4 if self.variant in ("rdsg", "rdsf") else 3
        depth = self.depth or (deepest if self._map_side(patch, deepest) >= 2 else 3)
        if self._map_side(patch, depth) < 1:
            raise KerasRSError(
                f"Patches of {patch} px are too small for depth {depth}. Lower depth or downscale."
            )
        # Small patches are cheap, so they get more visits.
        visits = 150_000 * min(max(_PATCH_SIDE / patch, 0.8), 1.5) ** 2 / self.patches_per_scene
        recipe = replace(self, downscale=downscale, patch_ratio=ratios, depth=depth)
        return recipe.with_length(scene_count, visits, fewest=10, most=150)

    def _map_side(self, side: int, depth: int) -> int:
        lost = 2 if self.padding == "valid" else 0
        for _ in range(depth - 1):
            side = (side - lost) // 2
        return side - lost


def working_size(imagery: Imagery) -> tuple[int, int]:
    """The size before the downscale: the scenes' own, unless they are too small for three convolutions."""
    height, width = imagery.tile_size
    zoom = math.ceil(SMALLEST_SIDE / min(height, width))
    return height * zoom, width * zoom


RECIPES = {
    "fast": LPCNNRecipe(),
    "paper": LPCNNRecipe(
        depth=3,
        width=1.0,
        padding="same",
        batch_norm=False,
        dropout=0.5,
        downscale=1,
        patch_ratio=(0.9,),
        patches_per_scene=100,
        epochs=20,
        batch_size=32,
        optimizer="sgd",
        learning_rate=1e-3,
        weight_decay=0.0,
        schedule="constant",
        label_smoothing=0.0,
        flips=False,
        jitter=0.0,
    ),
}
