"""Finds the places of a map that a label would teach the most: the least sure, and the least familiar."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
from rasterio.enums import Resampling
from scipy import ndimage

from keras_rs.data.raster.reader import open_raster_file
from keras_rs.labels.samples import Samples

# The map is averaged to about so many blocks along its longer side. Places keep a few blocks apart.
_BLOCKS, _APART, _PER_REASON = 100, 6, 6


def places_to_label(folder: Path, shape: tuple[int, int], samples: Samples) -> pd.DataFrame:
    """`row` and `column` in a raster of this shape, `reason`, `confidence` and `novelty`, the neediest first.

    `folder` holds the map's `confidence.tif`, and perhaps its `novelty.tif`.
    """
    confidence = _blocks(folder / "confidence.tif")
    has_novelty = (folder / "novelty.tif").exists()
    novelty = _blocks(folder / "novelty.tif") if has_novelty else np.full_like(confidence, np.nan)
    side = np.divide(shape, confidence.shape)
    is_taken = np.zeros(confidence.shape, bool)
    is_taken[*(samples.table[["row", "column"]].to_numpy() // side).astype(int).T] = True
    is_taken, places = ndimage.binary_dilation(is_taken), []
    for reason, need in (("least sure", 1 - confidence), ("unfamiliar", novelty - 1)):
        for _ in range(_PER_REASON):
            free = np.where(is_taken, 0, np.nan_to_num(need))
            if free.max() <= 0:
                break
            row, column = at = np.unravel_index(free.argmax(), free.shape)
            places.append((*((np.add(at, 0.5)) * side).astype(int), reason, confidence[at], novelty[at]))
            is_taken[
                max(row - _APART, 0) : row + _APART + 1, max(column - _APART, 0) : column + _APART + 1
            ] = True
    return pd.DataFrame(places, columns=["row", "column", "reason", "confidence", "novelty"])


def _blocks(path: Path) -> np.ndarray:
    """A raster of scores, averaged down. A block that is not wholly mapped is NaN."""
    with open_raster_file(path) as raster:
        step = math.ceil(max(raster.shape) / _BLOCKS)
        shape = tuple(math.ceil(side / step) for side in raster.shape)
        scores = raster.dataset.read(1, out_shape=shape, resampling=Resampling.average, masked=True)
        is_whole = ndimage.binary_erosion(~np.ma.getmaskarray(scores), border_value=1)
    return np.where(is_whole, scores.data, np.nan).astype(float)
