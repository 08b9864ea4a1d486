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
from keras_rs.data.raster.sources import GDAL_ERRORS
from keras_rs.data.raster.writer import keep_crs, ungeoreferenced_is_fine
from keras_rs.errors import KerasRSError, first_line
from keras_rs.mapping.legend import Legend, class_colours
from keras_rs.outputs import remove_sidecars

SCORE_NODATA = -1.0
_VALUES_AT_ONCE = 2**22


class GridWriter:
    """A raster that is written from top to bottom."""

    def __init__(self, dataset: DatasetWriter) -> None:
        self.dataset, self.checksum = dataset, 0

    def write(self, top: int, rows: np.ndarray) -> None:
        """Writes the next rows, with bands last if there are several. NaN becomes nodata."""
        rows = np.nan_to_num(np.atleast_3d(rows), nan=SCORE_NODATA).astype(self.dataset.dtypes[0])
        self.checksum = zlib.crc32(rows.tobytes(), self.checksum)
        self.dataset.write(np.moveaxis(rows, -1, 0), window=Window(0, top, rows.shape[1], rows.shape[0]))


@contextmanager
def class_grid(path: Path, place: Georeferencing, legend: Legend) -> Iterator[GridWriter]:
    """A raster of classes, with their colours and names."""
    with _grid(path, place, ["class"], "mode", dtype=legend.dtype, nodata=legend.nodata) as grid:
        names = zip(legend.values, legend.names, strict=True)
        grid.dataset.update_tags(1, **{f"CLASS_{value}": name for value, name in names})
        if legend.has_palette:
            grid.dataset.write_colormap(1, dict(zip(legend.values, class_colours(legend.names), strict=True)))
        yield grid
    if legend.has_palette:
        legend.write_sidecar(path.with_name(f"{path.name}.aux.xml"))
        keep_crs(path, place.crs)  # The legend has replaced the sidecar that held it.


@contextmanager
def score_grid(path: Path, place: Georeferencing, names: Sequence[str]) -> Iterator[GridWriter]:
    """A raster of probabilities or other scores of 0 or more, with a band for each name."""
    with _grid(path, place, names, "average", dtype="float32", nodata=SCORE_NODATA) as grid:
        yield grid


@contextmanager
def gdal_writing(path: Path) -> Iterator[None]:
    """Names the file if GDAL fails to write it."""
    try:
        yield
    except (*GDAL_ERRORS, SystemError) as error:
        raise KerasRSError(
            f"Cannot write {path.name}: {first_line(error)}. Check whether the disk is full."
        ) from None


@contextmanager
def _grid(
    path: Path, place: Georeferencing, names: Sequence[str], resampling: str, **profile: Any
) -> Iterator[GridWriter]:
    plain = path.with_name(f"rows-{path.name}")
    with gdal_writing(path):
        with ungeoreferenced_is_fine():
            dataset = rasterio.open(plain, "w", "GTiff", count=len(names), **place.profile(), **profile)
        with dataset:
            dataset.descriptions = names
            grid = GridWriter(dataset)
            yield grid
        with ungeoreferenced_is_fine():
            options = {"compress": "deflate", "overview_resampling": resampling, "bigtiff": "if_safer"}
            rasterio.shutil.copy(plain, path, driver="COG", **options)
            is_whole = _checksum(path) == grid.checksum  # GDAL may only log a failed write.
    if not is_whole:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    plain.unlink()
    remove_sidecars(plain)
    keep_crs(path, place.crs)


def _checksum(path: Path) -> int:
    checksum = 0
    with rasterio.open(path) as dataset:
        height = max(_VALUES_AT_ONCE // (dataset.width * dataset.count), 1)
        for top in range(0, dataset.height, height):
            rows = dataset.read(window=Window(0, top, dataset.width, height))
            checksum = zlib.crc32(np.moveaxis(rows, 0, -1).tobytes(), checksum)
    return checksum
