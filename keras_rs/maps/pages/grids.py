"""Pictures lie on a north-up grid of square pixels, however their raster is turned or mirrored."""

import math

import numpy as np
from affine import Affine
from rasterio import warp

from keras_rs.errors import KerasRSError
from keras_rs.maps.labels.raster_labels import Read, placed, values_at
from keras_rs.raster.georeferencing import Georeferencing
from keras_rs.raster.sources import GDAL_ERRORS

# Positions change smoothly, so a lattice with this many a side stands for all.
_LATTICE = 33
# A position on a pixel's border falls to one side, whatever the rounding.
_NUDGE = 1e-4
_OUT_OF_REACH = "The imagery's CRS cannot show the map's ground. Give other `imagery`."


def pixels_in(
    target: Georeferencing, grid: Georeferencing, columns: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """The columns and rows in `target` of positions on `grid`."""
    xs, ys = placed(grid).to_world(columns, rows)
    if (grid.crs is None) != (target.crs is None):
        raise KerasRSError("Either the map or its imagery has no CRS. Assign it one.")
    if grid.crs != target.crs:
        try:
            xs, ys = np.array(warp.transform(grid.crs, target.crs, xs, ys))
        except GDAL_ERRORS:
            raise KerasRSError(_OUT_OF_REACH) from None
    return np.array(placed(target).to_pixels(xs, ys))


def pixel_size(raster: Georeferencing, map: Georeferencing) -> np.ndarray:
    """The width and height, in the map's coordinates, of a square of ground as large as a raster's pixel."""
    columns = map.shape[1] / 2 + np.array([0, 1, 0])
    rows = map.shape[0] / 2 + np.array([0, 0, 1])
    corners = np.array(placed(map).to_world(columns, rows))
    cell_area = abs(np.linalg.det(np.diff(corners)))
    in_raster = np.nan_to_num(pixels_in(raster, map, columns, rows), posinf=0)
    pixels_per_cell = abs(np.linalg.det(np.diff(in_raster)))
    if not pixels_per_cell > 0:
        raise KerasRSError(_OUT_OF_REACH)
    narrowing = math.cos(math.radians(corners[1, 0])) if map.crs and map.crs.is_geographic else 1
    return np.sqrt(cell_area / pixels_per_cell * np.array([1 / narrowing, narrowing]))


def north_up(
    map: Georeferencing, centre: np.ndarray, size: np.ndarray, shape: tuple[int, int]
) -> Georeferencing:
    """A grid in the map's CRS around `centre`, whose pixels have this width and height."""
    left = centre[0] - size[0] * shape[1] / 2
    top = centre[1] + size[1] * shape[0] / 2
    return Georeferencing(shape, map.crs, Affine(size[0], 0, left, 0, -size[1], top))


def resampled(read: Read, raster: Georeferencing, grid: Georeferencing, blank: np.ndarray) -> np.ndarray:
    """A raster's nearest pixels on a grid, and `blank` beyond it."""
    lattice = np.meshgrid(*(np.linspace(0.5, side - 0.5, _LATTICE) for side in grid.shape[::-1]))
    positions = np.nan_to_num(pixels_in(raster, grid, *np.reshape(lattice, (2, -1))), nan=-1, posinf=-1)
    # Each pixel's weights for the lattice's rows and columns.
    down, across = (
        (1 - np.abs(np.linspace(0, _LATTICE - 1, side)[:, None] - np.arange(_LATTICE))).clip(0)
        for side in grid.shape
    )
    columns, rows = (down @ positions.reshape(2, _LATTICE, _LATTICE) @ across.T + _NUDGE).reshape(2, -1)
    return values_at(read, raster.shape, rows, columns, blank).reshape(*grid.shape, *blank.shape)
