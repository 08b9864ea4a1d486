"""The one reader: every pixel comes in through this module."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.io import DatasetReader
from rasterio.windows import Window

from keras_rs.data.raster.bands import Alpha, BandChoice, Bands, ReadOptions, judge_alpha
from keras_rs.data.raster.georeferencing import Georeferencing
from keras_rs.data.raster.imagery import LARGEST_VALUE
from keras_rs.data.raster.sources import GDAL_ERRORS, gdal_settings, open_dataset
from keras_rs.errors import UnreadableError, first_line

MAX_SCENE_PIXELS = 4096 * 4096
MAX_SCENE_VALUES = 16 * MAX_SCENE_PIXELS


@dataclass(frozen=True)
class Pixels:
    """Stored values (height x width x bands), and where they are missing, if anywhere."""

    values: np.ndarray
    missing: np.ndarray | None = None

    def to_float(self, choice: BandChoice, options: ReadOptions) -> np.ndarray:
        """The chosen bands as float32, scaled and offset, with NaN for what is missing."""
        all_bands = choice.indexes == tuple(range(self.values.shape[-1]))
        bands = slice(None) if all_bands else list(choice.indexes)
        with np.errstate(over="ignore", invalid="ignore"):
            pixels = self.values[..., bands].astype(np.float32, order="C")
            if self.values.dtype.kind == "f":
                pixels[~(np.abs(pixels) < LARGEST_VALUE)] = np.nan
        if options.rescales:
            pixels = pixels * np.float32(options.scale) + np.float32(options.offset)
        if self.missing is not None:
            pixels[self.missing[..., bands]] = np.nan
        if choice.transparency is not None:
            pixels[self.values[..., choice.transparency] == 0] = np.nan
        return pixels


@dataclass(frozen=True)
class Image:
    """A whole scene, as stored."""

    pixels: Pixels
    bands: Bands
    ground_resolution: float | None = None


class Raster:
    """An open raster, read by window. A palette is expanded to RGB."""

    def __init__(self, dataset: DatasetReader) -> None:
        if dataset.count == 0:
            raise UnreadableError("it has no bands")
        if any("complex" in dtype for dtype in dataset.dtypes):
            raise UnreadableError("its values are complex; convert them to amplitudes")
        self.dataset = dataset
        self.shape: tuple[int, int] = dataset.shape
        self.dtype = np.result_type(*dataset.dtypes)
        self._palette = _palette(dataset)

    def read(self, window: Window | None = None) -> Pixels:
        """The pixels in `window`, or all of them."""
        dataset = self.dataset
        try:
            if len(set(dataset.dtypes)) == 1:
                planes = dataset.read(window=window)
            else:
                planes = np.stack([dataset.read(band, window=window) for band in dataset.indexes])
            values = np.moveaxis(planes, 0, -1)
            missing = self._missing(values, window)
        except GDAL_ERRORS as error:
            raise UnreadableError(f"it is truncated or damaged ({first_line(error)})") from None
        if self._palette is not None:
            colours = self._palette[values[..., 0].astype(np.intp).clip(0, len(self._palette) - 1)]
            values, missing = colours[..., :3], missing[..., :1] | (colours[..., 3:] == 0)
        return Pixels(values, np.broadcast_to(missing, values.shape) if missing.any() else None)

    def bands(self, whole: Pixels | None = None) -> Bands:
        """What the tags and the values say about the bands."""
        if self._palette is not None:
            return Bands.rgb()
        colours = tuple(colour.name for colour in self.dataset.colorinterp)
        alpha: Alpha = "none"
        if colours[-1] == "alpha" and len(colours) > 1:
            alpha = judge_alpha(self._sample_last_band() if whole is None else whole.values[..., -1])
        return Bands.tagged(self.dataset.descriptions, colours, alpha)

    def _sample_last_band(self) -> np.ndarray:
        height, width = self.shape
        windows = [
            Window(left, top, min(128, width - left), min(128, height - top))
            for top in range(0, height, max(128, height // 8))
            for left in range(0, width, max(128, width // 8))
        ]
        return np.concatenate([self.read(window).values[..., -1].ravel() for window in windows])

    def _missing(self, values: np.ndarray, window: Window | None) -> np.ndarray:
        dataset = self.dataset
        missing = np.zeros((1, 1, 1), bool)
        if any(nodata is not None for nodata in dataset.nodatavals):
            with np.errstate(over="ignore"):
                nodata = np.array(dataset.nodatavals, float)
                missing = values == (nodata.astype(values.dtype) if values.dtype.kind == "f" else nodata)
            if values.dtype == np.uint8:  # 0 or 255 in one band alone is a shadow or a highlight.
                missing = missing.all(axis=-1, keepdims=True)
        flags = dataset.mask_flag_enums[0]
        # GDAL also offers any band tagged as alpha as a mask; `bands.py` decides about those.
        if MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags:
            missing = missing | (dataset.read_masks(1, window=window) == 0)[..., None]
        return missing


@contextmanager
def open_raster(path: Path) -> Iterator[Raster]:
    """Opens a local raster. Raises `UnreadableError` with the cause."""
    with gdal_settings():
        try:
            dataset = open_dataset(path)
        except (OSError, UnicodeError, *GDAL_ERRORS) as error:
            cause = first_line(error)
            if "not recognized" in cause:
                cause = "it is not a TIFF, JPEG, PNG, BMP, WebP, JPEG 2000 or VRT image"
            raise UnreadableError(cause) from None
        with dataset:
            yield Raster(dataset)


def read_image(path: Path) -> Image:
    """Reads one scene. Raises `UnreadableError` with the cause."""
    with open_raster(path) as raster:
        height, width = raster.shape
        count = raster.dataset.count
        if height * width > MAX_SCENE_PIXELS or height * width * count > MAX_SCENE_VALUES:
            raise UnreadableError(
                f"{width} x {height} pixels in {count} bands is over the limit for one scene "
                "(4096 x 4096 pixels in 16 bands); use `keras-rs map` for a whole orthophoto"
            )
        pixels = raster.read()
        return Image(pixels, raster.bands(pixels), Georeferencing.of(raster.dataset).ground_resolution())


def _palette(dataset: DatasetReader) -> np.ndarray | None:
    if dataset.count != 1 or dataset.colorinterp[0] != ColorInterp.palette:
        return None
    try:
        colours = dataset.colormap(1)
    except ValueError:  # Tagged as a palette, without one.
        return None
    return np.array([colours[index] for index in range(len(colours))], np.uint8)
