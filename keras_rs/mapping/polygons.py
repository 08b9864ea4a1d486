"""Turns a map into polygons, as GeoJSON or a GeoPackage."""

import json
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio import features, warp

from keras_rs.data.raster.georeferencing import WGS84, Georeferencing
from keras_rs.data.raster.writer import ungeoreferenced_is_fine
from keras_rs.errors import KerasRSError, first_line, import_extra

VECTOR_SUFFIXES = (".gpkg", ".geojson")


def check_vector_output(path: Path, place: Georeferencing) -> None:
    """Refuses, before any work, polygons that could not be written."""
    if path.suffix.lower() == ".gpkg":
        import_extra("pyogrio", "vector")
        import_extra("shapely", "vector")
    elif place.crs is None:
        raise KerasRSError(
            "GeoJSON is in longitude and latitude, but the raster has no CRS. Write a .gpkg or a .tif."
        )


def write_polygons(
    path: Path, grid: Path, place: Georeferencing, stride: tuple[int, int], class_names: Sequence[str]
) -> None:
    """Writes each patch of one class in `grid` as a polygon, cut to the raster that `place` describes."""
    polygons = _polygons(grid, place, stride)
    if path.suffix.lower() == ".gpkg":
        _write_geopackage(path, list(polygons), place, class_names)
        return
    with path.open("w", encoding="utf-8") as file:
        file.write('{"type": "FeatureCollection", "features": [')
        for number, (geometry, index) in enumerate(polygons):
            properties = {"class_id": index, "class_name": class_names[index]}
            feature = {
                "type": "Feature",
                "properties": properties,
                "geometry": warp.transform_geom(place.crs, WGS84, geometry),
            }
            file.write((",\n" if number else "\n") + json.dumps(feature, ensure_ascii=False))
        file.write("\n]}\n")


def _polygons(
    grid: Path, place: Georeferencing, stride: tuple[int, int]
) -> Iterator[tuple[dict[str, Any], int]]:
    with ungeoreferenced_is_fine(), rasterio.open(grid) as dataset:
        classes, nodata = dataset.read(1), dataset.nodata
    with ungeoreferenced_is_fine():
        shapes = list(features.shapes(classes, classes != nodata))
    for shape, index in shapes:
        rings: list[Any] = []
        for ring in shape["coordinates"]:
            pixels = np.minimum(np.array(ring) * stride[::-1], place.shape[::-1])
            xs, ys = place.to_world(*pixels.T)
            # The outer ring runs anticlockwise and holes clockwise, as both formats ask.
            is_anticlockwise = np.sum((xs[1:] - xs[:-1]) * (ys[1:] + ys[:-1] - 2 * ys[0])) < 0
            rings.append(np.column_stack([xs, ys])[:: 1 if is_anticlockwise == (not rings) else -1].tolist())
        yield {"type": "Polygon", "coordinates": rings}, int(index)


def _write_geopackage(
    path: Path, polygons: list[tuple[dict[str, Any], int]], place: Georeferencing, class_names: Sequence[str]
) -> None:
    pyogrio, shapely = import_extra("pyogrio", "vector"), import_extra("shapely", "vector")
    geometries = np.array([shapely.geometry.shape(geometry).wkb for geometry, _ in polygons], object)
    indexes = np.array([index for _, index in polygons], np.int32)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "'crs' was not provided")
            pyogrio.raw.write(
                str(path),
                geometries,
                [indexes, np.array(class_names, object)[indexes]],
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
