"""Reads labelled polygons and points, and decides which of them each pixel belongs to.

Shapes are the rows of a table: a `geometry` in columns and rows, its `label`, the id of its `feature` as a
GIS shows it, and the name of its `file`. A sample's points also have their `mapclass` and `maparea`.
"""

import itertools
import re
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import shapely
from affine import Affine
from rasterio import features
from rasterio.windows import Window, subdivide

from keras_rs.errors import KerasRSError, first_few, note
from keras_rs.maps.labels.code_names import is_no_class
from keras_rs.maps.labels.raster_labels import BLOCK, blocks, open_raster_labels
from keras_rs.maps.labels.reprojection import place_shapes, repaired
from keras_rs.maps.labels.vector import VectorLayer, VectorSource, is_vector, read_layer
from keras_rs.raster.georeferencing import Georeferencing
from keras_rs.raster.writer import ungeoreferenced_is_fine
from keras_rs.scenes.class_names import merge_spellings, natural_order, warn_of_lookalikes
from keras_rs.scenes.discovery.listing import composed
from keras_rs.tables import column_key

_USUAL_FIELDS = (
    *("label", "classname", "class", "category", "landuse", "landcover", "reference"),
    *("classid", "classvalue", "classcode", "code", "gridcode"),
)
_CLASS_WORDS = re.compile("label|class|categor|landuse|cover|lulc")
# A shape is inside another if this share of it is, which forgives an edge that was traced twice.
_INSIDE_SHARE = 0.99
# What tells how our own points were placed.
_KEPT_FIELDS = ("mapclass", "maparea", "reason")


def feature_list(shapes: pd.DataFrame) -> str:
    """Names features for a message: "the features 3, 8 of a.gpkg"."""
    by_file = shapes.groupby("file", sort=False)["feature"].unique()
    return "the features " + " and ".join(f"{first_few(ids)} of {file}" for file, ids in by_file.items())


def note_left_out(shapes: pd.DataFrame, reason: str) -> None:
    """Says which features are not used, if there are any."""
    if len(shapes):
        note(f"Left out, because {reason}: {feature_list(shapes)}.")


def read_shapes(sources: Sequence[Any], grid: Georeferencing, field: str | None, **how: Any) -> pd.DataFrame:
    """Each part of each labelled feature, and each region of a label raster.

    `how` is for `read_layer`, and describes the first source. The others use `field` only if they have it.
    """
    tables = []
    for index, source in enumerate(sources):
        if not is_vector(source):
            tables.append(_regions(source, grid, None if index else how["crs"]))
            continue
        content = read_layer(source) if index else read_layer(source, **how)
        keys = set(map(column_key, content.table))
        chosen = field if not index or column_key(field or "") in keys else None
        if "label" in keys and {"mapclass", "reason"} & keys:  # Ours, whose `id` only counts the points.
            chosen = field if column_key(field or "") in keys - {"id"} else "label"
        tables.append(_labelled_parts(content, _choose_field(content, chosen), grid))
    shapes = pd.concat(tables, ignore_index=True)
    names = merge_spellings(shapes["label"])
    warn_of_lookalikes(set(names.values()))
    return shapes.assign(label=shapes["label"].map(names))


def place_polygons(content: VectorLayer, grid: Georeferencing) -> np.ndarray:
    """Each feature's polygons as one valid geometry, in columns and rows. It is empty if there are none."""
    polygons = [
        shapely.MultiPolygon([part for part in _parts(geometry) if isinstance(part, shapely.Polygon)])
        for geometry in content.geometries
    ]
    if shapely.is_empty(polygons).all():
        raise KerasRSError(f"{content.name} holds no polygons. Draw some, or buffer its points or lines.")
    return repaired(place_shapes(content, np.array(polygons), grid))


def read_polygons(source: VectorSource, grid: Georeferencing) -> shapely.Geometry:
    """The union of a file's or a GeoDataFrame's polygons, in columns and rows."""
    union = shapely.union_all(place_polygons(read_layer(source), grid))
    shapely.prepare(union)
    return union


def _regions(source: Any, grid: Georeferencing, crs: str | None) -> pd.DataFrame:
    """A label raster as polygons, which are cut at its windows' edges."""
    with open_raster_labels(source, grid, crs=crs) as raster:
        regions = [
            (polygon, raster.class_names[value - 1])
            for window in raster.windows()
            for polygon, value in traced(raster.classes(window) + 1, window.row_off, window.col_off)
        ]
    table = pd.DataFrame(regions, columns=["geometry", "label"])
    return table.assign(feature=(table.index + 1).astype(str), file=raster.name)


