"""Stored values, and their way to the floats that a model takes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from keras_rs.data.raster.bands import BandChoice
from keras_rs.data.raster.imagery import LARGEST_VALUE
from keras_rs.data.raster.options import ReadOptions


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
