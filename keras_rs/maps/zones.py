"""`zones`: the area of each class of a map in each parcel or district."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from rasterio.windows import Window

from keras_rs.errors import KerasRSError, first_few, note
from keras_rs.maps.areas import window_areas
from keras_rs.maps.labels.opening import open_map
from keras_rs.maps.labels.raster_labels import RasterLabels
from keras_rs.maps.labels.shape_labels import burn, extent_of, outline, place_polygons, slices_in
from keras_rs.maps.labels.vector import VectorSource, is_frame, keep_other_layers, read_layer, write_layer
from keras_rs.outputs import PathLike, check_file, staged_file
from keras_rs.progress import progress
from keras_rs.raster.locations import RasterLike, local_files
from keras_rs.tables import write_csv

_SUFFIXES = (".gpkg", ".geojson", ".csv")
# Pixels are divided until a zone is so many parts wide, but into no more parts along a window's side.
_PARTS_ACROSS = 100
_MOST_PARTS = 2048


def zones(
    map: RasterLike,
    polygons: VectorSource,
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
        polygons: Parcels or districts, in any CRS: a file of shapes, or a GeoDataFrame.
        out: A `.gpkg`, `.geojson` or `.csv` for the result. Without it nothing is written.
        layer: The layer, in a file that has several.
        encoding: The encoding of the attributes, if the file does not state it.
        crs: The CRS of the polygons, such as "EPSG:32633", in place of the file's own.
        nodata: A value of the map that is no class.
        overwrite: Replace `out` if it exists. Of a GeoPackage, only our layer `zones` is replaced.

    Returns:
        A row per feature, in the file's order: its attributes, `majority`, `majority_share` of its mapped
        ground, and `m2_CLASS` for each class (`pixels_CLASS` for a map without a CRS). A feature on no mapped
        ground has no majority. For a GeoDataFrame, it is a copy of that with these columns.

    Raises:
        KerasRSError: If a file cannot be read, or no polygon lies on the map.

    Examples:
        >>> import keras_rs
        >>> _ = keras_rs.map_raster("model.keras", "ortho.tif", "zoned.tif")
        >>> list(keras_rs.zones("zoned.tif", "labels.geojson"))[-5:]
        ['majority', 'majority_share', 'm2_checks', 'm2_smooth', 'm2_stripes']
    """
    if out is not None:
        if Path(out).suffix.lower() not in _SUFFIXES:
            raise KerasRSError(f"Cannot write zones as {out}. End its name in {' or '.join(_SUFFIXES)}.")
        check_file(Path(out), overwrite, inputs=[*local_files(map), polygons])
    with open_map(map, nodata=nodata) as classified:
        content = read_layer(polygons, layer, encoding, crs)
        unit = "pixels" if classified.place.ground_resolution() is None else "m2"
        areas = _class_areas(classified, place_polygons(content, classified.place), unit == "m2")
        names = classified.class_names

    is_mapped = areas.any(axis=1)
    if not is_mapped.any():
        raise KerasRSError(f"{content.name} lies off the map. Check that both show the same place.")
    if not is_mapped.all():
        features = first_few(content.table.index[~is_mapped])
        note(f"No majority, because they cover no ground that has a class: the features {features}.")
    added = pd.DataFrame(areas.round(2), columns=[f"{unit}_{name}" for name in names])
    added.insert(0, "majority", pd.Series(np.take(names, areas.argmax(axis=1))).where(is_mapped))
    shares = areas.max(axis=1) / np.where(is_mapped, areas.sum(axis=1), np.nan)
    added.insert(1, "majority_share", shares.round(4))
    has_ids = content.table.index.name not in (None, *content.table)
    table = content.table.reset_index(drop=not has_ids)
    renamed = _free_names(list(table), list(added))
    table = table.rename(columns=renamed).join(added)
    if out is not None:
        with staged_file(Path(out)) as staged:
            if staged.suffix.lower() == ".csv":
                write_csv(table, staged)
            else:
                keep_other_layers(Path(out), staged)
                write_layer(staged, content.geometries, table, content.crs, "zones")
    if not is_frame(polygons):
        return table
    frame = polygons.to_frame("geometry") if isinstance(polygons, pd.Series) else polygons
    return frame.rename(columns=renamed).assign(**{name: added[name].to_numpy() for name in added})


def _class_areas(classified: RasterLabels, polygons: np.ndarray, in_metres: bool) -> np.ndarray:
    """Polygons x classes."""
    count = len(classified.class_names)
    totals = np.zeros((len(polygons), count + 1))
    tree = shapely.STRtree(polygons)
    windows = classified.windows()
    with progress("Measuring the zones", len(windows)) as advance:
        for window in windows:
            advance()
            if not len(near := tree.query(outline(window, -1e-6))):
                continue
            classes = classified.classes(window)
            areas = window_areas(classified.place, window) if in_metres else np.ones(classes.shape)
            for index in near:
                part = extent_of(polygons[index], window)
                at = slices_in(window, part)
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


def _free_names(fields: list[str], added: list[str]) -> dict[str, str]:
    """New names for the attributes that are called as an added column is, as after a run on another map."""
    taken = set(map(str.casefold, added))
    renamed = {}
    for field in fields:
        name = field
        while name.casefold() in taken:
            name += "_old"
        taken.add(name.casefold())
        if name != field:
            renamed[field] = name
            note(f"Kept {field!r} as {name!r}, because another column has that name.")
    return renamed
