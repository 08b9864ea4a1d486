"""LPCNN's recipes."""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Literal, Self

from keras_rs.errors import KerasRSError
from keras_rs.raster.imagery import Imagery
from keras_rs.training.recipes import GradientDescentRecipe, PatchRatios
from keras_rs.training.settings import AUTO, Auto, Count, Positive, Share, Views, Within

_WORKING_SIDE = 128
_PATCH_SIDE = 80
SMALLEST_SIDE = 32


@dataclass(frozen=True, kw_only=True)
class LPCNNRecipe(GradientDescentRecipe):
    """LPCNN's settings. The defaults are its paper's.

    Attributes:
        variant: "rdsg" is LPCNN; the others are the networks of its paper's ablation.
        layout: The data set whose published kernels and pools the variant has.
        depth: The number of convolutions. By default as many as a patch leaves room for, up to five.
        filters: Each convolution's filters, in place of the paper's. The last number repeats.
        pools: At most so many of the first convolutions are followed by a 2 x 2 max pool.
        width: A factor on every layer's filters.
        padding: Of the convolutions.
        batch_norm: Normalise before each activation.
        pool_grid: The side of the adaptive pool's output. With None, a training patch is pooled to one cell,
            and a whole scene to as many cells of at least that size as fit.
        dense_grid: Pool the maps to a grid of this side before a dense head.
        dropout: The rate after the last pool.
        downscale: Scenes are shrunk by this whole factor.
        patch_ratio: A training patch's side as a share of the scene's. Of several, each batch draws one.
        patches_per_scene: The patches that each scene gives in an epoch.
        visits: Unless `epochs` is given, training sees about so many patches of 80 px, or more smaller ones.
        views: How many turned or mirrored copies of a square scene are averaged.
    """

    ARCHITECTURE_FIELDS = ("variant", "layout", "depth", "filters", "pools", "width", "padding", "batch_norm")

    variant: Literal["rdsg", "rdsf", "rdf", "rf3", "rf2", "rf1", "tf"] = "rdsg"
    layout: Literal["uc_merced", "siri_whu", "ikonos"] = "uc_merced"
    depth: Auto[Annotated[int, Within(3, 6)]] = 3
    filters: tuple[Count, ...] | None = None
    pools: Count | None = None
    width: Positive = 1.0
    padding: Literal["valid", "same"] = "same"
    batch_norm: bool = False
    pool_grid: Count | None = 2
    dense_grid: Count | None = 1
    dropout: Share = 0.5
    downscale: Auto[Count] = 1
    patch_ratio: Auto[PatchRatios] = (0.9,)
    patches_per_scene: Count = 100
    visits: Count = 150_000
    views: Views = 1

    def unused(self) -> dict[str, str]:
        lacking = ["pools", "pool_grid"]
        if self.variant in ("tf", "rf1", "rf2", "rf3"):
            lacking.append("dropout")
        elif self.variant == "rdsf":
            lacking = ["layout"]
        elif self.variant == "rdsg":
            lacking = ["layout", "dense_grid"]
        return super().unused() | dict.fromkeys(lacking, f"the variant {self.variant} has no such part")

    def resolved(self, imagery: Imagery, scene_count: int) -> Self:
        height, width = working_size(imagery)
        nearest = round(math.sqrt(height * width) / _WORKING_SIDE)
        downscale = self.downscale or max(min(nearest, min(height, width) // SMALLEST_SIDE), 1)
        side = min(height, width) // downscale
        ratios = self.patch_ratio or (round(min(max(_PATCH_SIDE / max(side, 1), 0.625), 0.875), 3),)
        patch = math.ceil(side * min(ratios))
        deeper = (4, 5) if self.variant in ("rdsg", "rdsf") else ()
        depth = self.depth or max((count for count in deeper if self._map_side(patch, count) >= 2), default=3)
        if self._map_side(patch, depth) < 1:
            raise KerasRSError(
                f"Patches of {patch} px are too small for depth {depth}. Lower depth or downscale."
            )
        # Small patches are cheap, so they get more visits.
        visits = self.visits * min(max(_PATCH_SIDE / patch, 0.8), 1.5) ** 2 / self.patches_per_scene
        views = self.views if height == width else 1
        recipe = replace(self, downscale=downscale, patch_ratio=ratios, depth=depth, views=views)
        return recipe.with_length(scene_count, visits, fewest=10, most=max(self.visits // 1000, 10))

    def pool_grids(self, side: int) -> tuple[int, int]:
        """The adaptive pool's grid on training patches, and on whole scenes of this side."""
        if self.pool_grid or self.variant != "rdsg":  # A dense head takes one grid only.
            return self.pool_grid or 1, self.pool_grid or 1
        # A maximum grows with its area, so over a whole scene it would be larger than any in training.
        patch = math.ceil(side * max(self.patch_ratio))
        return 1, self._map_side(side, self.depth) // self._map_side(patch, self.depth)

    def _map_side(self, side: int, depth: int) -> int:
        lost = 2 if self.padding == "valid" else 0
        for pool in plain_pools(depth, self.pools):
            side = (side - lost) // pool
        return side


def plain_pools(depth: int, most: int | None) -> list[int]:
    """The side of the pool after each convolution, where 1 is none."""
    count = min(most or depth, depth - 1)
    return [2] * count + [1] * (depth - count)


def working_size(imagery: Imagery) -> tuple[int, int]:
    """The size before the downscale: the scenes' own, unless they are too small for three convolutions."""
    height, width = imagery.tile_size
    zoom = math.ceil(SMALLEST_SIDE / min(height, width))
    return height * zoom, width * zoom


_PAPER = LPCNNRecipe(
    epochs=20,
    batch_size=32,
    optimizer="sgd",
    learning_rate=1e-3,
    weight_decay=0.0,
    schedule="constant",
    label_smoothing=0.0,
    flips=False,
    jitter=0.0,
)
_FAST = LPCNNRecipe(
    depth=AUTO,
    filters=(48, 96, 192, 384),
    pools=3,
    width=0.5,
    padding="valid",
    batch_norm=True,
    pool_grid=None,
    dense_grid=None,
    dropout=0.1,
    downscale=AUTO,
    patch_ratio=AUTO,
    patches_per_scene=1,
    visits=120_000,
    optimizer="muon",
    learning_rate=0.016,
    weight_decay=0.1,
    jitter=0.3,
)
_BEST = replace(
    _FAST,
    depth=5,
    filters=None,
    pools=None,
    padding="same",
    pool_grid=2,
    dropout=0.2,
    visits=200_000,
    views=8,
    learning_rate=8e-3,
    jitter=0.2,
)
RECIPES = {"fast": _FAST, "best": _BEST, "paper": _PAPER}
PUBLISHED = {"siri_whu": {"layout": "siri_whu", "patch_ratio": (0.8,)}}
