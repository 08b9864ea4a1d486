"""`zones`: the area of each class of a map in each parcel or district."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from rasterio.windows import Window, intersect

from keras_rs.errors import KerasRSError, first_few, warn
from keras_rs.maps.areas import window_areas
from keras_rs.maps.labels.opening import check_exists, open_map
from keras_rs.maps.labels.raster_labels import RasterLabels
from keras_rs.maps.labels.reprojection import given_crs
from keras_rs.maps.labels.shape_labels import burn, extent_of, place_polygons
from keras_rs.maps.labels.vector.files import is_vector_file, read_layer
from keras_rs.maps.labels.vector.layer import VectorLayer
from keras_rs.maps.polygons import write_features
from keras_rs.maps.source import small_cache
from keras_rs.outputs import PathLike, check_file, staged_file
from keras_rs.progress import progress
from keras_rs.tables import write_csv

_SUFFIXES = (".gpkg", ".geojson", ".csv")
# Pixels are divided until a zone is so many parts wide, but into no more parts along a window's side.
_PARTS_ACROSS, _MOST_PARTS = 100, 2048


def zones(
    map: PathLike,
    polygons: PathLike,
    out: PathLike | None = None,
    *,
    layer: str | None = None,
    encoding: str | None = None,
    crs: str | None = None,
    nodata: float | None = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """Gives each polygon its majority class in a map, and the area of each class.

    A pixel on a polygon's edge counts by the share of it that lies inside. Polygons may overlap.

    Args:
        map: A raster with one band of class codes, from any program.
        polygons: Parcels or districts, in any CRS and in any format that labels come in.
        out: A `.gpkg`, `.geojson` or `.csv` for the result. Without it nothing is written.
        layer: The layer, in a file that has several.
        encoding: The encoding of the attributes, if the file does not state it.
        crs: The CRS of the polygons, such as "EPSG:32633", in place of the file's own.
        nodata: A value of the map that is no class.
        overwrite: Replace `out` if it exists.

    Returns:
        A row per feature, in the file's order: its attributes, `majority`, and `m2_CLASS` for each class
        (`pixels_CLASS` for a map without a CRS). A feature on no mapped ground has no majority.

    Raises:
        KerasRSError: If a file cannot be read, or no polygon lies on the map.

    Examples:
        >>> import keras_rs
        >>> _ = keras_rs.map_raster("model.keras", "ortho.tif", "zoned.tif")
        >>> list(keras_rs.zones("zoned.tif", "labels.geojson"))[-4:]
        ['majority', 'm2_checks', 'm2_smooth', 'm2_stripes']
    """
    path = Path(polygons)
    check_exists(path)
    if not is_vector_file(path):
        raise KerasRSError(f"{path} is not a file of polygons. Give the map first, and then those.")
    if out is not None:
        _check_output(Path(out), path, overwrite)
    content = read_layer(path, str(path), layer, encoding)
    if content.encoding_doubt and not all(str(values).isascii() for _, values in content.features):
        warn(f"{path} {content.encoding_doubt}; if its text comes out wrong, pass --encoding.")
    with small_cache(), open_map(Path(map), nodata=nodata) as classified:
        unit = "pixels" if classified.place.ground_resolution() is None else "m2"
        areas = _class_areas(classified, place_polygons(path, content, classified.place, crs), unit == "m2")
        names = classified.class_names

    is_mapped = areas.any(axis=1)
    if not is_mapped.any():
        raise KerasRSError(f"No polygon of {path} lies on the map. Check that both show the same place.")
    if not is_mapped.all():
        features = first_few(np.flatnonzero(~is_mapped) + 1)
        warn(f"No majority, because they cover no ground that has a class: the features {features}.")
    found = pd.DataFrame(areas.round(2), columns=[f"{unit}_{name}" for name in names])
    found.insert(0, "majority", pd.Series(np.take(names, areas.argmax(axis=1))).where(is_mapped))
    table = _attributes(content, list(found)).join(found)
    if out is not None:
        with staged_file(Path(out)) as staged:
            if staged.suffix.lower() == ".csv":
                write_csv(table, staged)
            else:
                geometries = [geometry for geometry, _ in content.features]
                write_features(staged, geometries, table, given_crs(crs) if crs else content.crs, "zones")
    return table


def _check_output(out: Path, polygons: Path, overwrite: bool) -> None:
    if out.suffix.lower() not in _SUFFIXES:
        raise KerasRSError(f"Cannot write zones as {out.name}. End its name in {' or '.join(_SUFFIXES)}.")
    if out.resolve() == polygons.resolve():
        raise KerasRSError(f"{out} holds the polygons themselves. Give the result a name of its own.")
    check_file(out, overwrite)


def _class_areas(classified: RasterLabels, polygons: np.ndarray, in_metres: bool) -> np.ndarray:
    """Polygons x classes."""
    count = len(classified.class_names)
    totals = np.zeros((len(polygons), count + 1))
    tree = shapely.STRtree(polygons)
    windows = classified.windows()
    with progress("Measuring", len(windows)) as advance:
        for window in windows:
            advance()
            (top, bottom), (left, right) = window.toranges()
            if not len(near := tree.query(shapely.box(left, top, right, bottom))):
                continue
            classes = classified.classes(window)
            areas = window_areas(classified.place, window) if in_metres else np.ones(classes.shape)
            for index in near:
                extent = extent_of(polygons[index], classified.size)
                if intersect(extent, window):
                    part = extent.intersection(window)
                    at = Window(part.col_off - left, part.row_off - top, part.width, part.height).toslices()
                    inside = areas[at] * _cover(polygons[index], part)
                    totals[index] += np.bincount(classes[at].ravel() + 1, inside.ravel(), count + 1)
    return totals[:, 1:]


def _cover(polygon: shapely.Geometry, window: Window) -> np.ndarray:
    """The share of each pixel that lies in a polygon."""
    width = 2 * polygon.area / polygon.length
    parts = min(math.ceil(_PARTS_ACROSS / width), _MOST_PARTS // max(window.width, window.height))
    divided = Window(*(parts * side for side in window.flatten()))
    inside = burn(shapely.transform(polygon, lambda positions: positions * parts), divided)
    return inside.reshape(window.height, parts, window.width, parts).mean(axis=(1, 3))


def _attributes(content: VectorLayer, added: Sequence[str]) -> pd.DataFrame:
    """The features' attributes. One with the name of an added column, as from an earlier map, is renamed."""
    table = pd.DataFrame(index=range(len(content.features)))
    taken = {name.casefold() for name in added}
    fields = {field: [values.get(field) for _, values in content.features] for field in content.fields}
    for field, values in (dict([content.ids] if content.ids else []) | fields).items():
        name = field
        while name.casefold() in taken:
            name += "_old"
        if name != field:
            warn(f"The attribute {field!r} is kept as {name!r}, because another column has that name.")
        taken.add(name.casefold())
        has_lists = any(isinstance(value, list | np.ndarray) for value in values)
        table[name] = pd.Series(values, dtype=object) if has_lists else pd.array(values)
    return table
