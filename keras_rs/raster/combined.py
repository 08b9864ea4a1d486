"""Several rasters read as one, window by window and with no copy."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
from rasterio.windows import Window

from keras_rs.raster.choice import BandChoice, choose_bands
from keras_rs.raster.georeferencing import GRID_TOLERANCE
from keras_rs.raster.names import Identity
from keras_rs.raster.options import ReadOptions
from keras_rs.raster.raster import Pixels, Raster, nodata_mask
from keras_rs.raster.survey import FILL_VALUES
from keras_rs.raster.tags import BandContext, Bands
from keras_rs.raster.views import lying_under, read_onto, window_around


class _Combined(Raster):
    """Parts on the grid of the finest, extended to cover them all."""

    def __init__(self, parts: Sequence[Raster], finest: Raster) -> None:
        bounds = np.array([part.place.bounds(finest.place) for part in parts])
        # The pixels whose centres lie inside.
        first = np.floor(bounds[:, :2].min(axis=0) + 0.5 + GRID_TOLERANCE).astype(int)
        last = np.ceil(bounds[:, 2:].max(axis=0) - 0.5 - GRID_TOLERANCE).astype(int)
        top, left = first.tolist()
        height, width = (last - first).tolist()
        self.shape = height, width
        self.place = finest.place.regrid(self.shape, (top, left))
        self.files = list(dict.fromkeys(file for part in parts for file in part.files))
        self.is_striped = any(part.is_striped for part in parts)
        self.parts = parts
        self._bounds = bounds - np.tile(first, 2)

    def shows(self, window: Window) -> bool:
        for index in self._touching(window):
            part = self.parts[index]
            if (found := lying_under(part, self.place, window)) and part.shows(window_around(*found[1:])):
                return True
        return False

    def _touching(self, window: Window) -> list[int]:
        start, stop = np.transpose(window.toranges())
        touches = (self._bounds[:, :2] < stop) & (self._bounds[:, 2:] > start)
        return np.flatnonzero(touches.all(axis=1)).tolist()

    def _empty(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        shape = self.band_count, window.height, window.width
        return np.moveaxis(np.zeros(shape, self.dtype), 0, -1), np.moveaxis(np.ones(shape, bool), 0, -1)


class Stack(_Combined):
    """The bands of several parts, in a type that holds them all.

    Bands of one of the `kinds` show the same thing on different dates, and fill each other's gaps.
    `nodata` is a value of the first source that no tag declares.
    """

    def __init__(
        self,
        parts: Sequence[Raster],
        finest: Raster,
        names: Sequence[str],
        identities: Sequence[Identity],
        kinds: Sequence[Hashable] = (),
        nodata: float | None = None,
    ) -> None:
        super().__init__(parts, finest)
        self.dtype = np.result_type(*(part.dtype for part in parts))
        self.tags = Bands(
            tuple(names),
            ("undefined",) * len(names),
            dtype=self.dtype.name,
            scalings=tuple(scaling for part in parts for scaling in part.tags.scalings),
            nodata=tuple(value for part in parts for value in part.tags.nodata),
            is_stacked=True,
            identities=tuple(identities),
        )
        self._starts = np.cumsum([0, *(part.band_count for part in parts)])
        self._nodata = nodata
        dated: defaultdict[Hashable, dict[str, int]] = defaultdict(dict)
        for index, kind in enumerate(kinds):
            if date := identities[index].date:
                dated[kind][date] = index
        self._series = [dict(sorted(series.items())) for series in dated.values() if len(series) > 1]

    def read(self, window: Window | None = None) -> Pixels:
        window = self.clipped(window)
        values, missing = self._empty(window)
        for index in self._touching(window):
            if found := read_onto(self.parts[index], self.place, window):
                where, pixels = found
                bands = slice(*self._starts[index : index + 2])
                values[*where, bands] = pixels.values
                missing[*where, bands] = False if pixels.missing is None else pixels.missing
                if self._nodata is not None and not self.tags.identities[bands.start].source:
                    missing[*where, bands] |= nodata_mask(pixels.values, [self._nodata])
        for series in self._series:
            self._interpolate(values, missing, series)
        if self.tags.identities[-1].source:  # An elevation model alone must not give a cloud a class.
            first = slice(self._starts[1])
            missing |= (missing[..., first] | np.isnan(values[..., first])).all(axis=-1, keepdims=True)
        return Pixels(values, missing if missing.any() else None)

    def _interpolate(self, values: np.ndarray, missing: np.ndarray, series: dict[str, int]) -> None:
        """Fills a band's gaps from its nearest dates before and after, linearly and in physical units."""
        bands = list(series.values())
        gaps = missing[..., bands] | ~np.isfinite(values[..., bands])
        rows, columns = np.nonzero(gaps.any(axis=-1) & ~gaps.all(axis=-1))
        if not len(rows):
            return
        gaps = gaps[rows, columns]
        steps = np.arange(len(bands), dtype=np.int16)
        before = np.maximum.accumulate(np.where(gaps, -1, steps), axis=1)
        after = np.minimum.accumulate(np.where(gaps, len(bands), steps)[:, ::-1], axis=1)[:, ::-1]
        pixel, step = np.nonzero(gaps)
        before = np.where(before < 0, after, before)[pixel, step]
        after = np.where(after[pixel, step] == len(bands), before, after[pixel, step])

        days = np.array([np.datetime64(date, "D") for date in series]).astype(int)
        weight = ((days[step] - days[before]) / np.maximum(days[after] - days[before], 1)).clip(0, 1)
        scales, offsets = np.array(self.tags.scalings)[bands].T
        at = rows[pixel], columns[pixel]
        earlier, later = (
            values[*at, np.take(bands, side)] * scales[side] + offsets[side] for side in (before, after)
        )
        filled = (earlier + weight * (later - earlier) - offsets[step]) / scales[step]
        if self.dtype.kind != "f":
            filled = filled.round().clip(np.iinfo(self.dtype).min, np.iinfo(self.dtype).max)
        values[*at, np.take(bands, step)] = filled
        missing[*at, np.take(bands, step)] = False


