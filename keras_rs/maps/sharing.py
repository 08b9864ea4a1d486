"""Lets overlapping tiles share the work of a network's trunk.

The trunk runs on a few pieces of a window. Each tile then takes its cells from the pieces' feature maps,
and the head turns them into the tile's answer.
"""

import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from keras_rs.inference.trained import TrainedModel, check_finite
from keras_rs.raster.missing import from_valid_pixels
from keras_rs.raster.resampling import averaged_down
from keras_rs.scenes.orientations import VIEW_ORDER, dihedral

if TYPE_CHECKING:
    from keras_rs.classifier.tracing import Grid

# The values in all that a window keeps at once.
_WINDOW_VALUES = 2**25
# The distance between the tiles that a `SparseTrunk` runs on, as a share of their side.
_SPACING = 0.75


class Spans(NamedTuple):
    """Where some tiles or pieces lie along one direction, in pixels of the network's input."""

    starts: np.ndarray
    length: float

    def mirrored(self) -> "Spans":
        """The same, counted from the other end."""
        return Spans(-self.starts - self.length, self.length)


def locate_cells(
    grid: "Grid", shape: tuple[int, ...], spans: list[tuple[Spans, Spans]], view: int
) -> np.ndarray:
    """For each cell of each tile, its index among the cells of all pieces, as they lie in this view.

    Args:
        grid: One tile's feature map.
        shape: That of the pieces' feature maps.
        spans: For rows and for columns: where each tile lies, and where each row or column of pieces does.
        view: The orientation in which the trunk saw the pieces.
    """
    spans = [
        (tiles.mirrored(), pieces.mirrored()) if view & flip else (tiles, pieces)
        for flip, (tiles, pieces) in zip((1, 2), spans, strict=True)
    ]
    jumps = [len(spans[1][1].starts), 1]  # From one row, or column, of pieces to the next.
    if view & 4:
        spans, jumps = spans[::-1], jumps[::-1]
    height, width = shape[1:3] if grid.class_tokens is None else (grid.rows, grid.columns)
    step = grid.stride if grid.sliding else None
    down, rows = _nearest(*spans[0], grid.rows, height, step)
    across, columns = _nearest(*spans[1], grid.columns, width, step)
    pieces = jumps[0] * down[:, :, None] + jumps[1] * across[:, None, :]
    return ((pieces * height + rows[:, :, None]) * width + columns[:, None, :]).astype(np.int32)


