"""Decides where chips lie, and which of them belong together."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from rasterio.windows import Window
from scipy.sparse import coo_array, csgraph

from keras_rs.errors import KerasRSError, first_few, warn
from keras_rs.labels.opening import Labels
from keras_rs.labels.raster_labels import BLOCK, RasterLabels
from keras_rs.labels.shape_labels import ShapeLabels

Corner = tuple[int, int]


class Chip(NamedTuple):
    """A tile's corner and class, and the index of its shape if it has one."""

    top: int
    left: int
    label: str
    shape: int | None = None


def plan_chips(labels: Labels, tile: int, stride: int, cover: float) -> list[Chip]:
    """The tiles of which one class has at least the share `cover`, and one for each smaller shape."""
    if isinstance(labels, RasterLabels):
        return _chips_in_label_raster(labels, tile, stride, cover)
    return _chips_in_shapes(labels, tile, stride, cover)


def _chips_in_shapes(labels: ShapeLabels, tile: int, stride: int, cover: float) -> list[Chip]:
    full: list[Chip] = []
    partial: list[Chip] = []
    small, crowded = [], []
    for index, shape in enumerate(labels.shapes):
        shares = _shares(labels, index, tile, stride)
        corners = [corner for corner, (kept, _) in shares.items() if kept >= cover]
        # A shape's surroundings may fill its tile, but not what other classes took from the shape itself.
        usable = {
            corner: kept
            for corner, (kept, lost) in shares.items()
            if kept > 0 and lost < kept and lost <= 1 - cover
        }
        if corners:
            full += [Chip(*corner, shape.label, index) for corner in corners]
        elif usable:
            partial.append(Chip(*max(usable, key=usable.__getitem__), shape.label, index))
            small += [] if shape.is_point else [shape.number]
        else:
            crowded.append(shape.number)
    if small:
        warn(
            f"Too small to cover {cover:.0%} of a tile, so each gives one with its surroundings: "
            f"the features {first_few(dict.fromkeys(small))}."
        )
    if crowded:
        warn(
            f"Left out, because other classes take too much of each tile in them: "
            f"the features {first_few(dict.fromkeys(crowded))}. A lower --tile may fit."
        )
    if not (chips := _one_class_a_tile(labels, full, partial)):
        raise KerasRSError(f"No tile of {tile} px has one class. Trim overlapping shapes, or lower --tile.")
    return chips


def _shares(labels: ShapeLabels, index: int, tile: int, stride: int) -> dict[Corner, tuple[float, float]]:
    """For each tile on a shape, the shares of it that the shape keeps and that it loses to other classes."""

    def kept_and_lost(window: Window) -> np.ndarray:
        covered, is_own = labels.covered(index, window), labels.classes(window) == labels.shape_classes[index]
        return np.stack([covered & is_own, covered & ~is_own])

    top, left, bottom, right = np.clip(labels.shapes[index].bounds, 0, labels.size * 2)
    spans = [(top, bottom), (left, right)]
    if index in labels.spots and not labels.shapes[index].is_point:
        spans = [(at, at + 1) for at in labels.spots[index]]
    tops, lefts = (_origins(*span, size, tile, stride) for span, size in zip(spans, labels.size, strict=True))
    return {
        corner: (np.count_nonzero(kept) / tile**2, np.count_nonzero(lost) / tile**2)
        for corner, (kept, lost) in _tiles(kept_and_lost, tops, lefts, tile)
    }


def _one_class_a_tile(labels: ShapeLabels, full: list[Chip], partial: list[Chip]) -> list[Chip]:
    """A small shape's only tile is not also its surroundings'. Other tiles with two classes go."""
    taken = {(chip.top, chip.left): chip.label for chip in partial}
    chips = partial + [chip for chip in full if taken.get((chip.top, chip.left), chip.label) == chip.label]
    claims = defaultdict(set)
    for chip in chips:
        claims[chip.top, chip.left].add(chip.label)
    if shared := {chip.shape for chip in chips if len(claims[chip.top, chip.left]) > 1}:
        numbers = sorted({shape.number for index, shape in enumerate(labels.shapes) if index in shared})
        warn(f"Left out the tiles that different classes share, of the features {first_few(numbers)}.")
    return [chip for chip in chips if len(claims[chip.top, chip.left]) == 1]


def _origins(low: float, high: float, size: int, tile: int, stride: int) -> list[int]:
    """As many tiles as fit from `low` to `high`, and at least one, centred."""
    count = max(math.floor((high - low + 0.5 - tile) / stride), 0) + 1
    first = round((low + high - tile - (count - 1) * stride) / 2)
    if low == high:  # Rounding must not move a point's tile off its pixel.
        first = min(max(first, math.floor(low) - tile + 1), math.floor(low))
    return sorted({min(max(first + step * stride, 0), size - tile) for step in range(count)})


def _tiles(
    read: Callable[[Window], np.ndarray], tops: Sequence[int], lefts: Sequence[int], tile: int
) -> Iterator[tuple[Corner, np.ndarray]]:
    """Each tile of a grid, from windows that hold many."""
    runs = [
        [list(run) for _, run in itertools.groupby(axis, lambda at: at // BLOCK)] for axis in (tops, lefts)
    ]
    for rows, columns in itertools.product(*runs):
        block = read(Window(columns[0], rows[0], columns[-1] - columns[0] + tile, rows[-1] - rows[0] + tile))
        for top, left in itertools.product(rows, columns):
            yield (top, left), block[..., top - rows[0] :, left - columns[0] :][..., :tile, :tile]


def _chips_in_label_raster(labels: RasterLabels, tile: int, stride: int, cover: float) -> list[Chip]:
    tops, lefts = (range(0, side - tile + 1, stride) for side in labels.size)
    chips = []
    for corner, classes in _tiles(labels.classes, tops, lefts, tile):
        counts = np.bincount(classes[classes >= 0], minlength=1)
        if counts.max() >= cover * tile**2:
            chips.append(Chip(*corner, labels.class_names[counts.argmax()]))
    if not chips:
        raise KerasRSError(
            f"No tile of {tile} px is {cover:.0%} one class in {labels.path}. "
            "Its labels may lie outside the raster; if not, lower --tile or --min-cover."
        )
    return chips


def chip_groups(chips: Sequence[Chip], tile: int, stride: int) -> np.ndarray:
    """A group number for each chip. Chips of one shape, and chips that overlap, share one.

    A label raster has no shapes, so there neighbours of one class do.
    """
    reach = max(tile, stride)
    links: list[tuple[int, int]] = []
    firsts: dict[int, int] = {}
    squares: dict[tuple[int, ...], list[int]] = defaultdict(list)
    for index, chip in enumerate(chips):
        links.append((index, index if chip.shape is None else firsts.setdefault(chip.shape, index)))
        row, column = chip.top // reach, chip.left // reach
        for square in itertools.product(range(row - 1, row + 2), range(column - 1, column + 2)):
            for other in squares[square]:
                gaps = abs(chip.top - chips[other].top), abs(chip.left - chips[other].left)
                is_neighbour = chip.shape is None and chip.label == chips[other].label and sum(gaps) <= reach
                if max(gaps) < tile or is_neighbour:
                    links.append((index, other))
        squares[row, column].append(index)
    graph = coo_array((np.ones(len(links)), tuple(np.transpose(links))), shape=(len(chips),) * 2)
    return csgraph.connected_components(graph, directed=False)[1]
