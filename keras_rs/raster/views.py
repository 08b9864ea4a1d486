"""One raster seen another way: opened on demand, without its clouds, or on another grid."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from rasterio import warp
from rasterio.windows import Window, subdivide

from keras_rs.errors import UnreadableError
from keras_rs.raster.choice import BandChoice
from keras_rs.raster.georeferencing import GRID_TOLERANCE, Georeferencing
from keras_rs.raster.providers import Quality
from keras_rs.raster.raster import Pixels, Raster, nodata_mask
from keras_rs.raster.read_options import ReadOptions

# A raster may have more files than a process may open: 256 on macOS.
_OPEN_FILES = 100
# The most values that are read at once, to be resampled.
_WARPED_VALUES = 2**24


class View(Raster):
    """Another raster's grid and bands. A subclass says how its pixels are had."""

    def __init__(self, raster: Raster) -> None:
        for name in ("shape", "dtype", "place", "tags", "files", "is_striped", "is_remote", "is_map"):
            setattr(self, name, getattr(raster, name))
        self.parts = [raster]


class Part(View):
    """One file of several. It is opened when it is read, and its faults carry its name.

    The parts of a raster share `open_files`, in which the one that was read longest ago makes room.
    """

    def __init__(self, opener: Callable[[], Raster], open_files: dict["Part", Raster]) -> None:
        raster = opener()
        raster.close()
        super().__init__(raster)
        self.parts = []
        self.pages = raster.pages
        self._open = opener
        self._open_files = open_files
        self._tagged = [band.nodata for band in raster.tags]

    def read(self, window: Window | None = None) -> Pixels:
        if len(self._open_files) >= _OPEN_FILES and self not in self._open_files:
            next(iter(self._open_files)).close()
        try:
            self._open_files[self] = raster = self._open_files.pop(self, None) or self._open()
            pixels = raster.read(window)
        except UnreadableError as error:
            raise UnreadableError(f"{self.name}: {error}") from None
        nodata = [band.nodata for band in self.tags]  # A catalogue may know what the file's tags do not.
        return pixels if nodata == self._tagged else pixels.without(nodata_mask(pixels.values, nodata))

    def close(self) -> None:
        if raster := self._open_files.pop(self, None):
            raster.close()


