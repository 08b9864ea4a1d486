"""Classifies a raster one window at a time, and puts the windows together again."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from rasterio.windows import Window
from scipy import sparse

from keras_rs.classifier.novelty import ALARMS_IN_A_MAP, warn_of_novelty
from keras_rs.errors import UnreadableError, warn
from keras_rs.inference.predictor import Predictor
from keras_rs.inference.workers import map_on_cluster
from keras_rs.maps.source import open_ground
from keras_rs.maps.tiling import Axis, Layout
from keras_rs.progress import progress
from keras_rs.raster.bands import BandChoice
from keras_rs.raster.options import ReadOptions
from keras_rs.raster.ranges import RangeWatch, value_range
from keras_rs.raster.reader import Raster
from keras_rs.raster.sources import gdal_settings
from keras_rs.raster.survey import FILL_VALUES
from keras_rs.threads import map_ahead

Read = Callable[[Window], np.ndarray]
# Fewer blank tiles than this share may be glare or shadow.
_LEAST_FILL_SHARE = 0.01
# Fewer pixels than this share that lack a band are specks.
_LEAST_INCOMPLETE_SHARE = 0.005
# What is summed over a cell's tiles, before the probabilities. Dividing by the weight gives the means.
_WEIGHT, _VALID_SHARE, _NOVELTY = range(3)
_EXTRA_SUMS = 3


class WindowProbabilities(NamedTuple):
    """For a block of cells from (`top`, `left`), the sums over the tiles on each; and what was noticed.

    Attributes:
        classified, unfamiliar: How many tiles got a class, and how many of those are unlike the training's.
        fills: The value of each tile that holds nothing but a usual fill value.
        incomplete: How many pixels of ground lack some of the bands.
    """

    top: int
    left: int
    sums: np.ndarray
    value_range: np.ndarray | None
    is_damaged: bool
    has_gaps: bool = False
    classified: int = 0
    unfamiliar: int = 0
    fills: tuple[float, ...] = ()
    incomplete: int = 0


class Cells(NamedTuple):
    """Finished rows of a map. Where a cell has no answer, its probabilities and its novelty are NaN."""

    top: int
    probabilities: np.ndarray
    novelty: np.ndarray
    valid_share: np.ndarray

    @classmethod
    def from_sums(cls, top: int, sums: np.ndarray) -> "Cells":
        """The means over each cell's tiles."""
        weights = sums[..., _WEIGHT, None]
        means = np.divide(sums, weights, np.full_like(sums, np.nan), where=weights > 0)
        return cls(
            top, means[..., _EXTRA_SUMS:], means[..., _NOVELTY], np.nan_to_num(means[..., _VALID_SHARE])
        )


@dataclass(frozen=True)
class WindowTask:
    """The tiles `rows` x `columns` of a raster. It holds all that a worker needs."""

    path: Path
    choice: BandChoice
    options: ReadOptions
    layout: Layout
    rows: range
    columns: range

    @property
    def window(self) -> Window:
        """The pixels under the tiles."""
        rows = self.layout.down.pixels(self.rows)
        columns = self.layout.across.pixels(self.columns)
        return Window(columns.start, rows.start, len(columns), len(rows))

    @property
    def corners(self) -> np.ndarray:
        """Each tile's first row and column in the window, row by row."""
        tops = self.layout.down.origins[self.rows]
        lefts = self.layout.across.origins[self.columns]
        return np.stack(np.meshgrid(tops - tops[0], lefts - lefts[0], indexing="ij"), axis=-1).reshape(-1, 2)

    def read(self, raster: Raster) -> tuple[np.ndarray, bool, np.ndarray]:
        """`read_window` for this task, and which of the pixels are ground to map."""
        pixels, is_damaged = read_window(raster, self.window, self.choice, self.options)
        return pixels, is_damaged, raster.ground(self.window, pixels)

    def without_ground(self, class_count: int, is_damaged: bool = False) -> WindowProbabilities:
        """The result where there is nothing to classify."""
        top = self.layout.down.covered(self.rows).start
        left = self.layout.across.covered(self.columns).start
        sums = np.zeros((0, 0, _EXTRA_SUMS + class_count), np.float32)
        return WindowProbabilities(top, left, sums, None, is_damaged, has_gaps=True)

    def tile(self, pixels: np.ndarray, corner: np.ndarray) -> np.ndarray:
        """One tile of the window's pixels."""
        return padded(pixels[corner[0] :, corner[1] :], self.layout.tile)


