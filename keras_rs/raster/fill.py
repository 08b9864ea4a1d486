"""Finds the fill that no tag declares: a flat collar, a blank sheet, and holes of a value such as -9999."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from rasterio.windows import Window

from keras_rs.raster.bands import layers_of
from keras_rs.raster.imagery import LARGEST_VALUE
from keras_rs.raster.raster import Pixels, Raster, RasterFile, window_at
from keras_rs.raster.survey import FILL_VALUES, sentinels_in
from keras_rs.raster.views import View

# Where a collar is looked for, in halves of the height and width: the corners, and the middle of each edge.
_EDGE_POINTS = ((0, 0), (0, 2), (2, 0), (2, 2), (0, 1), (1, 0), (1, 2), (2, 1))
_LEAST_COLLAR_SHARE = 0.02
# Fill must stand out from imagery of this size, and with more than this many values.
_LEAST_SIDE = 32
_FEW_VALUES = 16
_PROBES = 8


class Unfilled(View):
    """A scene without its undeclared fill. The same file always gives the same, whatever is read first."""

    def __init__(self, raster: Raster) -> None:
        super().__init__(raster)
        # Each value of fill, with the bands that must all hold it, or None if any one may.
        self._fills: list[tuple[float, list[int] | None]] | None = None
        self._whole: Pixels | None = None
        self._is_masked = False

    def read(self, window: Window | None = None) -> Pixels:
        pixels = self.parts[0].read(window)
        values = pixels.values
        if self._fills is None:
            self._whole = pixels if values.shape[:2] == self.shape else None
            self._fills = self._survey()
            self._whole = None
            self.fill |= {value for value, bands in self._fills if bands}
        holes = list(sentinels_in(values).items())
        for value, bands in self._fills:
            is_hole = values == value
            if bands:
                is_collar = is_hole[..., bands].all(axis=-1, keepdims=True)
                is_hole = is_collar & np.isin(np.arange(self.band_count), bands)
            holes.append((value, is_hole))
        for value, is_hole in holes:
            if (is_hole if pixels.missing is None else is_hole & ~pixels.missing).any():
                self.fill |= {value}
                pixels = pixels.without(is_hole)
        return pixels

    def _survey(self) -> list[tuple[float, list[int] | None]]:
        extent = self.extent if self.extent and self.is_remote else self.clipped(None)
        if not extent.width or (self.is_remote and self.tags[0].nodata is not None):
            return []
        fills: list[tuple[float, list[int] | None]] = []
        if self.dtype.itemsize > 1:
            centre = self._shown(window_at(extent, (1, 1)))
            fills += [(value, None) for value in _far_values(centre[::2, ::2])]
        self._is_masked = self.parts[0].alpha(self._whole) in ("transparency", "blank")
        edges = [self._shown(window_at(extent, point, 1))[0, 0] for point in _EDGE_POINTS]
        for bands in layers_of(self.tags[: self.band_count - self._is_masked]).values():  # Date by date.
            for point, edge in zip(_EDGE_POINTS, edges, strict=True):
                # Most pixels differ between their bands, which spares a look at their surroundings.
                if len(set(edge[bands].tolist())) == 1 and abs(edge[bands[0]]) < LARGEST_VALUE:
                    window = window_at(extent, point)
                    if _is_collar(self._shown(window)[..., bands], point, window == extent):
                        fills.append((float(edge[bands[0]]), bands))
                        break
            else:
                is_one_file = isinstance(self.parts[0], RasterFile) and not self.is_remote
                if is_one_file and len(bands) > 1 and self._has_blank_sheet(bands):
                    fills.append((0.0, bands))
        return fills

    def _shown(self, window: Window) -> np.ndarray:
        """A window's values, with NaN where they are known to be missing, or are damaged."""
        if self._whole is None:
            pixels = next(self.parts[0].samples([window]), None)
            if pixels is None:
                return np.full((window.height, window.width, self.band_count), np.nan)
            at = np.s_[:, :]
        else:
            pixels = self._whole
            at = window.toslices()
        values = pixels.values[at]
        if self._is_masked:
            values = np.where(values[..., -1:] == 0, np.nan, values)
        return values if pixels.missing is None else np.where(pixels.missing[at], np.nan, values)

    def _has_blank_sheet(self, bands: list[int]) -> bool:
        """Whether a black rectangle lies inside a mosaic. Dark water has no such corners."""

        def is_black(*window: Any) -> np.ndarray:
            return (self._shown(Window(*map(int, window)))[..., bands] == 0).all(axis=-1)

        if self._whole is not None and self._whole.values[::4, ::4, bands].any(axis=-1).all():
            return False
        rows, columns = ((2 * np.arange(_PROBES) + 1) * side // (2 * _PROBES) for side in self.shape)
        for row in rows:
            for column in columns:
                if is_black(column, row, 1, 1).all():
                    before = np.flatnonzero(~is_black(0, row, column + 1, 1))
                    above = np.flatnonzero(~is_black(column, 0, 1, row + 1))
                    if len(before) and len(above):
                        corner = is_black(before[-1], above[-1], _LEAST_SIDE + 1, _LEAST_SIDE + 1)
                        is_square = corner[1:, 1:].sum() == _LEAST_SIDE**2
                        if is_square and not (corner[0].any() or corner[:, 0].any()):
                            return True
        return False


def _pixel_at(shape: Sequence[int], point: tuple[int, int]) -> tuple[int, int]:
    """The row and column of one of `_EDGE_POINTS`."""
    return (shape[0] - 1) * point[0] // 2, (shape[1] - 1) * point[1] // 2


def _far_values(values: np.ndarray) -> set[float]:
    """Any other value that recurs at either end, far from all the rest. Glare is nearer than fill."""
    levels, counts = np.unique(values[np.abs(values) < LARGEST_VALUE], return_counts=True)
    if len(levels) <= _FEW_VALUES:
        return set()
    levels = levels.astype(float)
    spread = levels[-2] - levels[1]
    ends = ((0, levels[1] - levels[0], 10), (-1, levels[-1] - levels[-2], 100))
    return {
        float(levels[end])
        for end, gap, factor in ends
        if counts[end] > 3 and gap > factor * spread and levels[end]
    }


def _is_collar(values: np.ndarray, point: tuple[int, int], is_whole: bool) -> bool:
    """Whether the value at this point, which is the same in every band, is a fill around the imagery."""
    row, column = _pixel_at(values.shape, point)
    fill, *others = values[row, column].tolist()
    # White in the middle of an edge is as often a roof or a cloud.
    if (fill > 0 and 1 in point) or not _runs_along_an_edge(values, row, column):
        return False
    is_usual = fill in FILL_VALUES
    # In one band, flat ground may be a lake in an elevation model.
    if not is_usual and (min(values.shape[:2]) < _LEAST_SIDE or not others):
        return False
    distance = np.abs(np.nan_to_num(values.astype(np.float32), nan=fill) - np.float32(fill)).max(axis=-1)
    if not distance.any():
        return is_usual and bool(others) and not is_whole
    is_flat = (distance[:, 1:] == distance[:, :-1])[distance[:, 1:] > 0]
    if len(np.unique(distance)) <= _FEW_VALUES or is_flat.mean() > 0.8:  # Classes, or a drawing.
        return False
    # Lossy compression leaves ripples in a collar, near its edge.
    ripples = (0, np.percentile(distance[distance > 0], 75) / 10) if is_usual else (0,)
    return any(_is_cut_off(distance, ripple) for ripple in ripples)


def _runs_along_an_edge(values: np.ndarray, row: int, column: int) -> bool:
    """Whether a pixel's value fills two fifths of an edge that it lies on."""
    fill = values[row, column, 0]
    lines = []
    if row in (0, values.shape[0] - 1):
        lines.append(values[row])
    if column in (0, values.shape[1] - 1):
        lines.append(values[:, column])
    return any(np.mean(line == fill) > 0.4 for line in lines)


def _is_cut_off(distance: np.ndarray, ripple: float) -> bool:
    """Tells a collar from shadow or glare, which fade into the scene and recur inside it."""
    from scipy import ndimage  # Slow to import, and seldom needed.

    parts, _ = ndimage.label(distance <= ripple)
    seeds = (_pixel_at(distance.shape, point) for point in _EDGE_POINTS)
    collar = np.isin(parts, [parts[seed] for seed in seeds if distance[seed] == 0])
    area, rest = np.count_nonzero(collar), distance[~collar]
    if area < _LEAST_COLLAR_SHARE * distance.size:
        return False
    depth = ndimage.distance_transform_cdt(~collar)[~collar]
    pieces, _ = ndimage.label(~collar)
    return bool(
        np.mean(distance[collar] == 0) > 0.6
        and np.count_nonzero(rest == 0) < area / 10
        and np.bincount(pieces[~collar]).max() > 0.9 * rest.size
        and np.median(rest[depth <= 2]) > 0.6 * np.median(rest[depth <= 16])
    )
