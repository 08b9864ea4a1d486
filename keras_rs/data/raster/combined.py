"""Several files read as one raster, window by window and with no copy."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
from affine import Affine
from rasterio.windows import Window

from keras_rs.data.raster.bands import BandChoice, choose_bands
from keras_rs.data.raster.georeferencing import Georeferencing
from keras_rs.data.raster.options import ReadOptions
from keras_rs.data.raster.raster import Pixels, Raster
from keras_rs.data.raster.survey import FILL_VALUES
from keras_rs.data.raster.tags import BandContext, Bands
from keras_rs.errors import UnreadableError

# A mosaic may have more sheets than a process may open files.
_OPEN_FILES = 48
# World files round their coordinates, so grids this close, in pixels, are the same.
_TOLERANCE = 0.01


@dataclass(frozen=True)
class Part:
    """What is known of a band file or a sheet while it is closed."""

    open: Callable[[], Raster]
    files: Sequence[Path]
    place: Georeferencing
    tags: Bands
    is_striped: bool
    is_map: bool

    @classmethod
    def of(cls, opener: Callable[[], Raster]) -> Self:
        """Opens it once, for its header."""
        raster = opener()
        raster.close()
        return cls(opener, raster.files, raster.place, raster.tags, raster.is_striped, raster.is_map)

    @property
    def name(self) -> str:
        """The name of its first file."""
        return self.files[0].name

    @property
    def pixel_area(self) -> float:
        """In the units of its CRS; without one, as a share of the image."""
        transform = self.place.transform
        return 1 / math.prod(self.place.shape) if transform is None else abs(transform.determinant)

    def onto(self, grid: Georeferencing) -> Affine:
        """From this part's columns and rows to the grid's. Without transforms, both cover the same ground."""
        if self.place.transform is None or grid.transform is None:
            return Affine.scale(grid.shape[1] / self.place.shape[1], grid.shape[0] / self.place.shape[0])
        return Affine(*(_matrix(~grid.transform) @ _matrix(self.place.transform)).flat[:6])

    def bounds(self, grid: Georeferencing) -> np.ndarray:
        """Its top, left, bottom and right, in the grid's pixels."""
        height, width = self.place.shape
        columns, rows, _ = _matrix(self.onto(grid)) @ [[0, width], [0, height], [1, 1]]
        return np.array([rows.min(), columns.min(), rows.max(), columns.max()])

    def is_parallel(self, grid: Georeferencing) -> bool:
        """Whether its rows and columns run like the grid's."""
        onto = self.onto(grid)
        return (abs(onto.b) + abs(onto.d)) * max(self.place.shape) < 50 * _TOLERANCE


class _Combined(Raster):
    """Parts on one grid, which covers them all. A pixel takes the part's pixel under its centre."""

    def __init__(self, parts: Sequence[Part], finest: Part) -> None:
        bounds = np.array([part.bounds(finest.place) for part in parts])
        # The pixels whose centres lie inside.
        first = np.floor(bounds[:, :2].min(axis=0) + 0.5 + _TOLERANCE).astype(int)
        last = np.ceil(bounds[:, 2:].max(axis=0) - 0.5 - _TOLERANCE).astype(int)
        (top, left), (height, width) = first.tolist(), (last - first).tolist()
        self.shape = height, width
        self.place = finest.place.regrid(self.shape, (top, left))
        self.files = [file for part in parts for file in part.files]
        self.is_striped = any(part.is_striped for part in parts)
        self._parts, self._bounds = parts, bounds - np.tile(first, 2)
        self._open: dict[int, Raster] = {}

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1].close()

    def _empty(self, window: Window | None) -> tuple[Window, np.ndarray, np.ndarray]:
        whole = Window(0, 0, self.shape[1], self.shape[0])
        window = whole if window is None else window.intersection(whole)
        shape = self.band_count, int(window.height), int(window.width)
        return (
            window,
            np.moveaxis(np.zeros(shape, self.dtype), 0, -1),
            np.moveaxis(np.ones(shape, bool), 0, -1),
        )

    def _read_part(self, index: int, window: Window) -> tuple[tuple[slice, slice], Pixels] | None:
        """Where in the window a part lies, if anywhere, and its pixels there."""
        part = self._parts[index]
        onto, (height, width) = part.onto(self.place), part.place.shape
        down, rows = _under(window.row_off, window.height, onto.f, onto.e, height)
        across, columns = _under(window.col_off, window.width, onto.c, onto.a, width)
        if not (len(rows) and len(columns)):
            return None
        try:
            pixels = self._opened(index).read(
                Window.from_slices((rows.min(), rows.max() + 1), (columns.min(), columns.max() + 1))
            )
        except UnreadableError as error:
            raise UnreadableError(f"{part.name}: {error}" if len(part.files) == 1 else str(error)) from None
        if (np.diff(rows) != 1).any() or (np.diff(columns) != 1).any():
            grid = np.ix_(rows - rows.min(), columns - columns.min())
            pixels = Pixels(pixels.values[grid], None if pixels.missing is None else pixels.missing[grid])
        return (down, across), pixels

    def _opened(self, index: int) -> Raster:
        self._open[index] = self._open.pop(index) if index in self._open else self._parts[index].open()
        while len(self._open) > 1 and sum(len(raster.files) for raster in self._open.values()) > _OPEN_FILES:
            self._open.pop(next(iter(self._open))).close()
        return self._open[index]


