"""Settles the coordinate reference system (CRS) of shapes, and turns their coordinates into pixels."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import shapely
from rasterio import warp
from rasterio.crs import CRS

from keras_rs.errors import KerasRSError, note
from keras_rs.maps.labels.vector import VectorLayer
from keras_rs.raster.georeferencing import WGS84, Georeferencing
from keras_rs.raster.sources import GDAL_ERRORS

# A straight edge bends in another CRS. With a vertex every 500 m it strays by about a centimetre.
_VERTEX_METRES = 500
_METRES_PER_DEGREE = 111_000
# Shapes are clipped at this share of the raster's size beyond its edges.
_MARGIN = 0.02


def is_on_earth(crs: CRS | None) -> bool:
    """Whether it is a CRS that others convert to. A local one is only a name."""
    return crs is not None and (crs.is_geographic or crs.is_projected)


def repaired(geometry: Any) -> Any:
    """Valid geometries that enclose the same ground."""
    if np.all(shapely.is_valid(geometry)):  # Repair is slow on thousands of holes.
        return geometry
    return shapely.make_valid(geometry, method="structure", keep_collapsed=False)


def place_shapes(content: VectorLayer, geometries: np.ndarray, grid: Georeferencing) -> np.ndarray:
    """Geometries of a layer as columns and rows. It refuses a CRS that cannot be theirs."""
    name = content.name
    crs = content.crs
    positions = shapely.get_coordinates(geometries)
    if not np.isfinite(positions).all():
        raise KerasRSError(f"{name} has a coordinate that is not a number. Repair it in your GIS.")
    are_degrees = bool((np.abs(positions) <= (360, 90.001)).all())

    def count_on_raster(points: np.ndarray) -> int:
        """Takes them to be in the raster's own coordinates."""
        return shapely.intersects_xy(shapely.box(0, 0, *grid.shape[::-1]), *grid.to_pixels(*points.T)).sum()

    if not is_on_earth(grid.crs):
        # GeoJSON claims to be in degrees whatever it holds.
        if crs is not None and (crs.is_projected or (crs.is_geographic and are_degrees)):
            raise KerasRSError(f"The raster has no CRS, so {name} cannot be placed on it. Assign it one.")
        starts_at_zero = not np.any(grid.to_world(np.zeros(1), np.zeros(1)))
        # On a plain image y is the row, or minus the row.
        if starts_at_zero and count_on_raster(positions * (1, -1)) > count_on_raster(positions):
            geometries = shapely.transform(geometries, lambda points: points * (1, -1))
        return to_pixels(geometries, None, grid)
    if crs is None and content.may_lack_crs:
        crs = WGS84 if are_degrees and not count_on_raster(positions) else grid.crs
        taken = "longitude and latitude" if crs == WGS84 else "in the raster's CRS"
        note(f"{name} names no CRS, so its x and y are taken to be {taken}. `crs` names another.")
    if crs is None or not is_on_earth(crs):
        raise KerasRSError(f"{name} has no CRS, or only a local one. Assign one, or pass `crs`.")
    if crs.is_geographic and not are_degrees:
        raise KerasRSError(
            f"{name} has coordinates that are not degrees of longitude and latitude, in that order. "
            "Export it with its CRS, or pass `crs`."
        )
    return to_pixels(geometries, crs, grid)


def to_pixels(geometries: np.ndarray, crs: CRS | None, grid: Georeferencing) -> np.ndarray:
    """Geometries in a CRS as columns and rows. Those that are reprojected end just beyond the raster."""
    if crs is None or (crs == grid.crs and crs.is_projected):
        return shapely.transform(geometries, grid.to_pixels, interleaved=False)
    metres = max(_VERTEX_METRES, grid.ground_resolution() or 0)
    step = metres / _METRES_PER_DEGREE if crs.is_geographic else metres
    rows, columns = np.mgrid[0 : grid.shape[0] : 9j, 0 : grid.shape[1] : 9j]
    lattice = np.array(grid.to_world(columns.ravel(), rows.ravel()))
    geometries = repaired(_unwrapped(geometries) if crs.is_geographic else geometries)
    with suppress(KerasRSError, *GDAL_ERRORS):  # A CRS that cannot show all of the raster needs no clipping.
        geometries = _clipped(geometries, _frame(lattice, grid.crs, crs), crs.is_geographic)

    def convert(xs: np.ndarray, ys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        xs, ys = _reprojected(crs, grid.crs, xs, ys)
        if grid.crs and grid.crs.is_geographic:
            xs = xs - 360 * np.round((xs - lattice[0].mean()) / 360.000001)
        return grid.to_pixels(xs, ys)

    return shapely.transform(shapely.segmentize(geometries, step), convert, interleaved=False)


def _reprojected(source: CRS | None, target: CRS | None, xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
    with suppress(*GDAL_ERRORS):
        points = np.array((xs, ys) if source == target else warp.transform(source, target, xs, ys))
        if np.isfinite(points).all():
            return points
    raise KerasRSError("The shapes lie outside the raster, where its CRS cannot show them. Check their CRS.")


def _frame(lattice: np.ndarray, source: CRS | None, target: CRS) -> shapely.Polygon:
    """A box in the target CRS around points that span a raster. Its longitudes run on past 180°."""
    left, bottom, right, top = warp.transform_bounds(source, target, *lattice.min(1), *lattice.max(1))
    ys = _reprojected(target, source, *_reprojected(source, target, *lattice))[1]
    width = right - left + 360 * (right < left and target.is_geographic)
    if not 0 < width < np.inf or np.abs(ys - lattice[1]).max() > _MARGIN * np.ptp(ys):
        raise KerasRSError("The raster has no box in this CRS.")
    across = _MARGIN * width
    if target.is_geographic:
        across = min(across, (360 - width) / 2)
    down = _MARGIN * (top - bottom)
    return shapely.box(left - across, bottom - down, left + width + across, top + down)


def _clipped(geometries: np.ndarray, frame: shapely.Polygon, wraps: bool) -> np.ndarray:
    """What lies in a frame, whichever turn of the globe its longitudes are counted in."""
    near = np.full(len(geometries), shapely.Polygon())
    for turn in (0, -360, 360) if wraps else (0,):
        parts = shapely.transform(geometries, partial(np.add, (turn, 0)))
        is_cut = ~frame.covers(parts)
        parts[is_cut] = shapely.buffer(frame.intersection(parts[is_cut]), 0)  # Without lines that only touch.
        is_joined = (shapely.area(near) > 0) & (shapely.area(parts) > 0)
        near[is_joined] = shapely.union(near[is_joined], parts[is_joined])
        near = np.where(shapely.is_empty(near), parts, near)
    return near


def _unwrapped(geometries: np.ndarray) -> np.ndarray:
    """A small polygon with corners on both sides of 180° lies across it, and not around the globe."""
    west, south, east, north = shapely.bounds(geometries).T
    geometries = geometries.copy()
    for at in np.flatnonzero((west < -170) & (east > 170) & (north - south < 20)):
        xs, ys = shapely.get_coordinates(geometries[at]).T
        if 170 < np.abs(xs).min() < 180:
            geometries[at] = shapely.set_coordinates(geometries[at], np.column_stack([xs % 360, ys]))
    return geometries
