"""Chooses a map's tiles, cells and windows, and whether tiles share their work."""

import itertools
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal, Self

from keras_rs.data.raster.bands import BandChoice, ReadOptions
from keras_rs.data.raster.reader import Raster
from keras_rs.errors import KerasRSError, warn
from keras_rs.inference.predictor import Predictor
from keras_rs.mapping.source import CACHE_BYTES
from keras_rs.mapping.tiling import Axis
from keras_rs.mapping.windows import WindowTask

if TYPE_CHECKING:
    from keras_rs.mapping.sharing import Sharing

ShareCompute = bool | Literal["approximate"]
WINDOW_SIDE = 2048
# The probabilities of one row of windows, which wait until the row is whole.
_ROW_VALUES = 2**24
# The distance between the tiles of a model that classifies each cell, as a share of their side.
_CELL_SPACING = 0.875


@dataclass(frozen=True)
class Layout:
    """A map's two axes, and how its tiles are classified.

    Attributes:
        by_cell: The model gives a grid of answers for each tile, and not one answer.
        sharing: How the tiles share work, if they do.
    """

    down: Axis
    across: Axis
    by_cell: bool = False
    sharing: "Sharing | None" = None

    @classmethod
    def of(cls, predictor: Predictor, shape: tuple[int, int], tile: int | None, stride: int | None) -> Self:
        """The layout for a raster of this shape. It needs no TensorFlow."""
        tiles = (int(tile), int(tile)) if tile else predictor.metadata.imagery.tile_size
        if stride and stride > min(tiles):
            raise KerasRSError(
                f"A stride of {stride} px would skip pixels between tiles of {min(tiles)} px. Lower it."
            )
        own_stride = None if predictor.is_export else predictor.metadata.recipe.get("stride")
        axes = []
        for size, side in zip(shape, tiles, strict=True):
            step = int(stride or min(own_stride or side, side))
            axes.append(Axis(size, side, step, max(int(_CELL_SPACING * side / step), 1) if own_stride else 1))
        return cls(axes[0], axes[1], by_cell=bool(own_stride))

    @property
    def strides(self) -> tuple[int, int]:
        """The height and width of a cell, in pixels."""
        return self.down.stride, self.across.stride

    def shared(self, predictor: Predictor, share_compute: ShareCompute) -> Self:
        """This layout, with the best way to share work that `share_compute` allows."""
        axes = [self.down, self.across]
        if (
            not share_compute
            or self.by_cell
            or not all(axis.stride < axis.tile <= axis.size for axis in axes)
        ):
            return self
        if predictor.is_export:
            if share_compute == "approximate":
                warn("An export cannot share work between tiles. Map with the .keras model for that.")
            return self
        from keras_rs.mapping.sharing import choose_sharing

        tile, approximate = (self.down.tile, self.across.tile), share_compute == "approximate"
        return replace(self, sharing=choose_sharing(predictor, tile, self.strides, approximate))

    def runs(self, image: Raster, predictor: Predictor) -> tuple[list[range], list[range]]:
        """The rows and columns of windows. Their size, and so the memory, does not grow with the raster."""
        bands = max(image.band_count, predictor.metadata.imagery.band_count)
        side = int(WINDOW_SIDE * min(math.sqrt(4 / bands), 1))
        if self.sharing is not None:
            side = min(side, predictor.part(self.sharing).window_side)
        height = min(side, self.down.stride * _ROW_VALUES // (self.across.cells * len(predictor.class_names)))
        if image.is_striped:  # Strips must stay in the cache while windows cross them.
            row_bytes = self.across.size * image.band_count * image.dtype.itemsize
            height = min(height, int(0.8 * CACHE_BYTES) // row_bytes)
        most = 64 if self.sharing or self.by_cell else 16
        return self.down.runs(height, most), self.across.runs(side, most)

    def tasks(
        self, path: Path, choice: BandChoice, options: ReadOptions, runs: tuple[list[range], list[range]]
    ) -> list[WindowTask]:
        """A task for each window, row by row."""
        return [
            WindowTask(
                path, choice, options, self.down, self.across, rows, columns, self.sharing, self.by_cell
            )
            for rows, columns in itertools.product(*runs)
        ]
