"""Writes a map's rasters row by row, and finishes them as Cloud Optimized GeoTIFFs."""

import errno
import os
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.io import DatasetWriter
from rasterio.windows import Window

from keras_rs.data.raster.georeferencing import Georeferencing
from keras_rs.data.raster.reader import GDAL_ERRORS
from keras_rs.data.raster.writer import ungeoreferenced_is_fine
from keras_rs.errors import KerasRSError, first_line
from keras_rs.mapping.legend import class_colours

CONFIDENCE_NODATA = -1.0
_ROWS_AT_ONCE = 512


class GridWriter:
    """A one-band raster that is written from top to bottom."""

    def __init__(self, dataset: DatasetWriter) -> None:
        self.dataset, self.checksum = dataset, 0

    def write(self, top: int, rows: np.ndarray) -> None:
        """Writes the next rows."""
        rows = np.ascontiguousarray(rows, self.dataset.dtypes[0])
        self.checksum = zlib.crc32(rows.tobytes(), self.checksum)
        self.dataset.write(rows, 1, window=Window(0, top, rows.shape[1], rows.shape[0]))


def class_nodata(class_count: int) -> int:
    """The value of a cell without a class."""
    return 255 if class_count <= 255 else 65535


@contextmanager
def class_grid(path: Path, place: Georeferencing, class_names: Sequence[str]) -> Iterator[GridWriter]:
    """A raster of class indexes, with their colours and names."""
    nodata = class_nodata(len(class_names))
    with _grid(path, place, "mode", dtype="uint8" if nodata == 255 else "uint16", nodata=nodata) as grid:
        grid.dataset.write_colormap(1, dict(enumerate(class_colours(class_names))))
        grid.dataset.set_band_description(1, "class")
        grid.dataset.update_tags(1, **{f"CLASS_{index}": name for index, name in enumerate(class_names)})
        yield grid


@contextmanager
def confidence_grid(path: Path, place: Georeferencing) -> Iterator[GridWriter]:
    """A raster of the best class's probability."""
    with _grid(path, place, "average", dtype="float32", nodata=CONFIDENCE_NODATA) as grid:
        grid.dataset.set_band_description(1, "confidence")
        yield grid


@contextmanager
def _grid(path: Path, place: Georeferencing, resampling: str, **profile: Any) -> Iterator[GridWriter]:
    plain = path.with_name(f"rows-{path.name}")
    try:
        with ungeoreferenced_is_fine():
            dataset = rasterio.open(plain, "w", driver="GTiff", count=1, **place.profile(), **profile)
        with dataset:
            grid = GridWriter(dataset)
            yield grid
        with ungeoreferenced_is_fine():
            rasterio.shutil.copy(
                plain,
                path,
                driver="COG",
                compress="deflate",
                overview_resampling=resampling,
                bigtiff="if_safer",
            )
            is_whole = _checksum(path) == grid.checksum  # GDAL may only log a failed write.
    except (*GDAL_ERRORS, SystemError) as error:
        raise KerasRSError(
            f"Cannot write {path.name}: {first_line(error)}. Check whether the disk is full."
        ) from None
    if not is_whole:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    plain.unlink()


def _checksum(path: Path) -> int:
    checksum = 0
    with rasterio.open(path) as dataset:
        for top in range(0, dataset.height, _ROWS_AT_ONCE):
            checksum = zlib.crc32(
                dataset.read(1, window=Window(0, top, dataset.width, _ROWS_AT_ONCE)).tobytes(), checksum
            )
    return checksum
