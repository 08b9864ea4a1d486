"""Writes a map's outlines as GeoJSON or a GeoPackage."""

import itertools
import json
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from rasterio import warp

from keras_rs.data.raster.georeferencing import WGS84, Georeferencing
from keras_rs.errors import KerasRSError, first_line, import_extra
from keras_rs.mapping.legend import Legend
from keras_rs.mapping.outlines import Outline
from keras_rs.outputs import plainly_named

VECTOR_SUFFIXES = (".gpkg", ".geojson")
# A straight edge bends in other coordinates, so it gets a vertex after so many pixels, or metres if sooner.
_VERTEX_PIXELS, _VERTEX_METRES = 32, 6400
_POLYGONS_AT_ONCE = 1000
Polygon = tuple[dict[str, Any], int]


def check_vector_output(path: Path, place: Georeferencing) -> None:
    """Refuses, before any work, polygons that could not be written."""
    if path.suffix.lower() == ".gpkg":
        import_extra("pyogrio", "vector")
        import_extra("shapely", "vector")
    elif place.ground_resolution() is None:
        raise KerasRSError(
            "GeoJSON is in longitude and latitude, but the raster has no CRS that places it on the Earth. "
            "Write a .gpkg or a .tif."
        )


def write_polygons(path: Path, outlines: Iterable[Outline], place: Georeferencing, legend: Legend) -> None:
    """Writes each outline as a polygon on the raster that `place` describes."""
    is_geopackage = path.suffix.lower() == ".gpkg"
    bends = not is_geopackage or place.transform is None
    spacing = max(int(min(_VERTEX_PIXELS, _VERTEX_METRES / (place.ground_resolution() or 1))), 1)
    outlines = (
        ([_densified(ring, spacing) if bends else ring for ring in x], value) for x, value in outlines
    )
    polygons = ((_polygon(rings, place), value) for rings, value in outlines)
    names = dict(zip(legend.values, legend.names, strict=True))
    (_write_geopackage if is_geopackage else _write_geojson)(path, polygons, place, names)


def _polygon(rings: list[np.ndarray], place: Georeferencing) -> dict[str, Any]:
    coordinates: list[Any] = []
    for ring in rings:
        xs, ys = place.to_world(*ring.T)
        # The outer ring runs anticlockwise and holes clockwise, as both formats ask.
        is_anticlockwise = np.sum((xs[1:] - xs[:-1]) * (ys[1:] + ys[:-1] - 2 * ys[0])) < 0
        direction = 1 if is_anticlockwise == (not coordinates) else -1
        coordinates.append(np.column_stack([xs, ys])[::direction].tolist())
    return {"type": "Polygon", "coordinates": coordinates}


def _densified(ring: np.ndarray, spacing: int) -> np.ndarray:
    """A ring of level and upright edges, with more vertices. Neighbours get the same ones."""
    places, vertices = [], []
    for edge in np.flatnonzero(np.diff(ring // spacing, axis=0).any(axis=1)):
        start, stop = ring[edge], ring[edge + 1]
        axis = int(start[0] == stop[0])
        low, high = sorted((start[axis], stop[axis]))
        between = np.arange((low // spacing + 1) * spacing, high, spacing)
        for position in between if start[axis] == low else between[::-1]:
            places.append(edge + 1)
            vertices.append((start[0], position) if axis else (position, start[1]))
    return np.insert(ring, places, vertices, axis=0) if places else ring


def _write_geojson(
    path: Path, polygons: Iterator[Polygon], place: Georeferencing, names: dict[int, str]
) -> None:
    with path.open("w", encoding="utf-8") as file:
        file.write('{"type": "FeatureCollection", "features": [')
        separator = "\n"
        while batch := list(itertools.islice(polygons, _POLYGONS_AT_ONCE)):
            geometries = warp.transform_geom(place.crs, WGS84, [geometry for geometry, _ in batch])
            for geometry, (_, value) in zip(geometries, batch, strict=True):
                properties = {"class_id": value, "class_name": names[value]}
                feature = {"type": "Feature", "properties": properties, "geometry": geometry}
                file.write(separator + json.dumps(feature, ensure_ascii=False))
                separator = ",\n"
        file.write("\n]}\n")


def _write_geopackage(
    path: Path, polygons: Iterator[Polygon], place: Georeferencing, names: dict[int, str]
) -> None:
    pyogrio, shapely = import_extra("pyogrio", "vector"), import_extra("shapely", "vector")
    rows = [(shapely.geometry.shape(geometry).wkb, value, names[value]) for geometry, value in polygons]
    geometries, values, labels = np.array(rows, object).reshape(-1, 3).T
    try:
        with warnings.catch_warnings(), plainly_named(path) as plain:
            warnings.filterwarnings("ignore", "'crs' was not provided")
            pyogrio.raw.write(
                str(plain),
                geometries,
                [values.astype(np.int32), labels],
                ["class_id", "class_name"],
                layer="classes",
                driver="GPKG",
                geometry_type="Polygon",
                crs=place.crs and place.crs.to_wkt(),
            )
    except RuntimeError as error:
        raise KerasRSError(
            f"Cannot write {path.name}: {first_line(error)[-120:]}. Check whether the disk is full."
        ) from None
