"""Classifies a raster one window at a time, and puts the windows together again."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from rasterio.windows import Window

from keras_rs.data.raster.bands import BandChoice, ReadOptions
from keras_rs.data.raster.ranges import value_range
from keras_rs.data.raster.reader import Raster, open_raster
from keras_rs.data.raster.sources import gdal_settings
from keras_rs.errors import UnreadableError
from keras_rs.inference.predictor import Predictor
from keras_rs.mapping.sharing import SharedTrunk
from keras_rs.mapping.tiling import Axis


class WindowProbabilities(NamedTuple):
    """For a block of cells from (`top`, `left`), the summed probabilities of the tiles over each."""

    top: int
    left: int
    sums: np.ndarray
    value_range: np.ndarray | None
    is_damaged: bool


@dataclass(frozen=True)
class WindowTask:
    """The tiles `rows` x `columns` of a raster. It holds all that a worker needs."""

    path: Path
    choice: BandChoice
    options: ReadOptions
    down: Axis
    across: Axis
    rows: range
    columns: range
    share: bool

    def read(self, raster: Raster) -> tuple[np.ndarray, bool]:
        """The pixels under the tiles, and whether they are all missing because a damaged part was skipped."""
        rows, columns = self.down.pixels(self.rows), self.across.pixels(self.columns)
        try:
            with gdal_settings():  # They are per thread.
                pixels = raster.read(Window(columns.start, rows.start, len(columns), len(rows)))
        except UnreadableError:
            if not self.options.skip_unreadable:
                raise
            return np.full((len(rows), len(columns), len(self.choice.indexes)), np.nan, np.float32), True
        return pixels.to_float(self.choice, self.options), False


def read_and_classify(predictor: Predictor, task: WindowTask) -> WindowProbabilities:
    """One task, on a worker that opens the raster itself."""
    with open_raster(task.path) as raster:
        window = task.read(raster)
    return classify_window(predictor, task, *window)


def classify_window(
    predictor: Predictor, task: WindowTask, pixels: np.ndarray, is_damaged: bool
) -> WindowProbabilities:
    """Classifies the task's tiles. Empty ones cost no inference, and empty cells get no probabilities."""
    down, across = task.down, task.across
    tops, lefts = down.origins[task.rows], across.origins[task.columns]
    corners = np.stack(np.meshgrid(tops - tops[0], lefts - lefts[0], indexing="ij"), axis=-1).reshape(-1, 2)
    cell_rows, cell_columns = down.covered(task.rows), across.covered(task.columns)
    has_value = _cells_with_values(pixels, task, tops[0], lefts[0])
    under_rows, under_columns = down.coverage(task.rows), across.coverage(task.columns)
    is_needed = (under_rows.T @ has_value @ under_columns).ravel() > 0

    probabilities = np.zeros((len(corners), len(predictor.model.class_names)), np.float32)
    if task.share:
        trunk = predictor.part(SharedTrunk)
        is_shared = is_needed & (corners % trunk.step == 0).all(axis=1)
        if is_shared.any():
            probabilities[is_shared] = trunk(pixels, corners[is_shared])
        is_needed &= ~is_shared
    probabilities[is_needed] = predictor(_tile(pixels, top, left, task) for top, left in corners[is_needed])

    by_tile = probabilities.reshape(len(tops), len(lefts), -1)
    sums = np.einsum("yi,ijc->yjc", under_rows, by_tile)
    sums = np.einsum("xj,yjc->yxc", under_columns, sums) * has_value[..., None]
    return WindowProbabilities(
        cell_rows.start,
        cell_columns.start,
        sums,
        value_range(pixels) if has_value.any() else None,
        is_damaged,
    )


def _cells_with_values(pixels: np.ndarray, task: WindowTask, top: int, left: int) -> np.ndarray:
    rows, columns = task.down.covered(task.rows), task.across.covered(task.columns)
    if not (rows and columns and np.isnan(pixels.min())):
        return np.ones((len(rows), len(columns)), bool)
    present = ~np.isnan(pixels).all(axis=-1)
    for axis, cells, stride, start in (
        (0, rows, task.down.stride, top),
        (1, columns, task.across.stride, left),
    ):
        inside = present.swapaxes(0, axis)[: cells.stop * stride - start]
        present = np.logical_or.reduceat(inside, np.array(cells) * stride - start).swapaxes(0, axis)
    return present


def _tile(pixels: np.ndarray, top: int, left: int, task: WindowTask) -> np.ndarray:
    tile = pixels[top : top + task.down.tile, left : left + task.across.tile]
    lacking = (0, task.down.tile - tile.shape[0]), (0, task.across.tile - tile.shape[1]), (0, 0)
    # A raster smaller than a tile is mirrored, since stretching it would change the ground resolution.
    return np.pad(tile, lacking, "symmetric") if np.any(lacking) else tile


def finished_rows(
    windows: Iterable[WindowProbabilities],
    down: Axis,
    across: Axis,
    row_runs: list[range],
    per_row: int,
    classes: int,
) -> Iterator[tuple[int, np.ndarray]]:
    """Adds up windows that come row by row. Yields finished rows of cells: the first's index, and sums."""
    stream, done, pending = iter(windows), 0, np.zeros((0, across.cells, classes), np.float32)
    for run, following in itertools.zip_longest(row_runs, row_runs[1:]):
        for window in itertools.islice(stream, per_row):
            height, width, _ = window.sums.shape
            if (lacking := down.covered(run).stop - done - len(pending)) > 0:
                pending = np.pad(pending, ((0, lacking), (0, 0), (0, 0)))
            pending[window.top - done :][:height, window.left : window.left + width] += window.sums
        count = min((down.cells if following is None else down.covered(following).start) - done, len(pending))
        if count:
            yield done, pending[:count]
            done, pending = done + count, pending[count:]
