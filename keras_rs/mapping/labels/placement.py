"""Settles the coordinate reference system (CRS) of labels, and turns their coordinates into pixels."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from rasterio import warp
from rasterio.crs import CRS

from keras_rs.data.raster.georeferencing import WGS84, Georeferencing
from keras_rs.data.raster.sources import GDAL_ERRORS
from keras_rs.errors import KerasRSError, warn
from keras_rs.mapping.labels.layer import Layer


def rings_in_pixels(
    path: Path, content: Layer, rings: Sequence[np.ndarray], place: Georeferencing, crs: str | None
) -> list[np.ndarray]:
    """The rings as columns and rows. One that the raster's projection cannot show is at infinity."""
    positions = np.concatenate(rings)
    source = _given_crs(crs) if crs else content.crs
    if source is None and place.crs is not None:
        if not content.may_lack_crs:
            raise KerasRSError(
                f"{path} has no CRS. Assign one in your GIS (a Shapefile needs its .prj file), or pass --crs."
            )
        source = _likely_crs(path, positions, place)
    if source is not None and place.crs is None:
        raise KerasRSError(
            f"The raster has no CRS, so the shapes in {path} cannot be placed on it. Assign it one."
        )
    if source is not None and source.is_geographic and not _are_degrees(positions):
        raise KerasRSError(
            f"{path} has coordinates that are not degrees of longitude and latitude, and no CRS that says "
            "so. Export it with its CRS, or pass --crs."
        )
    pixels = _to_pixels(positions, source, place)
    if np.isfinite(pixels).all():
        return np.split(pixels, np.cumsum([len(ring) for ring in rings])[:-1])
    return [_to_pixels(ring, source, place) for ring in rings]


def _given_crs(text: str) -> CRS:
    try:
        return CRS.from_user_input(text)
    except (ValueError, *GDAL_ERRORS):
        raise KerasRSError(f"--crs takes a code such as EPSG:32633; got {text!r}.") from None


def _likely_crs(path: Path, positions: np.ndarray, place: Georeferencing) -> CRS | None:
    def count_on_raster(crs: CRS | None) -> int:
        pixels = _to_pixels(positions, crs, place)
        return int(((pixels >= 0) & (pixels <= place.shape[::-1])).all(axis=1).sum())

    in_degrees = _are_degrees(positions) and count_on_raster(WGS84) > count_on_raster(place.crs)
    taken = "longitude and latitude" if in_degrees else "in the raster's CRS"
    warn(f"{path} names no CRS, so its x and y are taken to be {taken}. --crs names another.")
    return WGS84 if in_degrees else place.crs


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
