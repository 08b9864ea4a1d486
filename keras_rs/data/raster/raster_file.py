"""One raster file."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
from rasterio.enums import MaskFlags
from rasterio.io import DatasetReader
from rasterio.windows import Window

from keras_rs.data.raster.georeferencing import Georeferencing
from keras_rs.data.raster.names import RGB
from keras_rs.data.raster.pixels import Pixels, nodata_mask
from keras_rs.data.raster.raster import Raster
from keras_rs.data.raster.sources import GDAL_ERRORS, open_dataset
from keras_rs.data.raster.tags import Bands, Origin
from keras_rs.data.raster.units import Scaling
from keras_rs.errors import UnreadableError, first_line

_MAP_BANDS = (("class",), ("confidence",), ("novelty",))


class RasterFile(Raster):
    """An open file. A palette is expanded to RGB. Raises `UnreadableError` with the cause."""

    def __init__(self, path: Path) -> None:
        self.dataset = dataset = open_dataset(path)
        if dataset.count == 0 or any("complex" in dtype for dtype in dataset.dtypes):
            cause = (
                "its values are complex; convert them to amplitudes" if dataset.count else "it has no bands"
            )
            dataset.close()
            raise UnreadableError(cause)
        colours = [colour.name for colour in dataset.colorinterp]
        self.palette = _palette(dataset, colours)
        self.files, self.shape, self.place = [path], dataset.shape, Georeferencing.of(dataset)
        self.is_striped = dataset.block_shapes[0][1] >= dataset.width
        self.is_map = dataset.descriptions in _MAP_BANDS
        self._nodata = tuple(map(_as_stored, dataset.nodatavals, dataset.dtypes))
        if self.palette is None:
            self.dtype = np.result_type(*dataset.dtypes)
            self.tags = replace(
                Bands.tagged(dataset.descriptions, colours),
                dtype=self.dtype.name,
                scalings=tuple(map(_scaling, dataset.scales, dataset.offsets)),
                nodata=self._nodata,
                origin=Origin.from_tags(dataset.tags(), dataset.count) if dataset.driver == "GTiff" else None,
            )
        else:
            self.dtype = self.palette.dtype
            self.tags = Bands(RGB, RGB, dtype=self.dtype.name, scalings=(Scaling(),) * 3, nodata=(None,) * 3)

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
            return dataset.read(window=window)
        return np.stack([dataset.read(band, window=window) for band in dataset.indexes])

    def _missing(self, values: np.ndarray, window: Window | None) -> np.ndarray:
        missing = np.zeros((1, 1, 1), bool)
        if any(nodata is not None for nodata in self._nodata):
            count = None if self.palette is None else 1
            missing = nodata_mask(values[..., :count], self._nodata[:count])
        flags = self.dataset.mask_flag_enums
        # GDAL also offers any band tagged as alpha as a mask; `bands.py` decides about those.
        if MaskFlags.per_dataset in flags[0] and MaskFlags.alpha not in flags[0]:
            return missing | (self.dataset.read_masks(1, window=window) == 0)[..., None]
        if own := [index for index, band_flags in enumerate(flags) if not band_flags]:
            missing = np.broadcast_to(missing, values.shape).copy()
            for index in own:
                missing[..., index] |= self.dataset.read_masks(index + 1, window=window) == 0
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
