"""Lays tiles, map cells and windows over a raster, in pixel space."""

import functools
import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, Self

import numpy as np

from keras_rs.errors import KerasRSError, note
from keras_rs.inference.trained import TrainedModel
from keras_rs.maps.source import CACHE_BYTES
from keras_rs.raster.reader import Raster

if TYPE_CHECKING:
    from keras_rs.maps.sharing import Sharing

ShareCompute = bool | Literal["approximate"]
WINDOW_SIDE = 2048
# The probabilities of one row of windows, which wait until the row is whole.
_ROW_VALUES = 2**24
# The distance between the tiles of a model that classifies each cell, as a share of their side.
_CELL_SPACING = 0.875
# Pixels whose sides differ by less than this factor count as equal.
_SAME_SIZE = 1.1


@dataclass(frozen=True)
class Axis:
    """One direction of a raster, in cells of `stride` pixels.

    A tile starts at every `spacing`-th cell that has room for one, and one more ends at the edge.
    """

    size: int
    tile: int
    stride: int
    spacing: int = 1

    @property
    def cells(self) -> int:
        """The number of cells. The last may overhang."""
        return math.ceil(self.size / self.stride)

    @functools.cached_property
    def origins(self) -> np.ndarray:
        """Each tile's first pixel."""
        last = max(self.size - self.tile, 0)
        return np.append(np.arange(0, last, self.spacing * self.stride), last)

    def tiles_over(self, cells: np.ndarray) -> range:
        """The tiles that cover any cell from the first of these to the last."""
        first_end = min((cells.min() + 1) * self.stride, self.size)
        start = np.searchsorted(self.origins + self.tile, first_end)
        return range(start, np.searchsorted(self.origins, cells.max() * self.stride, "right"))

    def pixels(self, tiles: range) -> range:
        """The pixels under these tiles."""
        return range(self.origins[tiles.start], min(self.origins[tiles.stop - 1] + self.tile, self.size))

    def covered(self, tiles: range) -> range:
        """The cells that lie wholly under these tiles, as far as they lie in the raster."""
        pixels = self.pixels(tiles)
        stop = self.cells if pixels.stop == self.size else pixels.stop // self.stride
        return range(math.ceil(pixels.start / self.stride), stop)

    def coverage(self, tiles: range) -> np.ndarray:
        """Which of the `covered` cells (rows) lie under each tile (columns), as 0 or 1."""
        starts = np.array(self.covered(tiles), int)[:, None] * self.stride
        origins = self.origins[tiles]
        ends = np.minimum(starts + self.stride, self.size)
        return ((origins <= starts) & (ends <= origins + self.tile)).astype(np.float32)

    def weights(self, tiles: range, parts: int) -> np.ndarray:
        """The weight of each of a tile's `parts` equal parts (columns) in the `covered` cells (rows).

        A part counts by its overlap with the cell, and less near its tile's edge, so that tiles blend.
        """
        if parts == 1:
            return self.coverage(tiles)
        length, cells = self.tile / parts, np.array(self.covered(tiles), int)[:, None, None] * self.stride
        starts, centres = np.arange(parts) * length, (np.arange(parts) + 0.5) * length
        firsts = self.origins[tiles][:, None] + starts
        ends = np.minimum(cells + self.stride, self.size)
        overlaps = (np.minimum(firsts + length, ends) - np.maximum(firsts, cells)).clip(0)
        taper = np.minimum(centres, self.tile - centres).clip(max=self.tile / 8)
        weights = self.coverage(tiles)[..., None] * overlaps * taper
        return weights.reshape(len(cells), len(tiles) * parts).astype(np.float32)

    def runs(self, pixels: int, most: int) -> list[range]:
        """The tiles in runs of about equal length: at most `most` tiles, and if possible `pixels` pixels."""
        count = len(self.origins)
        longest = min(max((pixels - self.tile) // (self.spacing * self.stride) + 1, 1), most)
        length = math.ceil(count / math.ceil(count / longest))
        return [range(start, min(start + length, count)) for start in range(0, count, length)]

    def cell_sizes(self) -> np.ndarray:
        """The pixels of the raster in each cell."""
        return np.minimum(self.size - np.arange(self.cells) * self.stride, self.stride)


@dataclass(frozen=True)
class Layout:
    """A map's two axes, and how its tiles share work, if they do."""

    down: Axis
    across: Axis
    sharing: "Sharing | None" = None

    @classmethod
    def of(
        cls,
        trained: TrainedModel,
        shape: tuple[int, int],
        tile: int | None = None,
        stride: int | None = None,
        resolution: float | None = None,
    ) -> Self:
        """The layout for a raster. At its `resolution`, a default tile covers a training scene's ground."""
        imagery = trained.metadata.imagery
        tiles = (int(tile), int(tile)) if tile else imagery.tile_size
        zoom = imagery.ground_resolution / resolution if imagery.ground_resolution and resolution else 1
        if not tile and not 1 / _SAME_SIZE < zoom < _SAME_SIZE:
            tiles = max(round(tiles[0] * zoom), 1), max(round(tiles[1] * zoom), 1)
            note(
                f"The pixels measure {resolution:.3g} m, for {imagery.ground_resolution:.3g} m in training. "
                f"Tiles of {max(tiles)} px cover the same ground."
            )
        if stride and stride > min(tiles):
            raise KerasRSError(
                f"A `stride` of {stride} px would skip pixels between tiles of {min(tiles)} px."
            )
        cell_size = trained.metadata.cell_size
        axes = []
        for size, side, trained_side in zip(shape, tiles, imagery.tile_size, strict=True):
            if cell_size:
                step = int(stride or max(cell_size * side // trained_side, 1))
                axes.append(Axis(size, side, step, spacing=max(int(_CELL_SPACING * side / step), 1)))
            else:
                axes.append(Axis(size, side, int(stride or side)))
        return cls(axes[0], axes[1])

    @property
    def tile(self) -> tuple[int, int]:
        """The height and width of a tile, in pixels."""
        return self.down.tile, self.across.tile

    @property
    def strides(self) -> tuple[int, int]:
        """The height and width of a cell, in pixels."""
        return self.down.stride, self.across.stride

    def nearest_corners(self, positions: np.ndarray) -> np.ndarray:
        """For each row and column, the corner of the tile whose centre is nearest."""
        corners = []
        for axis, pixels in zip((self.down, self.across), positions.T, strict=True):
            borders = (axis.origins[1:] + axis.origins[:-1] + axis.tile) / 2
            corners.append(axis.origins[np.searchsorted(borders, pixels + 0.5)])
        return np.column_stack(corners)

    def by_pixel(self) -> Self:
        """This layout with cells of one pixel, as a refined map has."""
        return replace(self, down=replace(self.down, stride=1), across=replace(self.across, stride=1))

    def shared(self, trained: TrainedModel, share_compute: ShareCompute) -> Self:
        """This layout, with the best way to share work that `share_compute` allows."""
        overlap = all(axis.stride < axis.tile <= axis.size for axis in (self.down, self.across))
        if not share_compute or not overlap or trained.metadata.cell_size:
            return self
        if trained.is_export:
            if share_compute == "approximate":
                note("An export cannot share work between tiles. Map with the .keras model for that.")
            return self
        from keras_rs.maps.sharing import choose_sharing

        sharing = choose_sharing(trained, self.tile, self.strides, share_compute == "approximate")
        return replace(self, sharing=sharing)

    def runs(self, image: Raster, trained: TrainedModel) -> tuple[list[range], list[range]]:
        """The rows and columns of windows. Their size, and so the memory, does not grow with the raster."""
        bands = max(image.band_count, trained.metadata.imagery.band_count)
        side = int(WINDOW_SIDE * min(math.sqrt(4 / bands), 1))
        if self.sharing is not None:
            side = min(side, trained.part(self.sharing).window_side)
        height = min(side, self.down.stride * _ROW_VALUES // (self.across.cells * len(trained.class_names)))
        if image.is_striped:  # Strips must stay in the cache while windows cross them.
            row_bytes = self.across.size * image.band_count * image.dtype.itemsize
            height = min(height, int(0.8 * CACHE_BYTES) // row_bytes)
        most = 64 if self.sharing or trained.metadata.cell_size else 16
        return self.down.runs(height, most), self.across.runs(side, most)