def read_window(
    raster: Raster, window: Window, choice: BandChoice, options: ReadOptions
) -> tuple[np.ndarray, bool]:
    """A window's pixels, and whether they are all missing because a damaged part was skipped."""
    try:
        with gdal_settings():  # They are per thread.
            pixels = raster.read(window)
    except UnreadableError:
        if not options.skip_unreadable:
            raise
        return np.full((window.height, window.width, len(choice.indexes)), np.nan, np.float32), True
    return pixels.to_float(choice, options), False


def reader(raster: Raster, choice: BandChoice, options: ReadOptions) -> Read:
    """A function from a window to its pixels, with NaN where they are missing."""
    return lambda window: read_window(raster, window, choice, options)[0]


def ground_reader(raster: Raster, choice: BandChoice, options: ReadOptions) -> Read:
    """Likewise, with NaN also outside the ground of interest."""

    def read(window: Window) -> np.ndarray:
        pixels = read_window(raster, window, choice, options)[0]
        pixels[~raster.ground(window, pixels)] = np.nan
        return pixels

    return read


def padded(pixels: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """The first rows and columns. Too few are mirrored, since stretching would change the resolution."""
    tile = pixels[: size[0], : size[1]]
    lacking = (0, size[0] - tile.shape[0]), (0, size[1] - tile.shape[1]), (0, 0)
    return np.pad(tile, lacking, "symmetric") if np.any(lacking) else tile


def read_and_classify(predictor: Predictor, task: WindowTask) -> WindowProbabilities:
    """One task, on a worker that opens the raster itself."""
    with open_ground(task.path, task.options, predictor.metadata.imagery) as raster:
        window = task.read(raster)
    return classify_window(predictor, task, *window)


def classify_window(
    predictor: Predictor, task: WindowTask, pixels: np.ndarray, is_damaged: bool, ground: np.ndarray
) -> WindowProbabilities:
    """Classifies the task's tiles. Empty ones cost no inference, and empty cells get no probabilities."""
    down, across = task.layout.down, task.layout.across
    top, left = down.covered(task.rows).start, across.covered(task.columns).start
    has_gaps = bool(np.isnan(pixels.min()))
    is_whole = bool(ground.all())
    valid_share = _valid_shares(None if is_whole else ground, task)
    is_needed = (down.coverage(task.rows).T @ valid_share @ across.coverage(task.columns)).ravel() > 0
    if not is_needed.any():
        return task.without_ground(len(predictor.class_names), is_damaged)

    probabilities, scores = _classify_tiles(predictor, task, pixels, task.corners[is_needed], has_gaps)
    has_class = ~np.isnan(probabilities[:, 0, 0, 0])
    values = np.zeros((len(is_needed), *probabilities.shape[1:3], _EXTRA_SUMS + probabilities.shape[3]), "f")
    tiles = np.flatnonzero(is_needed)[has_class]
    values[tiles, ..., _WEIGHT] = 1
    values[tiles, ..., _NOVELTY] = np.nan_to_num(scores[has_class])
    values[tiles, ..., _EXTRA_SUMS:] = probabilities[has_class]
    sums = _spread(values, task) * (valid_share > 0)[..., None]
    sums[..., _VALID_SHARE] = sums[..., _WEIGHT] * valid_share
    noticed = len(tiles), round((scores > 1).mean(axis=(1, 2)).sum()), _fills(pixels, task)
    incomplete = np.count_nonzero(np.isnan(pixels).any(axis=-1) & ground) if has_gaps else 0
    bounds = value_range(pixels)
    return WindowProbabilities(top, left, sums, bounds, is_damaged, not is_whole, *noticed, int(incomplete))


def _fills(pixels: np.ndarray, task: WindowTask) -> tuple[float, ...]:
    corners = task.corners
    firsts = pixels[corners[:, 0], corners[:, 1], 0]
    suspects = np.flatnonzero(np.isin(firsts, list(FILL_VALUES)))
    return tuple(float(firsts[at]) for at in suspects if (task.tile(pixels, corners[at]) == firsts[at]).all())


def _classify_tiles(
    predictor: Predictor, task: WindowTask, pixels: np.ndarray, corners: np.ndarray, has_gaps: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A grid of probabilities for each tile, which for a scene classifier is 1 x 1; and one of novelty."""
    if predictor.metadata.cell_size:
        return predictor.cells(task.tile(pixels, corner) for corner in corners)
    probabilities = np.empty((len(corners), len(predictor.class_names)), np.float32)
    scores, is_shared = np.empty(len(corners), np.float32), np.zeros(len(corners), bool)
    if task.layout.sharing is not None:
        trunk = predictor.part(task.layout.sharing)
        is_shared = trunk.takes(corners)
        if has_gaps:  # Each tile fills its gaps from its own valid pixels.
            gaps = np.isnan(pixels).any(axis=-1, keepdims=True)
            is_shared &= [not task.tile(gaps, corner).any() for corner in corners]
        if is_shared.any():
            probabilities[is_shared], scores[is_shared] = trunk(pixels, corners[is_shared])
    if not is_shared.all():
        tiles = (task.tile(pixels, corner) for corner in corners[~is_shared])
        probabilities[~is_shared], scores[~is_shared] = predictor.with_novelty(tiles)
    return probabilities[:, None, None], scores[:, None, None]


def _spread(values: np.ndarray, task: WindowTask) -> np.ndarray:
    """For each cell, the weighted sum of the values (tiles x rows x columns x kinds) that lie on it."""
    _, rows, columns, kinds = values.shape
    values = values.reshape(len(task.rows), len(task.columns), rows, columns, kinds).swapaxes(1, 2)
    values = values.reshape(len(task.rows) * rows, len(task.columns) * columns, kinds)
    layout = task.layout
    for weights in (layout.down.weights(task.rows, rows), layout.across.weights(task.columns, columns)):
        sums = sparse.csr_array(weights) @ values.reshape(len(values), math.prod(values.shape[1:]))
        values = sums.reshape(len(weights), *values.shape[1:]).swapaxes(0, 1)
    return values


def _valid_shares(valid: np.ndarray | None, task: WindowTask) -> np.ndarray:
    """For each cell of the window, the share of its pixels in the raster that are valid."""
    down, across = task.layout.down, task.layout.across
    rows, columns = down.covered(task.rows), across.covered(task.columns)
    if valid is None or not (rows and columns):
        return np.ones((len(rows), len(columns)), np.float32)
    counts, window = valid, task.window
    for axis, cells, start in ((down, rows, window.row_off), (across, columns, window.col_off)):
        inside = counts[: cells.stop * axis.stride - start]
        counts = np.add.reduceat(inside, np.array(cells) * axis.stride - start, dtype=np.int32).T
    return (counts / np.outer(down.cell_sizes()[rows], across.cell_sizes()[columns])).astype("f")


def finished_rows(
    windows: Iterable[WindowProbabilities], down: Axis, across: Axis, row_runs: list[range], per_row: int
) -> Iterator[tuple[int, np.ndarray]]:
    """Adds up windows that come row by row. Yields finished rows of cells: the first's index, and sums."""
    stream, done = iter(windows), 0
    first = next(stream)
    stream, pending = itertools.chain([first], stream), np.zeros((0, across.cells, first.sums.shape[2]), "f")
    for run, following in itertools.zip_longest(row_runs, row_runs[1:]):
        pending = np.pad(pending, ((0, max(down.covered(run).stop - done - len(pending), 0)), (0, 0), (0, 0)))
        for window in itertools.islice(stream, per_row):
            height, width, _ = window.sums.shape
            pending[window.top - done :][:height, window.left : window.left + width] += window.sums
        count = min((down.cells if following is None else down.covered(following).start) - done, len(pending))
        if count:
            yield done, pending[:count]
            done, pending = done + count, pending[count:]


class WindowStream:
    """The windows of one raster. Reading, inference and the caller's writing overlap."""

    def __init__(self, predictor: Predictor, image: Raster, tasks: list[WindowTask]) -> None:
        self.predictor, self.image, self.tasks = predictor, image, tasks
        self.watch = RangeWatch(predictor.metadata.imagery, tasks[0].options)
        self.damaged = self.classified = self.unfamiliar = 0
        self.incomplete = 0
        self.pixels_read = 0
        self.fills: Counter[float] = Counter()
        self.with_gaps: list[WindowTask] = []

    def classify(
        self, client: Any, see_pixels: Callable[[Window, np.ndarray], None] | None
    ) -> Generator[WindowProbabilities, None, None]:
        """Each window's probabilities, from the Dask `client` if there is one."""

        def read(task: WindowTask) -> tuple[WindowTask, np.ndarray, bool, np.ndarray]:
            pixels, is_damaged, ground = task.read(self.image)
            if see_pixels is not None:
                see_pixels(task.window, pixels)
            return task, pixels, is_damaged, ground

        is_shown = [self.image.shows(task.window) for task in self.tasks]
        shown = list(itertools.compress(self.tasks, is_shown))
        with ExitStack() as stack:
            if client is None:
                windows = stack.enter_context(closing(map_ahead(read, shown, threads=1, ahead=1)))
                results = map_ahead(
                    lambda window: classify_window(self.predictor, *window), windows, threads=1, ahead=1
                )
            else:
                results = map_on_cluster(client, self.predictor, read_and_classify, shown)
            stack.enter_context(closing(results))
            advance = stack.enter_context(progress("Mapping", len(shown)))
            for task, has_ground in zip(self.tasks, is_shown, strict=True):
                if not has_ground:
                    yield task.without_ground(len(self.predictor.class_names))
                    continue
                window = next(results)
                if client is not None and see_pixels is not None:
                    read(task)
                self._note(task, window)
                advance()
                yield window

    def gaps(self) -> Iterator[tuple[Window, np.ndarray]]:
        """Reads again the windows that had missing pixels, and says where those are valid."""
        for task in self.with_gaps:
            yield task.window, task.read(self.image)[2]

    def report(self, name: str) -> None:
        """Warns of values, fill and imagery that the model was not trained on, and of damage."""
        self.watch.report(count=False)
        warn_of_novelty(self.unfamiliar, self.classified, f"tiles of {name}", ALARMS_IN_A_MAP)
        is_said = "--nodata" in (self.tasks[0].choice.note or "")
        for fill, count in self.fills.most_common(1):
            if count >= _LEAST_FILL_SHARE * self.classified and not is_said:
                warn(
                    f"{count} of {self.classified} tiles of {name} hold nothing but the value {fill:g}, and "
                    f"got a class. If that is fill, pass --nodata {fill:g}."
                )
        share = self.incomplete / max(self.pixels_read, 1)
        if share >= _LEAST_INCOMPLETE_SHARE and "no values" not in (self.tasks[0].choice.note or ""):
            warn(
                f"About {share:.1%} of {name} has no values in some bands, and its class rests on the others "
                "and on the pixels around. A model trained without those, by --bands, may do better there."
            )
        if self.damaged:
            warn(f"{self.damaged} of {len(self.tasks)} windows of {name} are damaged, and have no class.")

    def _note(self, task: WindowTask, window: WindowProbabilities) -> None:
        self.watch.see(task.path.name, window.value_range, self.image.dtype.name)
        self.damaged += window.is_damaged
        self.incomplete += window.incomplete
        self.pixels_read += task.window.width * task.window.height
        self.classified += window.classified
        self.unfamiliar += window.unfamiliar
        self.fills.update(window.fills)
        if window.has_gaps and window.classified and not window.is_damaged:
            self.with_gaps.append(task)
