"""Traces the outlines of a map's patches, and writes them as GeoJSON or a GeoPackage."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
import shapely
from affine import Affine
from rasterio import features
from rasterio.io import DatasetReader, MemoryFile
from rasterio.windows import Window

from keras_rs.errors import KerasRSError
from keras_rs.maps.areas import window_areas
from keras_rs.maps.labels.raster_labels import blocks
from keras_rs.maps.labels.shape_labels import outline
from keras_rs.maps.labels.vector import write_layer
from keras_rs.maps.legend import Legend
from keras_rs.raster.georeferencing import Georeferencing

VECTOR_SUFFIXES = (".gpkg", ".geojson")
# A straight edge bends in other coordinates, so it gets a vertex after so many pixels, or metres if sooner.
_VERTEX_PIXELS = 32
_VERTEX_METRES = 6400
_POLYGONS_AT_ONCE = 1000
_BLOCKS = {"tiled": True, "blockxsize": 512, "blockysize": 512, "compress": "deflate", "zlevel": 1}
# The rasters that polygons are made from. They have a value per cell, and no transform.
CLASSES_NAME = "classes.tif"
CONFIDENCE_NAME = "confidence.tif"
# A window of the raster, and where its pixels are valid.
Gaps = tuple[Window, np.ndarray]


def check_vector_output(path: Path, place: Georeferencing, simplify: float) -> None:
    """Refuses, before any work, polygons that could not be written."""
    if not 0 <= simplify < math.inf:
        raise KerasRSError(f"`simplify` takes metres, 0 or more; got {simplify}.")
    if simplify and path.suffix.lower() not in VECTOR_SUFFIXES:
        raise KerasRSError(f"`simplify` is for polygons, and not for {path.name}. Write a .gpkg or .geojson.")
    if path.suffix.lower() == ".geojson" and place.ground_resolution() is None:
        raise KerasRSError("GeoJSON is in longitude and latitude, but the raster has no CRS. Write a .gpkg.")


def _trace(
    grid: Path, shape: tuple[int, int], strides: tuple[int, int], gaps: Iterable[Gaps] | None
) -> Iterator[tuple[shapely.Polygon, int]]:
    """Each patch's polygon and value in `grid`, cut to `shape` and to valid pixels."""
    with rasterio.open(grid) as cells, MemoryFile() as memory:
        traced = cells
        if gaps is not None:  # They end within cells, so the map is enlarged to the raster's resolution.
            profile = {"dtype": cells.dtypes[0], "nodata": cells.nodata, "bigtiff": "if_safer"}
            traced = memory.open("GTiff", *shape[::-1], 1, **_BLOCKS, **profile)
            for _, block in traced.block_windows():
                traced.write(_pixels_of(cells, block, strides), 1, window=block)
            for window, valid in gaps:
                traced.write(np.where(valid, traced.read(1, window=window), cells.nodata), 1, window=window)
        steps = np.array(strides[::-1] if gaps is None else (1, 1))
        with traced:
            for patch, value in features.shapes(rasterio.band(traced, 1)):  # GDAL reads it row by row.
                if value != traced.nodata:
                    shell, *holes = (np.minimum(ring * steps, shape[::-1]) for ring in patch["coordinates"])
                    yield shapely.Polygon(shell, holes), int(value)


def _pixels_of(cells: DatasetReader, window: Window, strides: tuple[int, int]) -> np.ndarray:
    """The value of each pixel's cell."""
    rows, columns = (np.arange(*span) // step for span, step in zip(window.toranges(), strides, strict=True))
    under = cells.read(1, window=((rows[0], rows[-1] + 1), (columns[0], columns[-1] + 1)))
    return under[np.ix_(rows - rows[0], columns - columns[0])]


def write_polygons(
    path: Path,
    work: Path,
    place: Georeferencing,
    legend: Legend,
    strides: tuple[int, int],
    gaps: Iterable[Gaps] | None,
    simplify: float,
) -> None:
    """Writes the patches of the rasters in the folder `work`, each with its class, area and mean confidence.

    A cell has `strides` pixels. The polygons go round the `gaps`. `simplify` is that of `map_raster`.
    """
    outlines = list(_trace(work / CLASSES_NAME, place.shape, strides, gaps))
    polygons, values = np.array(outlines, object).reshape(-1, 2).T
    areas, confidences = _measured(polygons, place, work / CONFIDENCE_NAME, strides)
    resolution = place.ground_resolution() or 1
    bends = path.suffix.lower() != ".gpkg" or place.transform is None
    if len(polygons) and (simplify or bends):
        polygons = _with_shared_corners(polygons)
    if len(polygons) and simplify:
        simplified = shapely.coverage_simplify(polygons, simplify / resolution, simplify_boundary=False)
        areas *= shapely.area(simplified) / shapely.area(polygons)
        polygons = simplified
    if bends:
        polygons = shapely.segmentize(polygons, max(min(_VERTEX_PIXELS, _VERTEX_METRES / resolution), 1))
    # Rounded, since neighbours divide an edge from opposite ends.
    polygons = shapely.transform(
        polygons, lambda xs, ys: place.to_world(xs.round(6), ys.round(6)), interleaved=False
    )
    names = dict(zip(legend.values, legend.names, strict=True))
    table = {
        "class_id": values.astype(np.int32),
        "class_name": np.array([names[value] for value in values], object),
        "area_m2": areas.round(2),
        "confidence": confidences.round(4),
    }
    write_layer(path, shapely.orient_polygons(polygons), pd.DataFrame(table), place.crs, "classes")


def _measured(
    polygons: np.ndarray, place: Georeferencing, confidence: Path, strides: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """Each polygon's square metres, or NaN, and the mean confidence of its pixels."""
    areas, sums = np.zeros((2, len(polygons) + 1))
    tree = shapely.STRtree(polygons)
    with rasterio.open(confidence) as cells:
        for window in blocks(place.shape):
            near = tree.query(outline(window))
            parts = shapely.clip_by_rect(polygons[near], *outline(window).bounds)
            numbered = [(part, index + 1) for part, index in zip(parts, near, strict=True) if part.area]
            if numbered:
                corner = Affine.translation(window.col_off, window.row_off)
                size = window.height, window.width
                numbers = features.rasterize(numbered, size, transform=corner, dtype="int32").ravel()
                areas += np.bincount(numbers, window_areas(place, window).ravel(), len(areas))
                sums += np.bincount(numbers, _pixels_of(cells, window, strides).ravel(), len(sums))
    return areas[1:], sums[1:] / shapely.area(polygons)


def _with_shared_corners(polygons: np.ndarray) -> np.ndarray:
    """The polygons with a vertex wherever a neighbour has one, so that their common edges stay common."""
    corners = pd.Index(np.unique(shapely.get_coordinates(polygons) @ (1, 1j)))
    batches = []
    for start in range(0, len(polygons), _POLYGONS_AT_ONCE):
        rings, owners = shapely.get_rings(polygons[start : start + _POLYGONS_AT_ONCE], return_index=True)
        steps, ring_of = shapely.get_coordinates(shapely.segmentize(rings, 1), return_index=True)
        steps = steps.round()
        is_corner = corners.get_indexer(steps @ (1, 1j)) >= 0
        rings = shapely.linearrings(steps[is_corner], indices=ring_of[is_corner])
        batches.append(shapely.polygons(rings, indices=owners))
    return np.concatenate(batches)