class Mosaic(_Combined):
    """Sheets with the bands and units of the first. Where they overlap, the first that shows ground wins."""

    def __init__(self, parts: Sequence[Raster], finest: Raster, has_transparency: bool) -> None:
        super().__init__(parts, finest)
        sheets = [
            replace(part.tags, alpha="transparency")
            if has_transparency and part.tags.colours[-1] == "alpha"
            else part.tags
            for part in parts
        ]
        first = sheets[0]
        self.choices = [choose_bands(sheet, BandContext(usual=first), ReadOptions()) for sheet in sheets]
        notes = {choice.note for choice in self.choices if choice.note}
        self.notes = sorted(note.replace("scenes", "sheets") for note in notes)
        self.dtype = np.result_type(
            *(sheet.dtype for sheet in sheets), *("float32" for choice in self.choices if choice.scalings)
        )
        data = slice(len(self.choices[0].indexes))
        identities = first.identities[data]
        if any(sheet.dates != first.dates for sheet in sheets):
            identities = tuple(identity._replace(date=None) for identity in identities)
        is_alike = all(sheet.nodata[data] == first.nodata[data] for sheet in sheets)
        self.tags = Bands(
            first.names[data],
            tuple("undefined" if colour == "alpha" else colour for colour in first.colours[data]),
            dtype=self.dtype.name,
            scalings=first.scalings[data],
            is_stacked=first.is_stacked,
            nodata=first.nodata[data] if is_alike else (None,) * data.stop,
            identities=identities,
        )

    def read(self, window: Window | None = None) -> Pixels:
        window = self.clipped(window)
        values, missing = self._empty(window)
        for index in self._touching(window):
            if found := read_onto(self.parts[index], self.place, window):
                where, pixels = found
                new, is_gap = _as_first_sheet(pixels, self.choices[index])
                if missing[where].all():
                    values[where] = new
                    missing[where] = is_gap
                else:
                    is_better = ground_shown(new, is_gap) > ground_shown(values[where], missing[where])
                    values[where][is_better] = new[is_better]
                    missing[where][is_better] = is_gap[is_better]
        return Pixels(values, missing if missing.any() else None)


def _as_first_sheet(pixels: Pixels, choice: BandChoice) -> tuple[np.ndarray, np.ndarray]:
    """A sheet's values and where they are missing, in the mosaic's band order and units."""
    values = pixels.values
    if choice == BandChoice(tuple(range(values.shape[-1]))):
        return values, np.zeros_like(values, bool) if pixels.missing is None else pixels.missing
    floats = pixels.to_float(choice, ReadOptions())
    return floats if choice.scalings else values[..., list(choice.indexes)], np.isnan(floats)


def ground_shown(values: np.ndarray, missing: np.ndarray | None) -> np.ndarray:
    """How much each pixel shows: 0 for nothing, 1 for what may be an undeclared collar, else 2 per band."""
    is_present = values == values if missing is None else ~missing & (values == values)
    present = np.count_nonzero(is_present, axis=-1)
    is_flat = (values == values[..., :1]).all(axis=-1) & np.isin(values[..., 0], list(FILL_VALUES))
    return np.where(is_flat, np.minimum(present, 1), 2 * present)