class Stack(_Combined):
    """Files of one band each, on the grid of `finest`, in a type that holds them all."""

    def __init__(self, parts: Sequence[Part], names: Sequence[str], finest: Part) -> None:
        super().__init__(parts, finest)
        self.dtype = np.result_type(*(part.tags.dtype for part in parts))
        self.tags = Bands(
            tuple(names),
            ("undefined",) * len(parts),
            dtype=self.dtype.name,
            scalings=tuple(part.tags.scalings[0] for part in parts),
            nodata=tuple(part.tags.nodata[0] for part in parts),
            is_stacked=True,
        )

    def read(self, window: Window | None = None) -> Pixels:
        window, values, missing = self._empty(window)
        for index in range(len(self._parts)):
            if found := self._read_part(index, window):
                where, pixels = found
                values[*where, index] = pixels.values[..., 0]
                missing[*where, index] = False if pixels.missing is None else pixels.missing[..., 0]
        if self.dtype == np.uint8 and len(set(self.tags.nodata)) == 1 and self.tags.nodata[0] is not None:
            missing &= missing.all(axis=-1, keepdims=True)  # As in one file: see `nodata_mask`.
        return Pixels(values, missing if missing.any() else None)

    def _opened(self, index: int) -> Raster:
        if index not in self._open:  # Every window needs every band.
            self._open[index] = self._parts[index].open()
        return self._open[index]


class Mosaic(_Combined):
    """Sheets with the bands and units of the first. Where they overlap, the first that shows ground wins."""

    def __init__(self, parts: Sequence[Part], finest: Part, has_transparency: bool) -> None:
        super().__init__(parts, finest)
        sheets = [
            replace(part.tags, alpha="transparency")
            if has_transparency and part.tags.colours[-1] == "alpha"
            else part.tags
            for part in parts
        ]
        self._choices = [choose_bands(sheet, BandContext(usual=sheets[0]), ReadOptions()) for sheet in sheets]
        self.notes = sorted(
            {choice.note.replace("scenes", "sheets") for choice in self._choices if choice.note}
        )
        self.band_counts = [len(choice.indexes) for choice in self._choices]
        self.dtype = np.result_type(
            *(sheet.dtype for sheet in sheets), *("float32" for choice in self._choices if choice.scalings)
        )
        first, data = sheets[0], slice(self.band_counts[0])
        is_alike = all(sheet.nodata[data] == first.nodata[data] for sheet in sheets)
        self.tags = Bands(
            first.names[data],
            tuple("undefined" if colour == "alpha" else colour for colour in first.colours[data]),
            dtype=self.dtype.name,
            scalings=first.scalings[data],
            is_stacked=first.is_stacked,
            nodata=first.nodata[data] if is_alike else (None,) * self.band_counts[0],
        )

    def read(self, window: Window | None = None) -> Pixels:
        window, values, missing = self._empty(window)
        start = np.array([window.row_off, window.col_off])
        touches = (self._bounds[:, :2] < start + values.shape[:2]) & (self._bounds[:, 2:] > start)
        for index in np.flatnonzero(touches.all(axis=1)).tolist():
            if found := self._read_part(index, window):
                where, pixels = found
                new, is_gap = _as_first_sheet(pixels, self._choices[index])
                if missing[where].all():
                    values[where], missing[where] = new, is_gap
                else:
                    is_better = _ground(new, is_gap) > _ground(values[where], missing[where])
                    values[where][is_better], missing[where][is_better] = new[is_better], is_gap[is_better]
        return Pixels(values, missing if missing.any() else None)


def _as_first_sheet(pixels: Pixels, choice: BandChoice) -> tuple[np.ndarray, np.ndarray]:
    """A sheet's values and where they are missing, in the mosaic's band order and units."""
    values, missing = pixels.values, pixels.missing
    if choice == BandChoice(tuple(range(values.shape[-1]))):
        return values, np.zeros_like(values, bool) if missing is None else missing
    floats = pixels.to_float(choice, ReadOptions())
    return floats if choice.scalings else values[..., list(choice.indexes)], np.isnan(floats)


def _ground(values: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """How much each pixel shows: nothing, what may be an undeclared collar, some bands, or all."""
    present = np.count_nonzero(~missing & (values == values), axis=-1)
    is_flat = (values == values[..., :1]).all(axis=-1) & np.isin(values[..., 0], list(FILL_VALUES))
    return np.where(is_flat, np.minimum(present, 1), 2 * present)


def _under(start: int, count: int, origin: float, step: float, size: int) -> tuple[slice, np.ndarray]:
    """Along one axis: which of `count` pixels from `start` lie on a part, and on which of its pixels."""
    own = np.floor((start + np.arange(count) + 0.5 - origin) / step + _TOLERANCE).astype(int)
    inside = np.flatnonzero((own >= 0) & (own < size))
    return slice(inside[0], inside[-1] + 1) if len(inside) else slice(0), own[inside]


def _matrix(transform: Affine) -> np.ndarray:
    return np.reshape(tuple(transform), (3, 3))
