"""An open raster and its pixels: what every kind has in common, and the kind that is one file."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.enums import MaskFlags
from rasterio.io import DatasetReader
from rasterio.windows import Window

from keras_rs.errors import UnreadableError, first_line
from keras_rs.raster.choice import BandChoice
from keras_rs.raster.georeferencing import Georeferencing
from keras_rs.raster.imagery import LARGEST_VALUE
from keras_rs.raster.missing import valid_pixels
from keras_rs.raster.names import RGB
from keras_rs.raster.options import ReadOptions
from keras_rs.raster.products import by_wavelength, described
from keras_rs.raster.sources import GDAL_ERRORS, open_dataset
from keras_rs.raster.survey import (
    EDGE_POINTS,
    Alpha,
    collar_at,
    judge_alpha,
    lacking_bands,
    level_of,
    pixel_at,
)
from keras_rs.raster.tags import Bands, Origin, Scaling, tagged_identities

_WINDOW_SIDE = 512
_SAMPLE_SIDE = 128
_MAP_BANDS = (("class",), ("confidence",), ("novelty",))


@dataclass(frozen=True)
class Pixels:
    """Stored values (height x width x bands), and where they are missing, if anywhere."""

    values: np.ndarray
    missing: np.ndarray | None = None

    def without(self, hidden: np.ndarray) -> "Pixels":
        """These pixels, with every band missing where `hidden` (height x width) is set."""
        if not hidden.any():
            return self
        missing = hidden[..., None] if self.missing is None else self.missing | hidden[..., None]
        return Pixels(self.values, np.broadcast_to(missing, self.values.shape))

    def to_float(self, choice: BandChoice, options: ReadOptions) -> np.ndarray:
        """The chosen bands as float32, scaled and offset, with NaN for what is missing."""
        all_bands = choice.indexes == tuple(range(self.values.shape[-1]))
        bands = slice(None) if all_bands else list(choice.indexes)
        with np.errstate(over="ignore", invalid="ignore"):
            pixels = _interleaved(self.values, choice.indexes)
            if (
                self.values.dtype.kind == "f"
                and not -LARGEST_VALUE < pixels.min() <= pixels.max() < LARGEST_VALUE
            ):
                pixels[~(np.abs(pixels) < LARGEST_VALUE)] = np.nan
        if choice.scalings:
            scales, offsets = np.array(choice.scalings, np.float32).T
            pixels = pixels * scales + offsets
        if options.rescales:
            pixels = pixels * np.float32(options.scale) + np.float32(options.offset)
        if self.missing is not None:
            pixels[self.missing[..., bands]] = np.nan
        if choice.nodata is not None:
            data = self.values[..., : choice.transparency]
            pixels[nodata_mask(data, [choice.nodata] * data.shape[-1])[..., bands]] = np.nan
        if choice.transparency is not None:
            pixels[self.values[..., choice.transparency] == 0] = np.nan
        return pixels


def nodata_mask(values: np.ndarray, nodata: Sequence[float | None]) -> np.ndarray:
    """Where each band holds its nodata value."""
    with np.errstate(over="ignore"):
        missing = values == np.array(nodata, values.dtype if values.dtype.kind == "f" else float)
    if values.dtype == np.uint8 and len(set(nodata)) == 1:  # 0 or 255 in one band is shadow or glare.
        return np.broadcast_to(missing.all(axis=-1, keepdims=True), values.shape)
    return missing


def _interleaved(values: np.ndarray, indexes: Sequence[int]) -> np.ndarray:
    """A float32 copy. Band by band is several times faster than NumPy's loop over a short last axis."""
    pixels = np.empty((*values.shape[:2], len(indexes)), np.float32)
    if values.flags.c_contiguous and tuple(indexes) == tuple(range(values.shape[-1])):
        pixels[:] = values
    else:
        for place, index in enumerate(indexes):
            pixels[..., place] = values[..., index]
    return pixels