def _choose_field(content: VectorLayer, field: str | None) -> str:
    """The field that was named, or the one that is plainly the class."""
    fields = list(content.table)
    by_key = {column_key(name): name for name in reversed(fields)}
    remedy = f"Name one with `field`; it has: {first_few(fields, 30) or 'none'}."
    if content.table.index.empty:
        raise KerasRSError(f"{content.name} holds no features. Draw some polygons or points, and save them.")
    if field is not None:
        if column_key(field) not in by_key:
            raise KerasRSError(f"{content.name} has no field {field!r}. {remedy}")
        return field if field in fields else by_key[column_key(field)]
    texts = content.table.astype(object).map(label_text)
    usual = [by_key[key] for key in _USUAL_FIELDS if key in by_key]
    filled = [name for name in fields if any(texts[name])]
    others = [name for name in filled if column_key(name) not in ("id", "fid", "objectid", "gmlid")]
    if not usual and len(others) != 1:
        raise KerasRSError(f"{content.name} has no field that is plainly the class. {remedy}")
    chosen = (usual or others)[0]
    rivals = [name for name in filled if name in usual or _CLASS_WORDS.search(column_key(name))]
    texts = texts[list(dict.fromkeys([chosen, *rivals]))]
    # A code and its name sort the features alike, so either gives the same classes.
    if len(texts.drop_duplicates()) > texts.nunique().min():
        raise KerasRSError(f"In {content.name}, {' or '.join(texts)} could be the class. {remedy}")
    if texts.shape[1] > 1 or (not usual and len(fields) > 1):
        note(f"The classes in {content.name} are taken from {chosen!r}. `field` names another.")
    return chosen


def _labelled_parts(content: VectorLayer, field: str, grid: Georeferencing) -> pd.DataFrame:
    kept = {column_key(name): name for name in content.table if column_key(name) in _KEPT_FIELDS}
    shapes = pd.DataFrame({"feature": content.table.index.map(str), "file": content.name})
    for key, name in {"label": field, **kept}.items():
        shapes[key] = list(map(label_text, content.table[name].array))
    shapes["geometry"] = [list(_parts(geometry)) for geometry in content.geometries]
    is_used = (shapes["label"] != "") & ~shapes["label"].map(is_no_class) & shapes["geometry"].map(bool)
    if not is_used.any():
        raise KerasRSError(f"No polygon or point of {content.name} has a value in {field!r}. Check `field`.")
    note_left_out(shapes[~is_used], f"they have no class in {field!r}, or are not polygons or points")
    shapes = shapes[is_used].explode("geometry")
    return shapes.assign(geometry=repaired(place_shapes(content, shapes["geometry"].to_numpy(), grid)))


def label_text(value: Any) -> str:
    """An attribute's value as a class's name, which is empty if there is no value."""
    if pd.isna(value) is True:
        return ""
    if isinstance(value, float | np.floating):
        return str(int(value) if value.is_integer() else value)
    return composed(" ".join(str(value).replace("\0", " ").split()))


def _parts(geometry: shapely.Geometry | None) -> Iterator[shapely.Geometry]:
    """The single points and polygons in a geometry."""
    if isinstance(geometry, shapely.Point | shapely.Polygon) and not geometry.is_empty:
        yield geometry
    for member in getattr(geometry, "geoms", ()):
        yield from _parts(member)


def burn(geometry: shapely.Geometry, window: Window) -> np.ndarray:
    """The pixels of a window whose centres a polygon holds."""
    size = window.height, window.width
    if (is_whole := geometry.covers(outline(window))) or not geometry.intersects(outline(window)):
        return np.full(size, is_whole)
    part = shapely.clip_by_rect(geometry, *outline(window, 1).bounds)  # It may have thousands of holes.
    grid = Affine.translation(window.col_off, window.row_off)
    with ungeoreferenced_is_fine():
        return features.rasterize([part], size, transform=grid, dtype="uint8").astype(bool)


def traced(values: np.ndarray, top: int, left: int) -> list[tuple[shapely.Polygon, int]]:
    """The regions that are not 0 in a block with this corner, each with its value."""
    with ungeoreferenced_is_fine():
        regions = features.shapes(values, values > 0, transform=Affine.translation(left, top))
        return [(shapely.geometry.shape(polygon), int(value)) for polygon, value in regions]


