"""Writes rasters so that a failed write cannot pass unnoticed."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.io import DatasetWriter, MemoryFile

from keras_rs.data.raster.georeferencing import Georeferencing


@contextmanager
def ungeoreferenced_is_fine() -> Iterator[None]:
    """Keeps rasterio from warning of a raster that has no place, where that is intended."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        yield


@contextmanager
def geotiff(path: Path, values: np.ndarray, place: Georeferencing, **options: Any) -> Iterator[DatasetWriter]:
    """Writes `values` (height x width x bands), and yields the dataset for its tags.

    The file is made in memory, because GDAL only logs a full disk when it closes a file.
    """
    profile = {"driver": "GTiff", "count": values.shape[2], "dtype": values.dtype, "compress": "deflate"}
    with MemoryFile() as memory, rasterio.Env(GDAL_TIFF_INTERNAL_MASK="YES"):
        with ungeoreferenced_is_fine(), memory.open(**profile | place.profile() | options) as dataset:
            yield dataset
            dataset.write(np.moveaxis(values, -1, 0))
        path.write_bytes(memory.read())