class Raster(ABC):
    """An open raster, read by window.

    Attributes:
        tags: What the tags alone say about the bands.
        is_striped: Whether a window's rows have to be decoded over the raster's whole width.
        is_map: Whether it is one of our own outputs, and so no band or sheet.
        files: The files that hold it.
        notes: What to tell the user about how it was put together.
        parts: The rasters that it is made of.
    """

    shape: tuple[int, int]
    dtype: np.dtype
    place: Georeferencing
    tags: Bands
    is_striped: bool
    files: Sequence[Path]
    is_map: bool = False
    notes: Sequence[str] = ()
    parts: Sequence["Raster"] = ()

    @abstractmethod
    def read(self, window: Window | None = None) -> Pixels:
        """The pixels in `window`, or all of them."""

    def read_with_context(self, window: Window, margin: int) -> Pixels:
        """As `read`, but with the pixels up to `margin` outside an area of interest."""
        return self.read(window)

    def shows(self, window: Window) -> bool:
        """Whether a window may hold ground. If it does not, reading it is a waste of time."""
        return self.parts[0].shows(window) if self.parts else True

    def ground(self, window: Window, pixels: np.ndarray) -> np.ndarray:
        """Which of a window's pixels, with NaN for what is missing, are valid and of interest."""
        return valid_pixels(pixels) if np.isnan(pixels.min()) else np.ones(pixels.shape[:2], bool)

    def close(self) -> None:
        """Closes its files."""
        for part in self.parts:
            part.close()

    def walk(self) -> Iterator["Raster"]:
        """Its parts at every depth, and then itself."""
        for part in self.parts:
            yield from part.walk()
        yield self

    @property
    def name(self) -> str:
        """The name of its first file."""
        return self.files[0].name

    def clipped(self, window: Window | None) -> Window:
        """The part of a window that lies on the raster. None is all of it."""
        whole = Window(0, 0, self.shape[1], self.shape[0])
        return whole if window is None else Window(*map(int, window.intersection(whole).flatten()))

    def spread_windows(self, count: int = 8) -> Iterator[Window]:
        """A sample: about `count` x `count` small windows, which cover a small raster whole."""
        height, width = self.shape
        for top in range(0, height, max(_SAMPLE_SIDE, height // count)):
            for left in range(0, width, max(_SAMPLE_SIDE, width // count)):
                yield Window(left, top, min(_SAMPLE_SIDE, width - left), min(_SAMPLE_SIDE, height - top))

    @property
    def band_count(self) -> int:
        """The number of bands that `read` returns."""
        return len(self.tags.names)

    def bands(self, whole: Pixels | None = None) -> Bands:
        """What the tags and the values say about the bands. Without `whole`, a few windows are read."""
        alpha, collars, samples = (
            self.alpha(whole),
            [],
            [whole] if whole else self._sample(self._window((1, 1))),
        )
        data = slice(None) if alpha == "none" else slice(-1)
        for point, pixels in self._edges(whole):
            at = pixel_at(pixels.values.shape, point)
            is_missing = pixels.missing is not None and pixels.missing[at].any()
            if not is_missing and (alpha in ("none", "data") or pixels.values[at][-1]):
                collars.append(collar_at(pixels.values[..., data], point))
            if not whole and 1 not in point:
                samples.append(pixels)
        parts = [(p.values[..., data], None if p.missing is None else p.missing[..., data]) for p in samples]
        return replace(
            self.tags,
            alpha=alpha,
            level=max(filter(None, (level_of(*part) for part in parts)), default=None),
            collar=next((collar for collar in collars if collar is not None), None),
            lacking=frozenset().union(*(lacking_bands(*part) for part in parts)),
        )

    def alpha(self, whole: Pixels | None = None) -> Alpha:
        """What a last band that is tagged as alpha holds."""
        if self.tags.colours[-1] != "alpha" or self.band_count == 1:
            return "none"
        windows = self.spread_windows()
        samples = [whole] if whole else [pixels for window in windows for pixels in self._sample(window)]
        return judge_alpha(np.concatenate([[], *(pixels.values[..., -1].ravel() for pixels in samples)]))

    def _edges(self, whole: Pixels | None) -> Iterator[tuple[tuple[int, int], Pixels]]:
        for point in EDGE_POINTS:
            for pixels in [whole] if whole else self._sample(self._window(point)):
                yield point, pixels

    def _window(self, point: tuple[int, int]) -> Window:
        """The window around a point that is given in halves of the height and width."""
        height, width = (min(side, _WINDOW_SIDE) for side in self.shape)
        top, left = (self.shape[0] - height) * point[0] // 2, (self.shape[1] - width) * point[1] // 2
        return Window(left, top, width, height)

    def _sample(self, window: Window) -> list[Pixels]:
        """The window, unless it is damaged: that is reported when its pixels are needed."""
        try:
            return [self.read(window)]
        except UnreadableError:
            return []


class RasterFile(Raster):
    """An open file, or some `bands` (counted from 0) of one `variable` in it.

    A palette is expanded to RGB, unless `keep_palette`. Raises `UnreadableError` with the cause.
    """

    def __init__(
        self, path: Path, variable: str | None = None, bands: Sequence[int] = (), keep_palette: bool = False
    ) -> None:
        self.dataset = dataset = open_dataset(path, variable)
        self._bands = list(bands or range(dataset.count))
        self.files = [path]
        try:
            if dataset.count == 0:
                raise UnreadableError("it has no bands")
            if any("complex" in dtype for dtype in dataset.dtypes):
                raise UnreadableError("its values are complex; convert them to amplitudes")
            colours = [colour.name for colour in self._own(dataset.colorinterp)]
            self.palette = None if keep_palette else _palette(dataset, colours)
            self._nodata = tuple(map(_as_stored, self._own(dataset.nodatavals), dataset.dtypes))
            if self.palette is None:
                self.dtype = np.result_type(*dataset.dtypes)
                self.tags = self._tags(colours)
                self._nodata = self.tags.nodata
            else:
                self.dtype = self.palette.dtype
                scalings = (Scaling(),) * 3
                self.tags = Bands(RGB, RGB, dtype=self.dtype.name, scalings=scalings, nodata=(None,) * 3)
        except UnreadableError:
            dataset.close()
            raise
        self.shape = dataset.shape
        self.place = Georeferencing.of(dataset)
        self.is_striped = dataset.block_shapes[0][1] >= dataset.width
        self.is_map = dataset.descriptions in _MAP_BANDS

    def _own(self, per_band: Sequence[Any]) -> list[Any]:
        return [per_band[index] for index in self._bands]

    def _tags(self, colours: Sequence[str]) -> Bands:
        dataset = self.dataset
        own = dataset.tags() if dataset.driver == "GTiff" else {}
        tags = replace(
            Bands.tagged(self._own(dataset.descriptions), colours),
            dtype=self.dtype.name,
            scalings=tuple(map(_scaling, self._own(dataset.scales), self._own(dataset.offsets))),
            nodata=self._nodata,
            origin=Origin.from_tags(own, dataset.count),
        )
        if tags.origin:  # A chip says all, wherever it lies.
            return replace(tags, identities=tagged_identities(own, dataset.count))
        tags = described(tags, self.files[0])
        if all(identity.common_name for identity in tags.identities):
            return tags
        band_tags = [dataset.tags(index + 1) | dataset.tags(index + 1, "IMAGERY") for index in self._bands]
        return replace(tags, identities=tuple(by_wavelength(tags.identities, band_tags)))

    def read(self, window: Window | None = None) -> Pixels:
        try:
            values = self._planes(window).transpose(1, 2, 0)
            missing = self._missing(values, window)
        except GDAL_ERRORS as error:
            raise UnreadableError(f"it is truncated or damaged ({first_line(error)})") from None
        if self.palette is not None:
            colours = self.palette[values[..., 0].astype(np.intp).clip(0, len(self.palette) - 1)]
            is_clear = (colours[..., 3:] == 0) | (values[..., 1:] == 0).any(axis=-1, keepdims=True)
            values, missing = colours[..., :3], missing[..., :1] | is_clear
        return Pixels(values, np.broadcast_to(missing, values.shape) if missing.any() else None)

    def close(self) -> None:
        self.dataset.close()

    def _planes(self, window: Window | None) -> np.ndarray:
        dataset = self.dataset
        if window is None and dataset.driver == "JPEG":  # Its decoder's own layout saves two reorderings.
            return dataset.read(out=np.empty((*self.shape, dataset.count), self.dtype).transpose(2, 0, 1))
        if len(set(dataset.dtypes)) == 1:
            return dataset.read(self._own(dataset.indexes), window=window)
        return np.stack([dataset.read(band, window=window) for band in dataset.indexes])

    def _missing(self, values: np.ndarray, window: Window | None) -> np.ndarray:
        missing = np.zeros((1, 1, 1), bool)
        if any(nodata is not None for nodata in self._nodata):
            count = None if self.palette is None else 1
            missing = nodata_mask(values[..., :count], self._nodata[:count])
        flags = self._own(self.dataset.mask_flag_enums)
        # GDAL also offers any band tagged as alpha as a mask; `bands.py` decides about those.
        if MaskFlags.per_dataset in flags[0] and MaskFlags.alpha not in flags[0]:
            return missing | (self.dataset.read_masks(1, window=window) == 0)[..., None]
        if own := [index for index, band_flags in enumerate(flags) if not band_flags]:
            missing = np.broadcast_to(missing, values.shape).copy()
            for index in own:
                missing[..., index] |= self.dataset.read_masks(self._bands[index] + 1, window=window) == 0
        return missing


def _as_stored(nodata: float | None, dtype: str) -> float | None:
    """A nodata tag at its band's precision. NaN and infinity are missing whether declared or not."""
    if nodata is not None and dtype == "float32":
        with np.errstate(over="ignore"):
            nodata = float(np.float32(nodata))
    return nodata if nodata is not None and math.isfinite(nodata) else None


def _scaling(scale: float, offset: float) -> Scaling:
    return Scaling(scale, offset) if scale and math.isfinite(scale + offset) else Scaling()


def _palette(dataset: DatasetReader, colours: list[str]) -> np.ndarray | None:
    # A TIFF may leave the band after the indexes untagged; nothing but alpha makes sense there.
    if colours not in (["palette"], ["palette", "alpha"], ["palette", "undefined"]):
        return None
    try:
        table = dataset.colormap(1)
    except ValueError:  # Tagged as a palette, without one.
        return None
    return np.array([table[index] for index in range(len(table))], np.uint8)