class ShapeLabels:
    """Polygons and points on a raster's pixels.

    A polygon covers the pixels whose centres it holds. A point, or a polygon that holds no centre, `is_spot`:
    it covers the one pixel at its `row` and `column`. A shape inside another wins, and a pixel on which
    classes overlap in any other way belongs to none. Each shape's `truth` is its index in `class_names`.
    """

    def __init__(self, shapes: pd.DataFrame, size: tuple[int, int]) -> None:
        self.name = ", ".join(shapes["file"].unique())
        self.size = size
        whole = Window(0, 0, *size[::-1])
        frame = outline(whole)
        inside = np.array([shape if frame.covers(shape) else shape & frame for shape in shapes["geometry"]])
        is_point = shapely.get_dimensions(shapes["geometry"].to_numpy()) == 0
        is_on_raster = np.where(is_point, ~shapely.is_empty(inside), shapely.area(inside) > 0)
        if not is_on_raster.any():
            raise KerasRSError(
                "Every label lies outside the raster. Check that both show the same place, that the CRS is "
                "right, and that longitude or easting comes first."
            )
        self.outside = shapes[~is_on_raster]
        note_left_out(self.outside, "they lie outside the raster or enclose no area")
        self.shapes = shapes = shapes.assign(is_point=is_point)[is_on_raster].reset_index(drop=True)
        self.class_names = natural_order(shapes["label"].unique())
        self._classes = shapes["truth"] = pd.Index(self.class_names).get_indexer(shapes["label"])
        self._geometries = shapes["geometry"].to_numpy()

        inside = inside[is_on_raster]
        anchors = shapely.get_coordinates(shapely.point_on_surface(inside)).astype(int)
        shapes["column"], shapes["row"] = x, y = np.minimum(anchors, np.subtract(size[::-1], 1)).T
        is_spot = is_point[is_on_raster] | ~shapely.contains_xy(inside, x + 0.5, y + 0.5)
        for at in np.flatnonzero(is_spot & ~shapes["is_point"]):
            windows = subdivide(extent_of(inside[at], whole), BLOCK, BLOCK)
            is_spot[at] = not any(burn(inside[at], window).any() for window in windows)
        self._is_spot = shapes["is_spot"] = is_spot
        self.footprints = np.where(is_spot, shapely.box(x, y, x + 1, y + 1), inside)
        shapely.prepare([*self.footprints, *self._geometries])
        self._tree = shapely.STRtree(self.footprints)
        self._is_inside = cache(lambda inner, outer: _is_inside(*self._geometries[[inner, outer]]))
        self.disputed: set[int] = set()

    def windows(self) -> list[Window]:
        """The blocks that may hold labels."""
        return [window for window in blocks(self.size) if self._near(window)]

    def classes(self, window: Window, spots: bool = True) -> np.ndarray:
        """Each pixel's index in `class_names`, or -1."""
        return np.append(self._classes, -1).astype(np.int32)[self.owners(window, spots)]

    def owners(self, window: Window, spots: bool = True) -> np.ndarray:
        """Each pixel's index in `shapes`, or -1. Without `spots`, those are passed over."""
        # Each pixel holds the number of the stack of shapes on it, so that a stack is judged once.
        stacks: list[tuple[int, ...]] = [()]
        numbers = np.zeros((window.height, window.width), np.int32)
        for index in self._near(window):
            if spots or not self._is_spot[index]:
                part = extent_of(self.footprints[index], window)
                view = numbers[slices_in(window, part)]
                covered = burn(self.footprints[index], part)
                below, inverse = np.unique(view[covered], return_inverse=True)
                view[covered] = len(stacks) + inverse
                stacks += [(*stacks[number], index) for number in below]
        winners = np.full(len(stacks), -1, np.int32)
        for number in np.flatnonzero(np.bincount(numbers.ravel())):
            winners[number] = self._winner(list(stacks[number]))
        return winners[numbers]

    def _near(self, window: Window) -> list[int]:
        return sorted(self._tree.query(outline(window, -0.25)).tolist())

    def _winner(self, stack: list[int]) -> int:
        if len(set(self._classes[stack])) > 1:
            pairs = itertools.permutations(stack, 2)
            outer = {b for a, b in pairs if self._is_inside(a, b) and not self._is_inside(b, a)}
            stack = [index for index in stack if index not in outer]
        if len(set(self._classes[stack])) > 1:
            self.disputed.update(stack)
            return -1
        return min(stack, key=lambda index: self._geometries[index].area, default=-1)


def extent_of(geometry: shapely.Geometry, window: Window, margin: int = 0) -> Window:
    """The part of a window that lies within a margin of a geometry's bounds."""
    if geometry.is_empty:
        return Window(0, 0, 0, 0)
    rows, columns = window.toranges()
    corners = np.transpose([columns, rows])
    first = np.clip(np.floor(geometry.bounds[:2]) - margin, *corners).astype(int)
    last = np.clip(np.ceil(geometry.bounds[2:]) + margin, *corners).astype(int)
    return Window(*first.tolist(), *(last - first).tolist())


def slices_in(window: Window, part: Window) -> tuple[slice, slice]:
    """Where a part of a window lies in the window's array."""
    shifted = Window(part.col_off - window.col_off, part.row_off - window.row_off, part.width, part.height)
    return shifted.toslices()


def outline(window: Window, margin: float = 0) -> shapely.Polygon:
    """A window as a box, in columns and rows."""
    (top, bottom), (left, right) = window.toranges()
    return shapely.box(left - margin, top - margin, right + margin, bottom + margin)


def _is_inside(inner: shapely.Geometry, outer: shapely.Geometry) -> bool:
    if not (inner.area and outer.area):
        return not inner.area  # A point is inside all that share its pixel.
    least = _INSIDE_SHARE * inner.area
    return outer.area >= least and (outer.covers(inner) or (inner & outer).area >= least)
