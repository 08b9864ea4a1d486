"""Lays tiles and map cells over a raster, in pixel space."""

import functools
import math
from dataclasses import dataclass

import numpy as np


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
        cells = self.covered(tiles)
        matrix = np.zeros((len(cells), len(tiles)), np.float32)
        for column, tile in enumerate(tiles):
            under = self.covered(range(tile, tile + 1))
            matrix[under.start - cells.start : under.stop - cells.start, column] = 1
        return matrix

    def weights(self, tiles: range, parts: int) -> np.ndarray:
        """The say in each `covered` cell (rows) of each of the `parts` equal parts of each tile (columns).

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
