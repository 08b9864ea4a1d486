"""GBRCN's recipes."""

import math
from dataclasses import dataclass, replace
from typing import Literal, Self

from keras_rs.raster.imagery import Imagery
from keras_rs.training.recipes import GradientDescentRecipe, PatchRatios
from keras_rs.training.settings import AUTO, Auto, Count, Positive, Share, Views

FILTERS = {
    "a": (96, 128),
    "b": (96, 128, 128),
    "c": (128, 192, 192),
    "d": (128, 192, 192, 192),
    "e": (64, 128, 256, 384, 256),  # Not the paper's, but those of an LPCNN of depth 5.
}


@dataclass(frozen=True, kw_only=True)
class GBRCNRecipe(GradientDescentRecipe):
    """GBRCN's settings. The defaults are its paper's. `epochs` counts per learner.

    Attributes:
        combine: "gbrcn" boosts with a filter bank, "gbcn" boosts without, and "average" does not boost.
        learners: The number of networks, and so of rounds.
        learner: Their architecture: the paper's "a" to "d", or the deeper "e".
        filters: Each convolution's filters, in place of those of `learner`.
        pools: How many of the first convolutions are followed by a 2 x 2 max pool.
        width: A factor on every layer's filters.
        bank_sizes: The bank's filters for each convolution.
        padding: Of the convolutions.
        batch_norm: Batch normalisation, in place of local response normalisation.
        pooling: The kind of a learner's last pool.
        pool_grid: The side of that pool's output.
        size: The side to which scenes are resized.
        largest_size: Unless `size` is given, it is the scenes' own, from 48 px up to this.
        patch_ratio: A training patch's side as a share of the scene's. None trains on whole scenes.
        visits: Unless `epochs` is given, each learner sees about so many patches.
        views: How many turned or mirrored copies of a scene are averaged.
        shrinkage: The factor on the learners' sum; by default 1 / (learners + 1).
        scale_residuals: Bring each round's residuals to a deviation of 1.
        multiplier_penalty: The weight of half the multipliers' mean square.
    """

    ARCHITECTURE_FIELDS = ("learner", "filters", "pools", "width", "padding", "batch_norm")

    combine: Literal["gbrcn", "gbcn", "average"] = "gbrcn"
    learners: Count = 12
    learner: Literal["a", "b", "c", "d", "e"] = "c"
    filters: tuple[Count, ...] | None = None
    pools: Auto[Count] = 2
    width: Positive = 1.0
    bank_sizes: tuple[Count, ...] | None = None
    padding: Literal["valid", "same"] = "same"
    batch_norm: bool = False
    pooling: Literal["mean", "max"] = "max"
    pool_grid: Count = 4
    size: Auto[Count] = 128
    largest_size: Count = 84
    patch_ratio: PatchRatios | None = None
    visits: Count = 28_000
    views: Views = 1
    shrinkage: Auto[Positive] = AUTO
    scale_residuals: bool = False
    multiplier_penalty: Positive = 3e-3
    label_smoothing: Share = 0.0

    @property
    def takes_callbacks(self) -> bool:
        return False

    def unused(self) -> dict[str, str]:
        unused = super().unused()
        if self.size:
            unused["largest_size"] = "`size` is given"
        if self.filters:
            unused["learner"] = "it needs `filters=none`"
        if self.combine != "gbrcn":
            unused["bank_sizes"] = "only `combine=gbrcn` has a bank"
        if self.combine == "average":
            boosting = ("shrinkage", "scale_residuals", "multiplier_penalty")
            unused |= dict.fromkeys(boosting, "`combine=average` does not boost")
        return unused

    def resolved(self, imagery: Imagery, scene_count: int) -> Self:
        size = self.size or min(max(round(math.sqrt(math.prod(imagery.tile_size))), 48), self.largest_size)
        patch = int(size * min(self.patch_ratio or (1,)))
        pools = self.pools or (4 if self.padding == "same" else self._pools_that_fit(patch))
        recipe = replace(self, size=size, pools=pools, shrinkage=self.shrinkage or 1 / (self.learners + 1))
        return recipe.with_length(scene_count, self.visits, fewest=2, most=max(30 * self.visits // 28_000, 2))

    def _pools_that_fit(self, patch: int) -> int:
        """The most pools, up to three, with which unpadded convolutions leave a pixel of the patch."""
        depth = len(self.filters or FILTERS[self.learner])
        for pools in (3, 2):
            side = patch
            for number in range(1, depth + 1):
                side = (side - 2) // (2 if number <= min(pools, depth - 1) else 1)
            if side >= 1:
                return pools
        return 1


_PAPER = GBRCNRecipe(
    epochs=500,
    batch_size=64,
    optimizer="sgd",
    learning_rate=0.01,
    weight_decay=5e-4,
    schedule="constant",
    flips=False,
    jitter=0.0,
)
_FAST = GBRCNRecipe(
    learners=3,
    learner="e",
    pools=AUTO,
    width=0.5,
    batch_norm=True,
    pooling="mean",
    pool_grid=1,
    size=AUTO,
    largest_size=128,
    patch_ratio=(0.625,),
    visits=42_000,
    views=4,
    scale_residuals=True,
    optimizer="muon",
    learning_rate=8e-3,
    weight_decay=0.1,
)
_BEST = replace(
    _FAST, learners=4, learner="d", filters=(32, 64, 128, 192, 128), pools=4, width=1.0, visits=45_000
)
RECIPES = {"fast": _FAST, "best": _BEST, "paper": _PAPER}