def _nearest(
    tiles: Spans, pieces: Spans, wanted: int, present: int, step: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """For a tile's `wanted` cells, the piece that has each nearest its centre, and which of its cells."""
    step = step or tiles.length / wanted
    cells = (tiles.starts[:, None, None] - pieces.starts) / step + np.arange(wanted)[:, None]
    piece = np.abs(cells - (present - 1) / 2).argmin(axis=-1)
    cell = np.take_along_axis(cells, piece[..., None], axis=-1)[..., 0]
    return piece, cell.round().clip(0, present - 1).astype(int)


def gather_cells(grid: "Grid", maps: np.ndarray, places: np.ndarray) -> np.ndarray:
    """One tile's feature map. Its class token is the mean of the pieces', by their share of its cells."""
    cells = maps.reshape(-1, maps.shape[-1])
    if grid.class_tokens is None:
        return cells.take(places, axis=0)
    pieces = places.ravel() // places.size
    patches = cells.take(places.ravel() + (pieces + 1) * grid.class_tokens, axis=0)
    return np.vstack([maps[pieces, : grid.class_tokens].mean(axis=0), patches])


class _Cut(NamedTuple):
    """What a `Split` says of itself. It is cached with the model's graphs, so it needs no TensorFlow."""

    shape: tuple[int, ...]
    grids: list[Any]
    shapes: list[tuple[int, ...]]
    kernels: int
    largest_in_trunk: int


@dataclass(frozen=True)
class Sharing:
    """A way to share work between tiles of one size. `trained.part` makes it a trunk."""

    kind: type["SharedTrunk"]
    tile: tuple[int, int]

    def __call__(self, trained: TrainedModel) -> "SharedTrunk":
        """The trunk for this model."""
        return self.kind(trained, self.tile)


class SharedTrunk(ABC):
    """What the ways to share have in common. They differ in the pieces that the trunk runs on."""

    sliding: bool

    def __init__(self, trained: TrainedModel, tile: tuple[int, int]) -> None:
        self.trained = trained
        self.preparation = trained.preparation
        self.tile = np.array(tile)
        self.cut = _cut(trained, tile, self.sliding)
        # A tile's size after averaging down, and after the model's resizing.
        self.coarsest = trained.metadata.imagery.tile_size if self.preparation.resizes else tile
        self.resized = self.preparation.size if self.preparation.resizes else tile
        name = self.cut.shape, self.sliding

        def split() -> Any:
            return trained.part(_splitter)(*name)

        pieces = (None, None, self.cut.shape[2]) if self.sliding else self.cut.shape
        shapes = self.cut.shapes
        self._trunk = trained.runner(("trunk", *name), lambda _: split().trunk, [pieces])
        self._head = trained.runner(("head", *name), lambda _: split().head, shapes, takes_scenes=False)

    @property
    @abstractmethod
    def window_side(self) -> int:
        """The most raster pixels across a window whose feature maps are of a modest size."""

    @abstractmethod
    def _pieces(self, window: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The prepared pieces, row by row, and the window's rows and columns at which they start."""

    def takes(self, corners: np.ndarray) -> np.ndarray:
        """Which of these tiles it can classify."""
        return np.ones(len(corners), bool)

    def __call__(self, window: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities and novelty scores of the tiles that start at `corners` (row and column)."""
        first, last = corners.min(axis=0), corners.max(axis=0) + self.tile
        pieces, starts = self._pieces(window[first[0] : last[0], first[1] : last[1]])
        logits, features = self._outputs(pieces, starts, corners - first)
        probabilities = check_finite(self.trained.activate(logits))
        return probabilities, self.trained.novelty(probabilities, features)

    def _outputs(
        self, pieces: list[np.ndarray], starts: list[np.ndarray], corners: np.ndarray
    ) -> list[np.ndarray]:
        """The head's outputs for these tiles, as the mean over the model's views."""
        zoom = self.resized / self.tile / self.preparation.downscale
        spans = [
            (
                Spans(corners[:, axis] * zoom[axis], self.cut.shape[axis]),
                Spans(starts[axis] * zoom[axis], pieces[0].shape[axis]),
            )
            for axis in (0, 1)
        ]
        views = [self._one_view(pieces, spans, view) for view in VIEW_ORDER[: self.trained.views]]
        return [np.mean(outputs, axis=0) for outputs in zip(*views, strict=True)]

    def _with_extra_tiles(self, places: np.ndarray, piece_count: int) -> np.ndarray:
        """The places of the tiles' cells, and of any more that the head is to answer for."""
        return places

    def _one_view(
        self, pieces: list[np.ndarray], spans: list[tuple[Spans, Spans]], view: int
    ) -> list[np.ndarray]:
        turned = (dihedral(piece, view) for piece in pieces)
        maps = [np.stack(parts) for parts in zip(*self._trunk(turned, len(pieces)), strict=True)]
        cells = []
        for grid, x in zip(self.cut.grids, maps, strict=True):
            places = self._with_extra_tiles(locate_cells(grid, x.shape, spans, view), len(pieces))
            cells.append(map(functools.partial(gather_cells, grid, x), places))
        outputs = self._head(zip(*cells, strict=True), len(places))
        return [np.stack(rows) for rows in zip(*outputs, strict=True)]


class WindowTrunk(SharedTrunk):
    """Runs the layers that slide without padding over the whole window. A tile takes the nearest cells."""

    sliding = True

    @property
    def window_side(self) -> int:
        return int(self.tile.max() * math.sqrt(_WINDOW_VALUES / self.cut.largest_in_trunk))

    def _pieces(self, window: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
        coarsest, resized = (
            tuple(np.round(window.shape[:2] / self.tile * size).astype(int).tolist())
            for size in (self.coarsest, self.resized)
        )
        return [self.preparation(averaged_down(window, coarsest), resized)], [np.zeros(1), np.zeros(1)]


class ExactTrunk(WindowTrunk):
    """Takes only the tiles that start on a cell of every feature map. Their answers do not change."""

    def takes(self, corners: np.ndarray) -> np.ndarray:
        return (corners % _period(self.cut, self.preparation.downscale) == 0).all(axis=1)


class SparseTrunk(SharedTrunk):
    """Runs the trunk on a few tiles that overlap a little. The other tiles' maps are mosaics of theirs.

    Padding, gates and attention thus see inputs of the size that they were trained on. A mosaic avoids the
    pieces' edges, which the head is used to. So each piece is also put together as a mosaic, and the errors
    of those answers are interpolated, and taken off all the others.
    """

    sliding = False

    @property
    def window_side(self) -> int:
        values = sum(map(math.prod, (self.cut.shape, *self.cut.shapes)))
        return int(self.tile.max() * (1 + _SPACING * max(math.isqrt(_WINDOW_VALUES // values) - 1, 5)))

    def _pieces(self, window: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
        tops, lefts = (
            np.linspace(0, last, math.ceil(last / (_SPACING * side)) + 1).round().astype(int)
            for last, side in zip(window.shape[:2] - self.tile, self.tile, strict=True)
        )
        (height, width), pieces = self.tile, []
        for pixels in (window[top : top + height, left : left + width] for top in tops for left in lefts):
            mended = from_valid_pixels(pixels)  # A whole tile may still need a corner of a nearly empty one.
            pieces.append(averaged_down(pixels if mended is None else mended, self.coarsest))
        return list(map(self.preparation, pieces)), [tops, lefts]

    def _outputs(
        self, pieces: list[np.ndarray], starts: list[np.ndarray], corners: np.ndarray
    ) -> list[np.ndarray]:
        from scipy.interpolate import interpn  # Slow to import, and exact sharing does not need it.

        def corrected(outputs: np.ndarray) -> np.ndarray:
            tiles, as_mosaics, own = np.split(outputs, [len(corners), len(corners) + len(pieces)])
            errors = (as_mosaics - own).reshape(*map(len, starts), -1)
            return tiles - interpn(starts, errors, corners).astype(np.float32)

        with_pieces = np.vstack([corners, list(itertools.product(*starts))])
        return list(map(corrected, super()._outputs(pieces, starts, with_pieces)))

    def _with_extra_tiles(self, places: np.ndarray, piece_count: int) -> np.ndarray:
        own = np.arange(piece_count * places[0].size, dtype=places.dtype)
        return np.vstack([places, own.reshape(piece_count, *places.shape[1:])])


def choose_sharing(
    trained: TrainedModel, tile: tuple[int, int], strides: tuple[int, int], approximate: bool
) -> Sharing | None:
    """The best way to share work between these tiles, if there is one."""
    preparation = trained.preparation
    sliding = _cut(trained, tile, sliding=True)
    is_dense = approximate and (2 * np.array(strides) <= tile).all()
    if is_dense and (kernels := _cut(trained, tile, sliding=False).kernels):
        return Sharing(WindowTrunk if sliding.kernels == kernels else SparseTrunk, tile)
    is_resized = preparation.resizes and tuple(preparation.size) != tile
    is_aligned = not any(stride % _period(sliding, preparation.downscale) for stride in strides)
    return Sharing(ExactTrunk, tile) if sliding.kernels and is_aligned and not is_resized else None


def _cut(trained: TrainedModel, tile: tuple[int, int], sliding: bool) -> _Cut:
    """Where the network is cut in two for such tiles."""
    preparation = trained.preparation
    shape = preparation.output_size if preparation.resizes else (*tile, preparation.output_size[2])

    def facts(model: Any) -> list[Any]:
        split = trained.part(_splitter)(shape, sliding)
        return [[grid._asdict() for grid in split.grids], split.shapes, split.kernels, split.largest_in_trunk]

    grids, shapes, *counts = trained.fact(("cut", shape, sliding), facts)
    return _Cut(shape, [SimpleNamespace(**grid) for grid in grids], list(map(tuple, shapes)), *counts)


def _splitter(trained: TrainedModel) -> Callable[..., Any]:
    from keras_rs.maps.graph import Split  # It starts TensorFlow.

    return functools.cache(functools.partial(Split, trained.model.network))


def _period(cut: _Cut, downscale: int) -> int:
    """The raster's pixels after which the cells of all feature maps repeat."""
    return downscale * math.lcm(*(int(grid.stride or 1) for grid in cut.grids))