class Screened(View):
    """A scene without the ground that its quality layers call fill, cloud or shadow.

    Each layer is a raster, the first of its bands that holds it, and its meaning.
    """

    def __init__(self, raster: Raster, layers: Sequence[tuple[Raster, int, Quality]]) -> None:
        super().__init__(raster)
        self.parts = [raster, *(layer for layer, _, _ in layers if layer is not raster)]
        self.files = list(dict.fromkeys(file for part in self.parts for file in part.files))
        self._layers = layers

    def read(self, window: Window | None = None) -> Pixels:
        window = self.clipped(window)
        fill, cloud = self._flags(window)
        return self.parts[0].read(window).without(fill | cloud)

    def count_clouds(self) -> np.ndarray:
        """In a sample: how many pixels are fill, how many are cloud or shadow, and how many there are."""
        counts = np.zeros(3, int)
        for window in self.spread_windows():
            with suppress(UnreadableError):  # It is reported when its pixels are needed.
                fill, cloud = self._flags(window)
                counts += fill.sum(), (cloud & ~fill).sum(), fill.size
        return counts

    def _flags(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        fill, cloud = np.zeros((2, window.height, window.width), bool)
        for layer, first, quality in self._layers:
            if found := read_onto(layer, self.place, window):
                where, pixels = found
                values = np.nan_to_num(pixels.values[..., first : first + quality.band_count])
                codes = values.astype(np.int32)
                fill[where] |= quality.fill(codes)
                cloud[where] |= quality.cloud(codes)
        return fill, cloud


class Warped(View):
    """A raster resampled onto another grid, in any CRS."""

    def __init__(self, raster: Raster, place: Georeferencing, resampling: warp.Resampling) -> None:
        super().__init__(raster)
        self._resampling = resampling
        self.shape = place.shape
        self.place = place
        self.is_striped = False
        if resampling != warp.Resampling.nearest:
            self.dtype = np.dtype(np.float32)
            self.tags = replace(raster.tags.with_all(nodata=None), dtype="float32")
        # Fixed here, or GDAL would guess it anew for each window, and the windows would not fit together.
        resolutions = raster.place.ground_resolution() or 1, place.ground_resolution() or 1
        self._scale = min(resolutions[0] / resolutions[1], 1)

    def shows(self, window: Window) -> bool:
        return bool(self._under(window).width)

    def read(self, window: Window | None = None) -> Pixels:
        values = self._resampled(self.clipped(window)).transpose(1, 2, 0)
        missing = np.isnan(values)
        if self.dtype.kind != "f":
            values = np.nan_to_num(values).astype(self.dtype)
        return Pixels(values, missing if missing.any() else None)

    def _resampled(self, window: Window) -> np.ndarray:
        source = self.parts[0]
        left, top, width, height = window.flatten()
        planes = np.full((self.band_count, height, width), np.nan, np.float32)
        under = self._under(window)
        if not under.width:
            return planes
        if under.width * under.height * self.band_count > _WARPED_VALUES and width * height > 1:
            is_tall = height >= width
            size = ((height + 1) // 2, width) if is_tall else (height, (width + 1) // 2)
            halves = [self._resampled(half) for half in subdivide(window, *size)]
            return np.concatenate(halves, axis=1 if is_tall else 2)
        floats = source.read(under).to_float(BandChoice(tuple(range(self.band_count))), ReadOptions())
        warp.reproject(
            np.ascontiguousarray(floats.transpose(2, 0, 1)),
            planes,
            src_transform=source.place.regrid(floats.shape[:2], (under.row_off, under.col_off)).transform,
            src_crs=source.place.crs,
            src_nodata=np.nan,
            dst_transform=self.place.regrid((height, width), (top, left)).transform,
            dst_crs=self.place.crs,
            dst_nodata=np.nan,
            resampling=self._resampling,
            XSCALE=self._scale,
            YSCALE=self._scale,
        )
        return planes

    def _under(self, window: Window) -> Window:
        """The source's pixels that a window needs, if it has any there."""
        return self.parts[0].place.window_of(window, self.place, margin=2 + 1 / self._scale)


def read_onto(
    part: Raster, grid: Georeferencing, window: Window
) -> tuple[tuple[slice, slice], Pixels] | None:
    """Where in a grid's window a part lies, if anywhere, and its pixel under each centre there."""
    found = lying_under(part, grid, window)
    if found is None:
        return None
    where, rows, columns = found
    pixels = part.read(window_around(rows, columns))
    if (np.diff(rows) != 1).any() or (np.diff(columns) != 1).any():
        at = np.ix_(rows - rows.min(), columns - columns.min())
        pixels = Pixels(pixels.values[at], None if pixels.missing is None else pixels.missing[at])
    return where, pixels


def lying_under(
    part: Raster, grid: Georeferencing, window: Window
) -> tuple[tuple[slice, slice], np.ndarray, np.ndarray] | None:
    """Which of a window's pixels lie on a part, and on which of its rows and columns."""
    onto = part.place.onto(grid)
    down, rows = _under(window.row_off, window.height, onto.f, onto.e, part.shape[0])
    across, columns = _under(window.col_off, window.width, onto.c, onto.a, part.shape[1])
    return ((down, across), rows, columns) if len(rows) and len(columns) else None


def _under(start: int, count: int, origin: float, step: float, size: int) -> tuple[slice, np.ndarray]:
    """Along one axis: which of `count` pixels from `start` lie on a part, and on which of its pixels."""
    own = np.floor((start + np.arange(count) + 0.5 - origin) / step + GRID_TOLERANCE).astype(int)
    inside = np.flatnonzero((own >= 0) & (own < size))
    return slice(inside[0], inside[-1] + 1) if len(inside) else slice(0), own[inside]


def window_around(rows: np.ndarray, columns: np.ndarray) -> Window:
    """The smallest window that holds these rows and columns."""
    return Window(int(columns.min()), int(rows.min()), int(np.ptp(columns)) + 1, int(np.ptp(rows)) + 1)
