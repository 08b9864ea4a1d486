"""Traces the outlines of a map's patches, in pixels of the raster."""

import tempfile
from collections.abc import Generator, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import rasterio
from rasterio import features
from rasterio.io import DatasetReader, DatasetWriter
from rasterio.windows import Window

# A patch's rings, the outer one first, as columns and rows; and its value in the map.
Outline = tuple[list[np.ndarray], int]
# A window of the raster, and where its pixels are valid.
Gaps = tuple[Window, np.ndarray]
_BLOCK = 512


def trace(
    grid: Path, shape: tuple[int, int], strides: tuple[int, int], gaps: Iterable[Gaps] | None
) -> Generator[Outline, None, None]:
    """The patches of one class in `grid`, a map with no transform, cut to `shape` and to valid pixels."""
    with rasterio.open(grid) as cells:
        if gaps is None:
            yield from _patches(cells, strides, shape)
            return
        with _enlarged(cells, shape, strides, grid.parent) as pixels:
            for window, valid in gaps:
                pixels.write(np.where(valid, pixels.read(1, window=window), cells.nodata), 1, window=window)
            yield from _patches(pixels, (1, 1), shape)


@contextmanager
def _enlarged(
    cells: DatasetReader, shape: tuple[int, int], strides: tuple[int, int], folder: Path
) -> Iterator[DatasetWriter]:
    """The map at the raster's resolution, in a compressed file."""
    layout = {"tiled": True, "blockxsize": _BLOCK, "blockysize": _BLOCK, "bigtiff": "if_safer"}
    profile = {"dtype": cells.dtypes[0], "nodata": cells.nodata, "compress": "deflate", "zlevel": 1}
    with (
        tempfile.TemporaryDirectory(dir=folder) as work,
        rasterio.open(
            Path(work, "pixels.tif"), "w+", "GTiff", *shape[::-1], 1, **layout, **profile
        ) as pixels,
    ):
        for _, block in pixels.block_windows():
            rows, columns = (
                np.arange(*span) // step for span, step in zip(block.toranges(), strides, strict=True)
            )
            under = cells.read(1, window=((rows[0], rows[-1] + 1), (columns[0], columns[-1] + 1)))
            pixels.write(under[np.ix_(rows - rows[0], columns - columns[0])], 1, window=block)
        yield pixels


def _patches(
    dataset: DatasetReader | DatasetWriter, strides: tuple[int, int], shape: tuple[int, int]
) -> Iterator[Outline]:
    for polygon, value in features.shapes(rasterio.band(dataset, 1)):  # GDAL reads the band row by row.
        if value != dataset.nodata:
            rings = (np.array(ring) * strides[::-1] for ring in polygon["coordinates"])
            yield [np.minimum(ring, shape[::-1]) for ring in rings], int(value)
