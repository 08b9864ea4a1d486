"""Decides where chips lie, and which of them belong together."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np
from affine import Affine
from rasterio import features
from rasterio.vrt import WarpedVRT
from rasterio.windows import Window
from scipy.sparse import coo_array, csgraph

from keras_rs.data.raster.georeferencing import Georeferencing
from keras_rs.data.raster.reader import open_raster
from keras_rs.data.raster.sources import GDAL_ERRORS
from keras_rs.data.raster.writer import ungeoreferenced_is_fine
from keras_rs.errors import KerasRSError, UnreadableError, first_few, first_line, warn
from keras_rs.mapping.shapes import LabelledShape


class Chip(NamedTuple):
    """A tile's corner and class, and the number of its shape if it has one."""

    top: int
    left: int
    label: str
    shape: int | None = None


def chips_in_shapes(
    shapes: Sequence[LabelledShape], size: tuple[int, int], tile: int, stride: int, cover: float
) -> list[Chip]:
    """The tiles that lie in each polygon. A point, or a polygon too small for one, gets a tile around it."""
    chips: list[Chip] = []
    outside, small = [], []
    for shape in shapes:
        low, high = (
            np.maximum(shape.rings[0].min(axis=0)[::-1], 0),
            np.minimum(shape.rings[0].max(axis=0)[::-1], size),
        )
        found = []
        if (low <= high).all() and len(shape.rings[0]) == 1:
            found = [_around(low, size, tile)]
        elif (low < high).all():
            grid = itertools.product(
                *(_origins(*span, tile, stride) for span in zip(low, high, size, strict=True))
            )
            covers = {corner: _cover(shape, corner, tile) for corner in ((top, left) for top, left in grid)}
            found = [corner for corner, share in covers.items() if share >= cover]
            if not found and max(covers.values()) > 0:
                found = [max(covers, key=lambda corner: covers[corner])]
                small.append(shape.number)
        if not found:
            outside.append(shape.number)
        chips += [Chip(*corner, shape.label, shape.number) for corner in found]
    if not chips:
        raise KerasRSError(
            "Every label lies outside the raster. Check that both show the same place, and their CRS."
        )
    if outside:
        warn(f"Left out, because they lie outside the raster: features {first_few(dict.fromkeys(outside))}.")
    if small:
        warn(
            f"Too small to cover {cover:.0%} of a tile, so each gives one with its surroundings: "
            f"the features {first_few(dict.fromkeys(small))}."
        )
    return chips


def _around(point: np.ndarray, size: tuple[int, int], tile: int) -> tuple[int, int]:
    top, left = np.clip(np.round(point - tile / 2), 0, np.subtract(size, tile))
    return int(top), int(left)


def _origins(low: float, high: float, size: int, tile: int, stride: int) -> list[int]:
    """As many tiles as fit from `low` to `high`, centred."""
    count = max(math.floor((high - low + 0.5 - tile) / stride), 0) + 1
    first = round((low + high - tile - (count - 1) * stride) / 2)
    return sorted({min(max(first + step * stride, 0), size - tile) for step in range(count)})


def _cover(shape: LabelledShape, corner: tuple[int, int], tile: int) -> float:
    polygon = {"type": "Polygon", "coordinates": [ring.tolist() for ring in shape.rings]}
    with ungeoreferenced_is_fine():
        return float(
            features.rasterize(
                [polygon], (tile, tile), transform=Affine.translation(corner[1], corner[0]), dtype="uint8"
            ).mean()
        )


def chips_in_label_raster(
    path: Path, place: Georeferencing, tile: int, stride: int, cover: float
) -> list[Chip]:
    """The tiles that are mostly of one value in a label raster. A palette's indexes are the labels."""
    try:
        chips = list(_label_tiles(path, place, tile, stride, cover))
    except (UnreadableError, *GDAL_ERRORS) as error:
        raise KerasRSError(f"Cannot read {path}: {first_line(error)}.") from None
    if not chips:
        raise KerasRSError(
            f"No tile of {tile} px is {cover:.0%} one class in {path}. "
            "Its labels may lie outside the raster; "
            "if not, lower --tile or --min-cover."
        )
    return chips


def _label_tiles(path: Path, place: Georeferencing, tile: int, stride: int, cover: float) -> Iterator[Chip]:
    with open_raster(path) as raster, ExitStack() as stack:
        labels, names, own = raster.dataset, raster.dataset.tags(1), Georeferencing.of(raster.dataset)
        if labels.count != 1:
            raise KerasRSError(
                f"{path} has {labels.count} bands, but a label raster has one, of class numbers."
            )
        is_aligned = own.shape == place.shape and (
            not own.is_placed or (own.transform, own.crs) == (place.transform, place.crs)
        )
        if not is_aligned:
            if None in (own.crs, place.crs, place.transform):
                raise KerasRSError(
                    f"{path} is not on the raster's grid, and one of them lacks a CRS or a transform. "
                    "Assign it."
                )
            labels = stack.enter_context(
                WarpedVRT(labels, **place.profile(), add_alpha=labels.nodata is None)
            )
        for top, left in itertools.product(*(range(0, side - tile + 1, stride) for side in place.shape)):
            window = Window(left, top, tile, tile)
            values = labels.read(1, window=window)
            is_labelled = (
                labels.read(2, window=window) if labels.count == 2 else labels.read_masks(1, window=window)
            )
            found, counts = np.unique(values[(is_labelled > 0) & np.isfinite(values)], return_counts=True)
            if (found % 1).any():
                raise KerasRSError(f"{path} holds fractions, but a label raster holds whole class numbers.")
            if len(found) and counts.max() >= cover * tile**2:
                value = int(found[counts.argmax()])
                yield Chip(top, left, names.get(f"CLASS_{value}", str(value)))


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
