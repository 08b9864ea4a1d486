"""Classifies a raster one window at a time, and puts the windows together again."""

import itertools
import math
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from rasterio.windows import Window
from scipy import ndimage, sparse

from keras_rs.classifier.novelty import warn_of_novelty
from keras_rs.classifier.runner import Arrays
from keras_rs.errors import UnreadableError, note
from keras_rs.inference.trained import TrainedModel
from keras_rs.inference.workers import map_on_cluster
from keras_rs.maps.cells import classify_cells
from keras_rs.maps.labels.raster_labels import Read
from keras_rs.maps.source import open_ground
from keras_rs.maps.tiling import Axis, Layout
from keras_rs.progress import progress
from keras_rs.raster.choice import BandChoice
from keras_rs.raster.locations import Source
from keras_rs.raster.read_options import ReadOptions
from keras_rs.raster.reader import Raster
from keras_rs.raster.sources import gdal_settings
from keras_rs.threads import map_ahead

# A window's pixels, and which of them are ground to map. None if a damaged part was skipped.
Content = tuple[np.ndarray, np.ndarray] | None
# Squares that start in one block of this side are read at once.
_BLOCK = 128
# The share of a familiar raster's tiles that may be unfamiliar: it shows more than any labels do.
_USUAL_ALARMS = 0.2
# How many cells of a model that answers per cell a border between classes bears on.
_BORDER_CELLS = 4
# What is summed over a cell's tiles, before the probabilities. Dividing by the weight gives the means.
_WEIGHT, _VALID_SHARE, _NOVELTY = range(3)
_EXTRA_SUMS = 3


@dataclass(frozen=True)
class RasterReader:
    """An open raster and how it is read. Its pixels are float32, with NaN for what is missing."""

    source: Source
    image: Raster
    choice: BandChoice
    options: ReadOptions

    def read(self, window: Window, margin: int = 0) -> np.ndarray:
        """A window's pixels. They are missing from `margin` pixels outside the area of interest on."""
        pixels = self.read_undamaged(window, margin)
        if pixels is None:
            return np.full((window.height, window.width, len(self.choice.indexes)), np.nan, np.float32)
        return pixels

    def read_undamaged(self, window: Window, margin: int) -> np.ndarray | None:
        """Likewise, but None if a damaged part was skipped."""
        try:
            with gdal_settings():  # They are per thread.
                pixels = self.image.read_with_context(window, margin) if margin else self.image.read(window)
        except UnreadableError:
            if self.options.skip_unreadable:
                return None
            raise
        return pixels.to_float(self.choice, self.options)

    @property
    def extent(self) -> Window:
        """The window around the area of interest's largest part, or else the whole raster."""
        return self.image.extent or self.image.clipped(None)


