"""Traces the outlines of a map's patches, and writes them as GeoJSON or a GeoPackage."""

import itertools
import json
import tempfile
import warnings
from collections.abc import Generator, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import rasterio
import shapely
from rasterio import features, warp
from rasterio.crs import CRS
from rasterio.io import DatasetReader, DatasetWriter
from rasterio.windows import Window

from keras_rs.data.raster.georeferencing import WGS84, Georeferencing
from keras_rs.errors import KerasRSError, first_line, import_extra
from keras_rs.labels.vector_files import Feature
from keras_rs.mapping.legend import Legend
from keras_rs.outputs import plainly_named

VECTOR_SUFFIXES = (".gpkg", ".geojson")
# A straight edge bends in other coordinates, so it gets a vertex after so many pixels, or metres if sooner.
_VERTEX_PIXELS, _VERTEX_METRES = 32, 6400
_POLYGONS_AT_ONCE = 1000
_BLOCK = 512
# A patch's polygon, and its value in the map.
Outline = tuple[shapely.Polygon, int]
# A window of the raster, and where its pixels are valid.
Gaps = tuple[Window, np.ndarray]


def check_vector_output(path: Path, place: Georeferencing) -> None:
    """Refuses, before any work, polygons that could not be written."""
    if path.suffix.lower() == ".gpkg":
        import_extra("pyogrio", "vector")
    elif place.ground_resolution() is None:
        raise KerasRSError(
            "GeoJSON is in longitude and latitude, but the raster has no CRS that places it on the Earth. "
            "Write a .gpkg or a .tif."
        )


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
            cells = shapely.geometry.shape(polygon)
            yield shapely.transform(cells, lambda at: np.minimum(at * strides[::-1], shape[::-1])), int(value)


def write_polygons(path: Path, outlines: Iterable[Outline], place: Georeferencing, legend: Legend) -> None:
    """Writes each outline as a polygon on the raster that `place` describes."""
    is_geopackage = path.suffix.lower() == ".gpkg"
    spacing = max(min(_VERTEX_PIXELS, _VERTEX_METRES / (place.ground_resolution() or 1)), 1)

    def on_the_ground(polygon: shapely.Polygon) -> shapely.Polygon:
        if not is_geopackage or place.transform is None:
            polygon = polygon.segmentize(spacing)
        return shapely.orient_polygons(shapely.transform(polygon, place.to_world, interleaved=False))

    names = dict(zip(legend.values, legend.names, strict=True))
    patches = (
        Feature(on_the_ground(polygon), {"class_id": value, "class_name": names[value]})
        for polygon, value in outlines
    )
    if is_geopackage:
        _write_geopackage(path, patches, place.crs)
    else:
        write_geojson(path, patches, place.crs)


def write_geojson(path: Path, shapes: Iterator[Feature], crs: CRS) -> None:
    """Writes features that are in this CRS, in longitude and latitude."""
    with path.open("w", encoding="utf-8") as file:
        file.write('{"type": "FeatureCollection", "features": [')
        separator = "\n"
        while batch := list(itertools.islice(shapes, _POLYGONS_AT_ONCE)):
            geometries = warp.transform_geom(crs, WGS84, [shape.geometry for shape in batch])
            for geometry, shape in zip(geometries, batch, strict=True):
                feature = {"type": "Feature", "properties": shape.values, "geometry": geometry}
                file.write(separator + json.dumps(feature, ensure_ascii=False))
                separator = ",\n"
        file.write("\n]}\n")


def _write_geopackage(path: Path, patches: Iterator[Feature], crs: CRS | None) -> None:
    pyogrio = import_extra("pyogrio", "vector")
    rows = [(shapely.to_wkb(polygon), *values.values()) for polygon, values in patches]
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
                crs=crs and crs.to_wkt(),
            )
    except RuntimeError as error:
        raise KerasRSError(
            f"Cannot write {path.name}: {first_line(error)[-120:]}. Check whether the disk is full."
        ) from None
