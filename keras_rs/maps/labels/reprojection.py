"""Settles the coordinate reference system (CRS) of shapes, and turns their coordinates into pixels."""

from contextlib import suppress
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
_MOST_PROBES = 1000


def is_on_earth(crs: CRS | None) -> bool:
    """Whether it is a CRS that others convert to. A local one is only a name."""
    return crs is not None and (crs.is_geographic or crs.is_projected)


def given_crs(text: str) -> CRS:
    """The CRS that the argument `crs` names."""
    try:
        return CRS.from_user_input(text)
    except (ValueError, *GDAL_ERRORS):
        raise KerasRSError(f"`crs` takes a code such as EPSG:32633; got {text!r}.") from None


def repaired(geometry: Any) -> Any:
    """Valid geometries that enclose the same ground."""
    return shapely.make_valid(geometry, method="structure", keep_collapsed=False)


def place_shapes(content: VectorLayer, geometries: np.ndarray, grid: Georeferencing) -> np.ndarray:
    """Geometries of a layer as columns and rows. It refuses a CRS that cannot be theirs."""
    name, crs = content.name, content.crs
    positions, owners = shapely.get_coordinates(geometries, return_index=True)
    if not np.isfinite(positions).all():
        raise KerasRSError(f"{name} has a coordinate that is not a number. Repair it in your GIS.")
    probes = positions[np.unique(owners, return_index=True)[1]][:_MOST_PROBES]
    are_degrees = bool((np.abs(positions) <= (360, 90.001)).all())

    def count_on_raster(points: np.ndarray, crs: CRS | None) -> int:
        with suppress(KerasRSError):
            return int(
                shapely.box(0, 0, *grid.shape[::-1])
                .intersects(to_pixels(shapely.points(points), crs, grid))
                .sum()
            )
        return 0

    if not is_on_earth(grid.crs):
        # GeoJSON claims to be in degrees whatever it holds.
        if crs is not None and (crs.is_projected or (crs.is_geographic and are_degrees)):
            raise KerasRSError(
                f"The raster has no CRS, so the shapes in {name} cannot be placed on it. Assign it one."
            )
        starts_at_zero = not np.any(grid.to_world(np.zeros(1), np.zeros(1)))
        # On a plain image y is the row, or minus the row.
        if starts_at_zero and count_on_raster(probes * (1, -1), None) > count_on_raster(probes, None):
            geometries = shapely.transform(geometries, lambda points: points * (1, -1))
        return to_pixels(geometries, None, grid)
    if crs is None and content.may_lack_crs:
        in_degrees = are_degrees and count_on_raster(probes, WGS84) > count_on_raster(probes, grid.crs)
        crs = WGS84 if in_degrees else grid.crs
        taken = "longitude and latitude" if in_degrees else "in the raster's CRS"
        note(f"{name} names no CRS, so its x and y are taken to be {taken}. `crs` names another.")
    if crs is None or not is_on_earth(crs):
        raise KerasRSError(
            f"{name} has no CRS, or only a local one. Assign one, as in a .prj file, or pass `crs`."
        )
    readings = (crs, WGS84) if content.crs is None else (crs,)
    if not count_on_raster(probes, crs) and any(
        count_on_raster(probes[:, ::-1], each) == len(probes) for each in readings
    ):
        raise KerasRSError(
            f"The shapes in {name} lie outside the raster, but would lie on it with their two coordinates "
            "swapped. Longitude or easting is x, and comes first."
        )
    if crs.is_geographic and not are_degrees:
        raise KerasRSError(
            f"{name} has coordinates that are not degrees of longitude and latitude, and no CRS that says "
            "so. Export it with its CRS, or pass `crs`."
        )
    return to_pixels(geometries, crs, grid)