def squares(read: Read, shape: tuple[int, int], corners: np.ndarray, side: int) -> Iterator[tuple[int, Any]]:
    """The index and the values of a square at each corner (row and column), cut off at the raster's edges."""
    starts = corners.clip(0)
    stops = np.minimum(corners + side, shape)
    blocks = np.unique(starts // _BLOCK, axis=0, return_inverse=True)[1]
    for block in np.unique(blocks):
        near = np.flatnonzero(blocks == block)
        first = starts[near].min(axis=0)
        values = read(Window.from_slices(*zip(first.tolist(), stops[near].max(axis=0).tolist(), strict=True)))
        for index in near.tolist():
            yield index, values[*map(slice, starts[index] - first, stops[index] - first)].copy()


class WindowProbabilities(NamedTuple):
    """For a block of cells from (`top`, `left`), the sums over the tiles on each; and what was noticed.

    Attributes:
        classified, unfamiliar: How many tiles got a class, and how many of those are unlike the training's.
    """

    top: int
    left: int
    sums: np.ndarray
    is_damaged: bool = False
    has_gaps: bool = True
    classified: int = 0
    unfamiliar: float = 0

    @classmethod
    def empty(cls, trained: TrainedModel, is_damaged: bool = False) -> "WindowProbabilities":
        """The result where there is nothing to classify."""
        return cls(0, 0, np.zeros((0, 0, _EXTRA_SUMS + len(trained.class_names)), np.float32), is_damaged)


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
        valid_share = np.nan_to_num(means[..., _VALID_SHARE])
        return cls(top, means[..., _EXTRA_SUMS:], means[..., _NOVELTY], valid_share)


@dataclass(frozen=True)
class WindowTask:
    """The tiles `rows` x `columns` of a raster. It holds all that a worker needs."""

    source: Source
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

    def read(self, image: Raster) -> Content:
        """What the open raster has under the tiles."""
        reader = RasterReader(self.source, image, self.choice, self.options)
        pixels = reader.read_undamaged(self.window, margin=max(self.layout.tile))
        return None if pixels is None else (pixels, image.ground(self.window, pixels))

    def tile(self, pixels: np.ndarray, corner: np.ndarray) -> np.ndarray:
        """One tile of the window's pixels."""
        return padded(pixels[corner[0] :, corner[1] :], self.layout.tile)


def padded(pixels: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """The first rows and columns. Too few are mirrored, since stretching would change the resolution."""
    tile = pixels[: size[0], : size[1]]
    lacking = (0, size[0] - tile.shape[0]), (0, size[1] - tile.shape[1]), (0, 0)
    return np.pad(tile, lacking, "symmetric") if np.any(lacking) else tile


def read_and_classify(trained: TrainedModel, task: WindowTask) -> WindowProbabilities:
    """One task, on a worker that opens the raster itself."""
    with open_ground(task.source, task.options, trained.metadata.imagery) as image:
        content = task.read(image)
    return classify_window(trained, task, content)


def classify_window(trained: TrainedModel, task: WindowTask, content: Content) -> WindowProbabilities:
    """Classifies what the task has read. Empty tiles cost no inference, and empty cells get no answer."""
    if content is None:
        return WindowProbabilities.empty(trained, is_damaged=True)
    pixels, ground = content
    down = task.layout.down
    across = task.layout.across
    has_gaps = not ground.all()
    valid_share = _valid_shares(ground if has_gaps else None, task)
    is_needed = (down.coverage(task.rows).T @ valid_share @ across.coverage(task.columns)).ravel() > 0
    if not is_needed.any():
        return WindowProbabilities.empty(trained)

    probabilities, scores = _classify_tiles(trained, task, pixels, task.corners[is_needed])
    _, rows, columns, classes = probabilities.shape
    has_class = ~np.isnan(probabilities[:, 0, 0, 0])
    tiles = np.flatnonzero(is_needed)[has_class]
    values = np.zeros((len(is_needed), rows, columns, _EXTRA_SUMS + classes), np.float32)
    values[tiles, ..., _WEIGHT] = 1
    values[tiles, ..., _NOVELTY] = np.nan_to_num(scores[has_class])
    values[tiles, ..., _EXTRA_SUMS:] = probabilities[has_class]
    # The tiles' answers side by side, as the tiles lie.
    values = values.reshape(len(task.rows), len(task.columns), rows, columns, -1).swapaxes(1, 2)
    values = values.reshape(len(task.rows) * rows, len(task.columns) * columns, -1)
    reach = _BORDER_CELLS if trained.metadata.cell_size else math.ceil(down.tile / down.stride)
    unfamiliar = _unfamiliar(values, reach) / (rows * columns)
    for weights in (down.weights(task.rows, rows), across.weights(task.columns, columns)):
        summed = sparse.csr_array(weights) @ values.reshape(len(values), -1)
        values = summed.reshape(len(weights), *values.shape[1:]).swapaxes(0, 1)
    sums = values * (valid_share > 0)[..., None]
    sums[..., _VALID_SHARE] = sums[..., _WEIGHT] * valid_share
    top = down.covered(task.rows).start
    left = across.covered(task.columns).start
    return WindowProbabilities(top, left, sums, False, has_gaps, len(tiles), unfamiliar)


def _unfamiliar(values: np.ndarray, reach: int) -> int:
    """How many answers are unfamiliar, except on a border of classes between familiar ground.

    A tile that straddles two classes is unlike the training scenes of either, and no cause for alarm.
    """
    is_unfamiliar = values[..., _NOVELTY] > 1
    has_class = values[..., _WEIGHT] > 0
    classes = values[..., _EXTRA_SUMS:].argmax(axis=-1)
    side = 2 * reach + 1
    highest = ndimage.maximum_filter(np.where(has_class, classes, -1), side)
    lowest = ndimage.minimum_filter(np.where(has_class, classes, values.shape[-1]), side)
    is_excused = (lowest < highest) & ndimage.grey_closing(has_class & ~is_unfamiliar, side)
    return int(np.count_nonzero(is_unfamiliar & ~is_excused))


def _classify_tiles(
    trained: TrainedModel, task: WindowTask, pixels: np.ndarray, corners: np.ndarray
) -> Arrays:
    """A grid of probabilities for each tile, which for a scene classifier is 1 x 1; and one of novelty."""
    if trained.metadata.cell_size:
        return classify_cells(trained, (task.tile(pixels, corner) for corner in corners), len(corners))
    probabilities = np.empty((len(corners), len(trained.class_names)), np.float32)
    scores = np.empty(len(corners), np.float32)
    is_shared = np.zeros(len(corners), bool)
    if task.layout.sharing is not None:
        trunk = trained.part(task.layout.sharing)
        is_shared = trunk.takes(corners)
        if np.isnan(pixels.min()):  # Each tile fills its gaps from its own valid pixels.
            gaps = np.isnan(pixels).any(axis=-1, keepdims=True)
            is_shared &= [not task.tile(gaps, corner).any() for corner in corners]
        if is_shared.any():
            probabilities[is_shared], scores[is_shared] = trunk(pixels, corners[is_shared])
    if not is_shared.all():
        tiles = (task.tile(pixels, corner) for corner in corners[~is_shared])
        probabilities[~is_shared], scores[~is_shared] = trained.with_novelty(tiles)
    return [probabilities[:, None, None], scores[:, None, None]]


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


@dataclass
class WindowStream:
    """The windows of one raster. Reading, inference and the caller's writing overlap."""

    trained: TrainedModel
    image: Raster
    tasks: list[WindowTask]
    damaged: int = 0
    classified: int = 0
    unfamiliar: float = 0
    with_gaps: list[WindowTask] = field(default_factory=list)

    def classify(
        self, client: Any, see_pixels: Callable[[Window, np.ndarray], None] | None
    ) -> Generator[WindowProbabilities, None, None]:
        """Each window's probabilities, from the Dask `client` if there is one."""

        def read(task: WindowTask) -> Content:
            content = task.read(self.image)
            if see_pixels is not None and content is not None:
                pixels, ground = content
                see_pixels(task.window, np.where(ground[..., None], pixels, np.nan))
            return content

        is_shown = [self.image.shows(task.window) for task in self.tasks]
        shown = list(itertools.compress(self.tasks, is_shown))
        with ExitStack() as stack:
            if client is None:
                contents = stack.enter_context(closing(map_ahead(read, shown, threads=1, ahead=1)))
                jobs = zip(shown, contents, strict=True)
                results = map_ahead(lambda job: classify_window(self.trained, *job), jobs, threads=1, ahead=1)
            else:
                results = map_on_cluster(client, self.trained, read_and_classify, shown)
            stack.enter_context(closing(results))
            advance = stack.enter_context(progress("Mapping", len(shown)))
            for task, has_ground in zip(self.tasks, is_shown, strict=True):
                if not has_ground:
                    yield WindowProbabilities.empty(self.trained)
                    continue
                window = next(results)
                if client is not None and see_pixels is not None:
                    read(task)
                self.damaged += window.is_damaged
                self.classified += window.classified
                self.unfamiliar += window.unfamiliar
                if window.has_gaps and window.classified:
                    self.with_gaps.append(task)
                advance()
                yield window

    def gaps(self) -> Iterator[tuple[Window, np.ndarray]]:
        """Reads again the windows that had missing pixels, and says where those are valid."""
        for task in self.with_gaps:
            if content := task.read(self.image):
                yield task.window, content[1]

    def report(self) -> None:
        """Warns of imagery that the model was not trained on, and says what was skipped."""
        warn_of_novelty(round(self.unfamiliar), self.classified, "map's tiles", _USUAL_ALARMS)
        if self.damaged:
            note(f"{self.damaged} of the raster's {len(self.tasks)} windows are damaged, and have no class.")
