"""An open raster and its pixels: what every kind has in common, and the kind that is one file."""

import functools
import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.enums import MaskFlags
from rasterio.io import DatasetReader
from rasterio.windows import Window

from keras_rs.errors import UnreadableError, first_line
from keras_rs.raster.bands import RGB, Scaling
from keras_rs.raster.choice import BandChoice
from keras_rs.raster.georeferencing import Georeferencing
from keras_rs.raster.imagery import LARGEST_VALUE
from keras_rs.raster.locations import Address, Held
from keras_rs.raster.missing import valid_pixels
from keras_rs.raster.products import by_wavelength, product_bands
from keras_rs.raster.read_options import ReadOptions
from keras_rs.raster.sources import GDAL_ERRORS, offline, open_address, open_dataset
from keras_rs.raster.survey import Alpha, judge_alpha, lacking_bands, level_of
from keras_rs.raster.tags import Bands, as_chip, stored_bands

_WINDOW_SIDE = 512
_SAMPLE_SIDE = 128
_MANY_BANDS = 32
_CENTRE_AND_CORNERS = ((1, 1), (0, 0), (0, 2), (2, 0), (2, 2))
# Each thread opens files for itself, but they all read a user's dataset.
_SHARED = threading.Lock()
_MAP_BANDS = (("class",), ("confidence",), ("novelty",))


