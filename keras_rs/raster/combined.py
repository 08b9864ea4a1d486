"""Several rasters read as one, window by window and with no copy."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from rasterio.windows import Window

from keras_rs.errors import KerasRSError, UnreadableError, first_few
from keras_rs.raster.bands import Band, dates_of, day_number, layers_of
from keras_rs.raster.choice import BandChoice, BandContext, choose_bands
from keras_rs.raster.georeferencing import GRID_TOLERANCE
from keras_rs.raster.imagery import LARGEST_VALUE
from keras_rs.raster.raster import Pixels, Raster, nodata_mask
from keras_rs.raster.read_options import ReadOptions
from keras_rs.raster.survey import FILL_VALUES
from keras_rs.raster.tags import Bands
from keras_rs.raster.views import View, lying_under, read_onto, window_around

PATTERN_REMEDY = "name the ones that belong with a pattern in quotes, such as 'folder/*_B*.tif'"


def finest(parts: Sequence[Raster]) -> Raster:
    """The first of those with the smallest pixels."""
    least = min(part.place.pixel_area for part in parts)
    return next(part for part in parts if part.place.pixel_area < least * 1.001)


class _Combined(Raster):
    """Parts on the grid of one raster, extended to cover them all."""

    def __init__(self, parts: Sequence[Raster], grid: Raster) -> None:
        bounds = np.array([part.place.bounds(grid.place) for part in parts])
        # The pixels whose centres lie inside.
        first = np.floor(bounds[:, :2].min(axis=0) + 0.5 + GRID_TOLERANCE).astype(int)
        last = np.ceil(bounds[:, 2:].max(axis=0) - 0.5 - GRID_TOLERANCE).astype(int)
        top, left = first.tolist()
        height, width = (last - first).tolist()
        self.shape = height, width
        self.place = grid.place.regrid(self.shape, (top, left))
        self.files = list(dict.fromkeys(file for part in parts for file in part.files))
        self.is_striped = any(part.is_striped for part in parts)
        self.is_remote = any(part.is_remote for part in parts)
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
    """The `bands` of several parts, in a type that holds them all. `nodata` is a value of the first part."""

    def __init__(
        self, parts: Sequence[Raster], grid: Raster, bands: Sequence[Band], nodata: float | None = None
    ) -> None:
        super().__init__(parts, grid)
        self.dtype = np.result_type(*(part.dtype for part in parts))
        self.tags = Bands(tuple(bands), self.dtype.name, absent=parts[0].tags.absent)
        if len(parts) > 1:
            self.tags = self.tags.with_all(colour=None)
        self._starts = np.cumsum([0, *(part.band_count for part in parts)])
        self._nodata = nodata

    def read(self, window: Window | None = None) -> Pixels:
        window = self.clipped(window)
        values, missing = self._empty(window)
        for index in self._touching(window):
            if found := read_onto(self.parts[index], self.place, window):
                where, pixels = found
                bands = slice(*self._starts[index : index + 2])
                values[*where, bands] = pixels.values
                missing[*where, bands] = False if pixels.missing is None else pixels.missing
        if self.tags[-1].source:  # An elevation model alone must not give a cloud a class.
            first = values[..., : self._starts[1]]
            is_gap = missing[..., : self._starts[1]] | np.isnan(first) | nodata_mask(first, [self._nodata])
            missing |= is_gap.all(axis=-1, keepdims=True)
        return Pixels(values, missing if missing.any() else None)


class Interpolated(View):
    """A series whose dates fill each other's gaps. A band file that one date lacks is a gap too."""

    def __init__(self, raster: Raster, nodata: float | None) -> None:
        super().__init__(raster)
        self._nodata = nodata
        self._layers = list(layers_of(raster.tags).values())
        bands = list(raster.tags)
        dated: dict[tuple[str, int], dict[str, int]] = {}
        for layer in self._layers:
            kinds = [bands[index].kind for index in layer]
            for position, index in enumerate(layer):
                if date := bands[index].date:
                    repeats = kinds[:position].count(kinds[position])
                    dated.setdefault((kinds[position], repeats), {})[date] = index
        dates = dates_of(raster.tags)
        for series in dated.values():
            if 2 * len(series) > len(dates):
                for date in sorted(set(dates) - set(series)):
                    bands.append(replace(bands[next(iter(series.values()))], date=date))
                    series[date] = len(bands) - 1
        self._order = list(range(len(bands)))
        self._series = [dict(sorted(series.items())) for series in dated.values() if len(series) > 1]
        self._scalings = np.array([band.scaling for band in bands])
        if added := bands[raster.band_count :]:
            self._order = [series[date] for date in dates for series in dated.values() if date in series]
            absent = frozenset(at for at, index in enumerate(self._order) if index >= raster.band_count)
            self.tags = replace(raster.tags, each=tuple(bands[index] for index in self._order), absent=absent)
        self.notes = [
            f"Reading {len(dates)} dates, from {dates[0]} to {dates[-1]}, as {self.band_count} bands. "
            "What one date lacks is interpolated from the others."
        ]
        if added:
            self.notes.append(f"No file holds {first_few(f'{band.name} of {band.date}' for band in added)}.")

    def read(self, window: Window | None = None) -> Pixels:
        pixels = self.parts[0].read(window)
        count = pixels.values.shape[-1]
        values = np.zeros((*pixels.values.shape[:2], len(self._scalings)), self.dtype)
        missing = np.ones(values.shape, bool)
        values[..., :count] = pixels.values
        missing[..., :count] = False if pixels.missing is None else pixels.missing
        for layer in self._layers if self._nodata is not None else ():
            missing[..., layer] |= nodata_mask(values[..., layer], [self._nodata])
        for series in self._series:
            self._interpolate(values, missing, series)
        if self.tags.absent:
            values = values[..., self._order]
            missing = missing[..., self._order]
        return Pixels(values, missing if missing.any() else None)

    def _interpolate(self, values: np.ndarray, missing: np.ndarray, series: dict[str, int]) -> None:
        """Fills a band's gaps from its nearest dates before and after, linearly and in physical units."""
        bands = list(series.values())
        gaps = missing[..., bands] | ~(np.abs(values[..., bands]) < LARGEST_VALUE)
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

        days = np.array([day_number(date) for date in series])
        weight = ((days[step] - days[before]) / np.maximum(days[after] - days[before], 1)).clip(0, 1)
        scales, offsets = self._scalings[bands].T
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
    """Sheets with the bands and units of the first. Where they overlap, the first that shows ground wins.

    The finest sheets come first. Of a single sheet, this takes off any transparency.
    """

    def __init__(self, parts: Sequence[Raster]) -> None:
        grid = finest(parts)
        least = grid.place.pixel_area
        parts = sorted(parts, key=lambda part: round(part.place.pixel_area / least, 1))
        super().__init__(parts, grid)
        # Whether alpha bands are masks goes by the vote of a few.
        tagged = [part for part in parts if part.tags[-1].colour == "alpha"]
        votes = [part.alpha() for part in tagged[:: 1 + len(tagged) // 5]]
        masked = set(tagged if votes.count("transparency") >= votes.count("data") else ())
        sheets = [replace(part.tags, alpha="transparency") if part in masked else part.tags for part in parts]
        first = sheets[0]
        count = len(first) - (first.alpha == "transparency")
        self.choices = []
        for part, sheet in zip(parts, sheets, strict=True):
            try:
                choice = choose_bands(sheet, BandContext(usual=first), ReadOptions())
            except KerasRSError:
                choice = BandChoice(())
            if len(choice.indexes) != count:
                raise UnreadableError(
                    f"{parts[0].name} ({first_few(first.names, 13)}) and {part.name} "
                    f"({first_few(sheet.names, 13)}) are neither sheets with the same bands nor bands of "
                    f"the same ground; {PATTERN_REMEDY}"
                )
            self.choices.append(choice)
        self.notes = sorted({f"In some sheets: {choice.note}" for choice in self.choices if choice.note})
        if coarser := [part.name for part in parts if part.place.pixel_area > 1.1 * least]:
            self.notes.append(f"Enlarged to the finest sheet's resolution: {first_few(coarser)}.")
        converted = ("float32" for choice in self.choices if choice.scalings)
        self.dtype = np.result_type(*(part.dtype for part in parts), *converted)
        bands = [replace(band, colour=None) if band.colour == "alpha" else band for band in first[:count]]
        self.tags = Bands(tuple(bands), self.dtype.name, absent=first.absent)
        if len(dates_of(first)) == 1 and any(sheet[0].date != first[0].date for sheet in sheets):
            self.tags = self.tags.with_all(date=None)
        if len({tuple(band.nodata for band in sheet[:count]) for sheet in sheets}) > 1:
            self.tags = self.tags.with_all(nodata=None)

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
