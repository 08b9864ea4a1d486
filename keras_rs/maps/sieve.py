"""Merges a map's small patches into their surroundings, a window at a time.

rasterio's `sieve` needs the whole map in memory.
"""

import math
import pickle
import tempfile
from collections.abc import Generator, Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import TypeVar

import numpy as np
import rasterio
from affine import Affine
from rasterio.io import DatasetWriter
from rasterio.windows import Window
from scipy import ndimage

from keras_rs.errors import KerasRSError
from keras_rs.maps.labels.raster_labels import BLOCK, blocks
from keras_rs.maps.labels.shape_labels import slices_in
from keras_rs.raster.georeferencing import Georeferencing

Payload = TypeVar("Payload")
_FIRST_MARGIN = 64


def check_min_area(min_area: float, place: Georeferencing) -> None:
    """Refuses a least area that is none, or that cannot be measured on this raster."""
    if not 0 <= min_area < math.inf:
        raise KerasRSError(f"`min_area` takes square metres, 0 or more; got {min_area}.")
    if min_area and place.ground_resolution() is None:
        raise KerasRSError("`min_area` is in square metres, but the raster has no CRS. Assign it one.")


def least_cells(min_area: float, cells: Georeferencing) -> int:
    """The fewest cells of a map that cover this area."""
    # A projection's scale must not turn one nominal cell of 100 m² into too little for 100.
    return math.ceil(0.997 * min_area / (cells.ground_resolution() or 1) ** 2)


def sieved(
    rows: Iterable[tuple[np.ndarray, Payload]], shape: tuple[int, int], least: int, folder: Path
) -> Generator[tuple[np.ndarray, Payload], None, None]:
    """Gives each patch of fewer than `least` cells the class of its largest neighbour.

    Args:
        rows: The map from top to bottom, in pieces: class indexes with -1 for none, and what goes with them.
        shape: The map's size.
        least: The fewest cells that a patch keeps its class with. Cells join by their sides.
        folder: Where the pieces wait until the whole map is known.
    """
    with ExitStack() as stack:
        work = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=folder)))
        waiting = stack.enter_context((work / "waiting").open("w+b"))
        grid = {"height": shape[0], "width": shape[1], "count": 1, "transform": Affine.scale(2)}
        classes = stack.enter_context(rasterio.open(work / "classes.tif", "w+", dtype="int16", **grid))
        windows = []
        top = 0
        for piece, payload in rows:
            windows.append(Window(0, top, shape[1], len(piece)))
            classes.write(piece.astype(np.int16), 1, window=windows[-1])
            pickle.dump(payload, waiting)
            top += len(piece)

        for block in blocks(shape, BLOCK):
            margin = _FIRST_MARGIN
            while not _sieve_block(classes, block, margin, least):
                margin *= 2

        waiting.seek(0)
        for window in windows:
            yield classes.read(1, window=window).astype(int), pickle.load(waiting)


def _sieve_block(dataset: DatasetWriter, block: Window, margin: int, least: int) -> bool:
    """Merges the small patches that reach into a block. False if one may go on beyond the margin.

    Patches only ever grow, so a later block cannot leave a small one in this.
    """
    (top, bottom), (left, right) = np.add(block.toranges(), (-margin, margin)).tolist()
    window = Window(left, top, right - left, bottom - top).crop(*dataset.shape)
    classes = dataset.read(1, window=window)
    rows, columns = np.ogrid[window.toslices()]
    at_the_margin = (rows == top) | (rows == bottom - 1) | (columns == left) | (columns == right - 1)
    while True:
        patches, values = _patches(classes)
        sizes = np.bincount(patches.ravel())
        is_small = np.zeros(len(sizes), bool)
        is_small[patches[slices_in(window, block)]] = True
        is_small &= (sizes < least) & (values >= 0)
        is_cut = np.zeros(len(sizes), bool)
        is_cut[patches[at_the_margin]] = True
        targets = _targets(patches, sizes, is_small & ~is_cut)
        if (targets == np.arange(len(sizes))).all():
            dataset.write(classes, 1, window=window)
            return not (is_small & is_cut).any()
        classes = values[targets][patches]


def _patches(classes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's patch, which is 0 for cells without a class, and each patch's class."""
    patches = np.zeros(classes.shape, np.int32)
    values = [-1]
    for value in np.flatnonzero(np.bincount(classes[classes >= 0])):
        numbers, count = ndimage.label(classes == value)
        np.add(numbers, len(values) - 1, out=patches, where=numbers > 0)
        values += [int(value)] * count
    return patches, np.array(values, np.int16)


def _targets(patches: np.ndarray, sizes: np.ndarray, is_merging: np.ndarray) -> np.ndarray:
    """The patch whose class each one takes: its own, or that which its largest neighbour ends up with."""
    by_size = np.argsort(sizes, kind="stable")
    ranks = np.argsort(by_size)
    largest = np.full(len(sizes), -1)
    for grid in (patches, patches.T):
        for own, other in ((grid[1:], grid[:-1]), (grid[:-1], grid[1:])):
            touches = (own != other) & (other > 0) & is_merging[own]
            np.maximum.at(largest, own[touches], ranks[other[touches]])
    # Of two small neighbours the smaller gives way, or they would swap their classes.
    gives_way = (largest >= 0) & ((largest > ranks) | ~is_merging[by_size[largest]])
    targets = np.where(gives_way, by_size[largest], np.arange(len(sizes)))
    while (targets != targets[targets]).any():
        targets = targets[targets]
    return targets