@dataclass(frozen=True)
class Pixels:
    """Stored values (height x width x bands), and where they are missing, if anywhere."""

    values: np.ndarray
    missing: np.ndarray | None = None

    def without(self, hidden: np.ndarray) -> "Pixels":
        """These pixels, missing where `hidden` is set: in one band or, if it has no bands, in all."""
        if not hidden.any():
            return self
        missing = np.atleast_3d(hidden) if self.missing is None else self.missing | np.atleast_3d(hidden)
        return Pixels(self.values, np.broadcast_to(missing, self.values.shape))

    def to_float(self, choice: BandChoice, options: ReadOptions) -> np.ndarray:
        """The chosen bands as float32, scaled and offset, with NaN for what is missing."""
        pixels = self._floats(choice.indexes, choice)
        if choice.blends:
            positions, indexes, scalings, weights = map(list, zip(*choice.blends, strict=True))
            scales, offsets = np.array(scalings, np.float32).T
            later = self._floats(indexes, choice) * scales + offsets
            pixels[..., positions] += np.array(weights, np.float32) * (later - pixels[..., positions])
        if choice.scalings:
            scales, offsets = np.array(choice.scalings, np.float32).T
            pixels = pixels * scales + offsets
        if options.rescales:
            pixels = pixels * np.float32(options.scale) + np.float32(options.offset)
        return pixels

    def _floats(self, indexes: Sequence[int], choice: BandChoice) -> np.ndarray:
        bands = slice(None) if tuple(indexes) == tuple(range(self.values.shape[-1])) else list(indexes)
        with np.errstate(over="ignore", invalid="ignore"):
            pixels = _interleaved(self.values, indexes)
            is_float = self.values.dtype.kind == "f"
            if is_float and not -LARGEST_VALUE < pixels.min() <= pixels.max() < LARGEST_VALUE:
                pixels[~(np.abs(pixels) < LARGEST_VALUE)] = np.nan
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
        is_remote: Whether each window has to be fetched.
        extent: The part from which samples are taken, if not all of it.
        fill: The values that have been taken for fill so far, though no tag declares them.
        files: The files that hold it.
        pages: The numbers of a TIFF's pages, if it has several.
        notes: What to tell the user about how it was put together.
        parts: The rasters that it is made of.
    """

    shape: tuple[int, int]
    dtype: np.dtype
    place: Georeferencing
    tags: Bands
    files: Sequence[Path]
    is_striped: bool = False
    is_remote: bool = False
    extent: Window | None = None
    fill: frozenset[float] = frozenset()
    is_map: bool = False
    pages: Sequence[str] = ()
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
        (top, bottom), (left, right) = (self.extent or self.clipped(None)).toranges()
        for row in range(top, bottom, max(_SAMPLE_SIDE, (bottom - top) // count)):
            for column in range(left, right, max(_SAMPLE_SIDE, (right - left) // count)):
                yield Window(column, row, min(_SAMPLE_SIDE, right - column), min(_SAMPLE_SIDE, bottom - row))

    @property
    def band_count(self) -> int:
        """The number of bands that `read` returns."""
        return len(self.tags)

    def bands(self, whole: Pixels | None = None) -> Bands:
        """What the tags and the values say about the bands. Without `whole`, a few windows are read."""
        alpha = self.alpha(whole)
        extent = self.extent or self.clipped(None)
        side = _WINDOW_SIDE if self.band_count <= _MANY_BANDS else _SAMPLE_SIDE
        windows = dict.fromkeys(window_at(extent, point, side) for point in _CENTRE_AND_CORNERS)
        data = slice(None) if alpha == "none" else slice(-1)
        levels = []
        lacking: set[int] = set()
        for pixels in [whole] if whole else self.samples(windows):
            missing = None if pixels.missing is None else pixels.missing[..., data]
            levels.append(level_of(pixels.values[..., data], missing))
            lacking |= lacking_bands(pixels.values[..., data], missing)
        level = max(filter(None, levels), default=None)
        fill = tuple(sorted({value for part in self.walk() for value in part.fill}))
        return replace(self.tags, alpha=alpha, level=level, fill=fill, lacking=frozenset(lacking))

    def alpha(self, whole: Pixels | None = None) -> Alpha:
        """What a last band that is tagged as alpha holds."""
        if self.tags[-1].colour != "alpha" or self.band_count == 1:
            return "none"
        samples = [whole] if whole else self.samples(self.spread_windows())
        return judge_alpha(np.concatenate([[], *(pixels.values[..., -1].ravel() for pixels in samples)]))

    def samples(self, windows: Iterable[Window]) -> Iterator[Pixels]:
        """The windows, but for damaged ones: those are reported when their pixels are needed."""
        for window in windows:
            with suppress(UnreadableError):
                yield self.read(window)


def window_at(extent: Window, point: tuple[int, int], side: int = _WINDOW_SIDE) -> Window:
    """The window around a point that is given in halves of an extent's height and width."""
    height = min(extent.height, side)
    width = min(extent.width, side)
    top = extent.row_off + (extent.height - height) * point[0] // 2
    return Window(extent.col_off + (extent.width - width) * point[1] // 2, top, width, height)


class RasterFile(Raster):
    """An open file, or some `bands` (counted from 0) of one `variable` or page in it.

    A palette is expanded to RGB, and greys are those that a viewer shows, unless `keep_palette`.
    Its `dataset` is read inside `access()`. Raises `UnreadableError` with the cause.
    """

    def __init__(
        self,
        location: Path | Address | Held,
        variable: str | None = None,
        bands: Sequence[int] = (),
        keep_palette: bool = False,
    ) -> None:
        self._is_owned = not isinstance(location, Held)
        self._lock: Any = nullcontext() if self._is_owned else _SHARED
        self._is_local = isinstance(location, Path)
        self.access: Any = (
            functools.partial(offline, location) if isinstance(location, Path) else location.access
        )
        self.files = [location if isinstance(location, Path) else location.path]
        self.is_remote = isinstance(location, Address)
        with self.access():
            if isinstance(location, Held):
                self.dataset = location.dataset
            elif isinstance(location, Address):
                self.dataset = open_address(location.gdal_name)
            else:
                self.dataset = open_dataset(location, variable)
            try:
                self._describe(list(bands or range(self.dataset.count)), keep_palette)
            except UnreadableError:
                self.close()
                raise
            self.place = Georeferencing.of(self.dataset)
        if self._is_local and self.dataset.driver != "VRT":
            self.access = nullcontext

    def _describe(self, bands: list[int], keep_palette: bool) -> None:
        dataset = self.dataset
        if dataset.count == 0:
            raise UnreadableError("it has no bands")
        if any("complex" in dtype for dtype in dataset.dtypes):
            raise UnreadableError("its values are complex; convert them to amplitudes")
        self._bands = bands
        self.shape = dataset.shape
        self.is_striped = dataset.block_shapes[0][1] >= dataset.width
        self.is_map = dataset.descriptions in _MAP_BANDS
        if dataset.driver == "GTiff" and self._is_local:  # Smaller pages are previews.
            size = f"({dataset.width}P x {dataset.height}L"
            self.pages = [text.split()[1] for text in dataset.tags(ns="SUBDATASETS").values() if size in text]
        colours = tuple(colour.name for colour in self._chosen(dataset.colorinterp))
        self.palette = None if keep_palette else _palette(dataset, colours)
        self._nodata = tuple(map(_as_stored, self._chosen(dataset.nodatavals), dataset.dtypes))
        self._mask_flags = self._chosen(dataset.mask_flag_enums)
        self._white = None
        if self.palette is not None:
            self.dtype = self.palette.dtype
            self.tags = replace(Bands.tagged(RGB, RGB), dtype=self.dtype.name)
            return
        self.dtype = np.result_type(*dataset.dtypes)
        self.tags = self._tags(colours)
        self._nodata = tuple(band.nodata for band in self.tags)
        is_inverted = self.dtype.kind == "u" and dataset.get_tag_item("MINISWHITE", "IMAGE_STRUCTURE")
        if is_inverted and not keep_palette:
            bits = dataset.get_tag_item("NBITS", "IMAGE_STRUCTURE", bidx=1) or 8 * self.dtype.itemsize
            self._white = 2 ** int(bits) - 1
            self.tags = self.tags.with_all(nodata=None)

    def _chosen(self, per_band: Sequence[Any]) -> tuple[Any, ...]:
        return tuple(per_band[index] for index in self._bands)

    def _tags(self, colours: tuple[str, ...]) -> Bands:
        dataset = self.dataset
        scalings = tuple(map(_scaling, self._chosen(dataset.scales), self._chosen(dataset.offsets)))
        tags = stored_bands(self._chosen(dataset.descriptions), colours, scalings, self._nodata, self.dtype)
        if chip := as_chip(tags, dataset.tags() if dataset.driver == "GTiff" else {}):
            return chip
        tags = product_bands(tags, self.files[0])
        if all(band.common_name for band in tags):
            return tags
        band_tags = [dataset.tags(at + 1) | dataset.tags(at + 1, "IMAGERY") for at in self._bands]
        return by_wavelength(tags, band_tags)

    def read(self, window: Window | None = None) -> Pixels:
        try:
            with self._lock, self.access():
                values = self._planes(window).transpose(1, 2, 0)
                missing = self._missing(values, window)
        except GDAL_ERRORS as error:
            raise UnreadableError(f"it is truncated or damaged ({first_line(error)})") from None
        if self.palette is not None:
            colours = self.palette[values[..., 0].astype(np.intp).clip(0, len(self.palette) - 1)]
            is_clear = (colours[..., 3:] == 0) | (values[..., 1:] == 0).any(axis=-1, keepdims=True)
            values = colours[..., :3]
            missing = missing[..., :1] | is_clear
        if self._white is not None:
            greys = [at for at, band in enumerate(self.tags) if band.colour != "alpha"]
            values[..., greys] = self._white - values[..., greys]
        return Pixels(values, np.broadcast_to(missing, values.shape) if missing.any() else None)

    def close(self) -> None:
        if self._is_owned:
            self.dataset.close()

    def _planes(self, window: Window | None) -> np.ndarray:
        dataset = self.dataset
        if window is None and dataset.driver == "JPEG":  # Its decoder's own layout saves two reorderings.
            return dataset.read(out=np.empty((*self.shape, dataset.count), self.dtype).transpose(2, 0, 1))
        if len(set(dataset.dtypes)) == 1:
            return dataset.read(self._chosen(dataset.indexes), window=window)
        return np.stack([dataset.read(band, window=window) for band in dataset.indexes])

    def _missing(self, values: np.ndarray, window: Window | None) -> np.ndarray:
        missing = np.zeros((1, 1, 1), bool)
        if any(nodata is not None for nodata in self._nodata):
            count = None if self.palette is None else 1
            missing = nodata_mask(values[..., :count], self._nodata[:count])
        flags = self._mask_flags
        # GDAL also offers any band tagged as alpha as a mask; `choice.py` decides about those.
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


def _palette(dataset: DatasetReader, colours: tuple[str, ...]) -> np.ndarray | None:
    # A TIFF may leave the band after the indexes untagged; nothing but alpha makes sense there.
    if colours not in (("palette",), ("palette", "alpha"), ("palette", "undefined")):
        return None
    try:
        table = dataset.colormap(1)
    except ValueError:  # Tagged as a palette, without one.
        return None
    return np.array([table[index] for index in range(len(table))], np.uint8)