def to_pixels(geometries: np.ndarray, crs: CRS | None, grid: Georeferencing) -> np.ndarray:
    """Geometries in a CRS as columns and rows. Those that are reprojected end just beyond the raster."""
    if crs is not None and (crs != grid.crs or crs.is_geographic):
        geometries = _densified(_near_raster(geometries, crs, grid), crs, grid)

    def convert(xs: np.ndarray, ys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if crs is not None:
            xs, ys = _reprojected(crs, grid.crs, xs, ys)
        if grid.crs is not None and grid.crs.is_geographic and crs is not None:
            xs = xs - 360 * np.round((xs - _centre(grid)[0]) / 360.000001)
        return grid.to_pixels(xs, ys)

    return shapely.transform(geometries, convert, interleaved=False)


def to_longitudes(geometry: shapely.Geometry, grid: Georeferencing) -> shapely.Geometry:
    """A geometry in columns and rows as longitudes and latitudes, which run on past 180°."""
    middle = _reprojected(grid.crs, WGS84, *_centre(grid))[0]

    def convert(columns: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        xs, ys = _reprojected(grid.crs, WGS84, *grid.to_world(columns, rows))
        return xs - 360 * np.round((xs - middle) / 360.000001), ys

    step = max(_VERTEX_METRES / (grid.ground_resolution() or 1), 8)
    return shapely.transform(shapely.segmentize(geometry, step), convert, interleaved=False)


def _centre(grid: Georeferencing) -> tuple[np.ndarray, np.ndarray]:
    return grid.to_world(np.array([grid.shape[1] / 2]), np.array([grid.shape[0] / 2]))


def _reprojected(source: CRS | None, target: CRS | None, xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
    with suppress(*GDAL_ERRORS):
        points = np.array(
            (xs, ys) if source == target or not len(xs) else warp.transform(source, target, xs, ys)
        )
        if np.isfinite(points).all():
            return points
    raise KerasRSError("The shapes lie outside the raster, where its CRS cannot show them. Check their CRS.")


def _densified(geometries: np.ndarray, crs: CRS, grid: Georeferencing) -> np.ndarray:
    metres = max(_VERTEX_METRES, grid.ground_resolution() or 0)
    return shapely.segmentize(geometries, metres / _METRES_PER_DEGREE if crs.is_geographic else metres)


def _near_raster(geometries: np.ndarray, crs: CRS, grid: Georeferencing) -> np.ndarray:
    """What lies on and around the raster, whichever turn of the globe its longitudes are counted in."""
    geometries = repaired(_unwrapped(geometries) if crs.is_geographic else geometries)
    if (bounds := _bounds_in(crs, grid)) is None:
        return geometries
    left, bottom, right, top = bounds
    near = np.full(len(geometries), shapely.Polygon())
    for turn in (0, -360, 360) if crs.is_geographic else (0,):
        frame = shapely.box(left + turn, bottom, right + turn, top)
        shapely.prepare(frame)
        parts = np.where(frame.covers(geometries), geometries, near)
        is_cut = frame.intersects(geometries) & ~frame.covers(geometries)
        parts[is_cut] = [_polygons_of(part) for part in frame.intersection(geometries[is_cut])]
        is_new = frame.intersects(geometries)
        parts = shapely.transform(parts[is_new], lambda points, turn=turn: points - (turn, 0))
        near[is_new] = [old | new if old else new for old, new in zip(near[is_new], parts, strict=True)]
    return near


def _polygons_of(geometry: shapely.Geometry) -> shapely.Geometry:
    return shapely.MultiPolygon([part for part in shapely.get_parts(geometry) if part.area])


def _unwrapped(geometries: np.ndarray) -> np.ndarray:
    """A small polygon with corners on both sides of 180° lies across it, and not around the globe."""
    west, south, east, north = shapely.bounds(geometries).T
    geometries = geometries.copy()
    for index in np.flatnonzero((west < -170) & (east > 170) & (north - south < 20)):
        distances = np.abs(shapely.get_coordinates(geometries[index])[:, 0])
        if 170 < distances.min() < 180:
            geometries[index] = shapely.transform(
                geometries[index], lambda xs, ys: (xs % 360, ys), interleaved=False
            )
    return geometries


def _bounds_in(crs: CRS, grid: Georeferencing) -> tuple[float, float, float, float] | None:
    """A box around the raster in another CRS, or None if that cannot show all of it."""
    rows, columns = np.mgrid[0 : grid.shape[0] : 9j, 0 : grid.shape[1] : 9j]
    xs, ys = grid.to_world(columns.ravel(), rows.ravel())
    try:
        left, bottom, right, top = warp.transform_bounds(
            grid.crs, crs, xs.min(), ys.min(), xs.max(), ys.max()
        )
        back = _reprojected(crs, grid.crs, *_reprojected(grid.crs, crs, xs, ys))
    except (KerasRSError, *GDAL_ERRORS):
        return None
    if (
        not np.allclose(back[1], ys, rtol=0, atol=_MARGIN * np.ptp(ys))
        or not np.isfinite([left, right]).all()
    ):
        return None
    if right < left and not crs.is_geographic:
        return None
    width = right - left + 360 * (right < left)
    across = _MARGIN * width
    down = _MARGIN * (top - bottom)
    if not crs.is_geographic:
        return left - across, bottom - down, right + across, top + down
    across = min(across, (360 - width) / 2)
    return left - across, max(bottom - down, -90), left + width + across, min(top + down, 90)
