"""Settles the coordinate reference system (CRS) of labels, and turns their coordinates into pixels."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import shapely
from rasterio import warp
from rasterio.crs import CRS

from keras_rs.errors import KerasRSError, warn
from keras_rs.maps.labels.vector.layer import VectorLayer
from keras_rs.raster.georeferencing import WGS84, Georeferencing
from keras_rs.raster.sources import GDAL_ERRORS


def to_pixel_space(
    path: Path,
    content: VectorLayer,
    geometries: Sequence[shapely.Geometry],
    place: Georeferencing,
    crs: str | None,
) -> np.ndarray:
    """The geometries as columns and rows. One that the raster's projection cannot show becomes empty."""
    positions = shapely.get_coordinates(geometries)
    if not np.isfinite(positions).all():
        raise KerasRSError(f"{path} has a coordinate that is not a number. Repair it in your GIS.")
    stated = given_crs(crs) if crs else content.crs
    if place.crs is None:
        source = None
        positions = _without_crs(path, stated, positions, place)
    elif stated is None and not content.may_lack_crs:
        raise KerasRSError(
            f"{path} has no CRS. Assign one in your GIS (a Shapefile needs its .prj file), or pass --crs."
        )
    else:
        source = stated or _likely_crs(path, positions, place)
    if source is not None and source.is_geographic and not _are_degrees(positions):
        raise KerasRSError(
            f"{path} has coordinates that are not degrees of longitude and latitude, and no CRS that says "
            "so. Export it with its CRS, or pass --crs."
        )
    if not _count_on_raster(positions, source, place) and _are_swapped(positions, source, content, place):
        raise KerasRSError(
            f"The shapes in {path} lie outside the raster, but would lie on it with their two coordinates "
            "swapped. Longitude or easting is x, and comes first."
        )
    pixels = _to_pixels(positions, source, place)
    ends = np.cumsum(shapely.get_num_coordinates(geometries))[:-1]
    parts = np.split(pixels, ends)
    if not np.isfinite(pixels).all():  # One position may have failed them all.
        parts = [_to_pixels(part, source, place) for part in np.split(positions, ends)]
    is_shown = [np.isfinite(part).all() for part in parts]
    placed = shapely.set_coordinates(np.array(geometries), np.nan_to_num(np.concatenate(parts)))
    return np.where(is_shown, placed, shapely.Point())


def _without_crs(path: Path, crs: CRS | None, positions: np.ndarray, place: Georeferencing) -> np.ndarray:
    """The positions on a raster that has no CRS. On a plain image y is the row, or minus the row."""
    # GeoJSON claims to be in degrees whatever it holds.
    if crs is not None and (crs.is_projected or (crs.is_geographic and _are_degrees(positions))):
        raise KerasRSError(
            f"The raster has no CRS, so the shapes in {path} cannot be placed on it. Assign it one."
        )
    starts_at_zero = not np.any(place.to_world(np.zeros(1), np.zeros(1)))
    readings = [positions, positions * (1, -1)] if starts_at_zero else [positions]
    return max(readings, key=lambda reading: _count_on_raster(reading, None, place))


def given_crs(text: str) -> CRS:
    """The CRS that `--crs` names."""
    try:
        return CRS.from_user_input(text)
    except (ValueError, *GDAL_ERRORS):
        raise KerasRSError(f"--crs takes a code such as EPSG:32633; got {text!r}.") from None


def _likely_crs(path: Path, positions: np.ndarray, place: Georeferencing) -> CRS | None:
    own = _count_on_raster(positions, place.crs, place)
    in_degrees = _are_degrees(positions) and _count_on_raster(positions, WGS84, place) > own
    taken = "longitude and latitude" if in_degrees else "in the raster's CRS"
    warn(f"{path} names no CRS, so its x and y are taken to be {taken}. --crs names another.")
    return WGS84 if in_degrees else place.crs


def _are_swapped(positions: np.ndarray, crs: CRS | None, content: VectorLayer, place: Georeferencing) -> bool:
    if place.crs is None:
        return False
    readings = (crs, WGS84) if content.crs is None else (crs,)
    return any(_count_on_raster(positions[:, ::-1], own, place) == len(positions) for own in readings)


def _count_on_raster(positions: np.ndarray, crs: CRS | None, place: Georeferencing) -> int:
    pixels = _to_pixels(positions, crs, place)
    return int(((pixels >= 0) & (pixels <= place.shape[::-1])).all(axis=1).sum())


def _are_degrees(positions: np.ndarray) -> bool:
    return bool((np.abs(positions) <= (360, 90)).all())


def _to_pixels(positions: np.ndarray, crs: CRS | None, place: Georeferencing) -> np.ndarray:
    xs, ys = positions.T
    if crs != place.crs:
        try:
            xs, ys = np.array(warp.transform(crs, place.crs, xs, ys))
        except GDAL_ERRORS:
            return np.full_like(positions, np.inf)
    with np.errstate(invalid="ignore"):
        return np.column_stack(place.to_pixels(xs, ys))
