"""Reads labelled polygons and points, and decides which of them each pixel belongs to."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import shapely
from affine import Affine
from rasterio import features
from rasterio.windows import Window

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


@dataclass(frozen=True, eq=False)
class LabelledShape:
    """One polygon or point, in columns and rows.

    Attributes:
        feature, file: Its feature's id as a GIS shows it, and the name of its file.
        values: That feature's attributes, by their `column_key`.
    """

    feature: str
    file: str
    label: str
    geometry: shapely.Geometry
    values: Mapping[str, Any]

    @property
    def is_point(self) -> bool:
        """Whether it is a single position."""
        return isinstance(self.geometry, shapely.Point)


def feature_list(shapes: Iterable[LabelledShape]) -> str:
    """Names features for a message: "the features 3, 8 of a.gpkg"."""
    by_file: dict[str, dict[str, None]] = {}
    for shape in shapes:
        by_file.setdefault(shape.file, {})[shape.feature] = None
    return "the features " + " and ".join(f"{first_few(ids)} of {file}" for file, ids in by_file.items())


def note_left_out(shapes: Sequence[LabelledShape], reason: str) -> None:
    """Says which features are not used, if there are any."""
    if shapes:
        note(f"Left out, because {reason}: {feature_list(shapes)}.")


def read_shapes(
    sources: Sequence[Any],
    grid: Georeferencing,
    field: str | None,
    layer: str | None,
    encoding: str | None,
    crs: str | None,
) -> list[LabelledShape]:
    """Each part of each labelled feature, and each region of a label raster.

    The options describe the first source. The others use `field` only if they have it.
    """
    shapes: list[LabelledShape] = []
    for index, source in enumerate(sources):
        if not is_vector(source):
            shapes += _regions(source, grid, None if index else crs)
            continue
        content = read_layer(source) if index else read_layer(source, layer, encoding, crs)
        keys = set(map(column_key, content.table))
        chosen = field if not index or column_key(field or "") in keys else None
        if "label" in keys and {"mapclass", "reason"} & keys:  # Ours, whose `id` only counts the points.
            chosen = field if column_key(field or "") in keys - {"id"} else "label"
        shapes += _labelled_parts(content, _choose_field(content, chosen), grid)
    names = merge_spellings(shape.label for shape in shapes)
    warn_of_lookalikes(set(names.values()))
    return [replace(shape, label=names[shape.label]) for shape in shapes]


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


def _regions(source: Any, grid: Georeferencing, crs: str | None) -> Iterator[LabelledShape]:
    """A label raster as polygons, which are cut at its windows' edges."""
    numbers = map(str, itertools.count(1))
    with open_raster_labels(source, grid, crs=crs) as raster, ungeoreferenced_is_fine():
        for window in raster.windows():
            classes = raster.classes(window)
            corner = Affine.translation(window.col_off, window.row_off)
            for polygon, index in features.shapes(classes, classes >= 0, transform=corner):
                label = raster.class_names[int(index)]
                yield LabelledShape(next(numbers), raster.name, label, shapely.geometry.shape(polygon), {})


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
    others = [name for name in fields if column_key(name) not in ("id", "fid", "objectid", "gmlid")]
    if len(others) > 1:
        others = [name for name in others if texts[name].nunique() > 1]
    if not usual and len(others) != 1:
        raise KerasRSError(f"{content.name} has no field that is plainly the class. {remedy}")
    chosen = (usual or others)[0]
    rivals = [name for name in fields if name in usual or _CLASS_WORDS.search(column_key(name))]
    texts = texts[[name for name in fields if name == chosen or (name in rivals and any(texts[name]))]]
    # A code and its name sort the features alike, so either gives the same classes.
    if len(texts.drop_duplicates()) > texts.nunique().min():
        raise KerasRSError(f"In {content.name}, {' or '.join(texts)} could be the class. {remedy}")
    if texts.shape[1] > 1 or (not usual and len(fields) > 1):
        note(f"The classes in {content.name} are taken from {chosen!r}. `field` names another.")
    return chosen


def _labelled_parts(content: VectorLayer, field: str, grid: Georeferencing) -> list[LabelledShape]:
    shapes: list[LabelledShape] = []
    unused = []
    keys = list(map(column_key, content.table))
    labels = map(label_text, content.table[field].array)
    rows = zip(content.table.index, labels, content.geometries, content.table.to_numpy(object), strict=True)
    for number, label, geometry, cells in rows:
        values = dict(zip(keys, cells, strict=True))
        feature = LabelledShape(str(number), content.name, label, geometry, values)
        if label and not is_no_class(label) and (parts := list(_parts(geometry))):
            shapes += [replace(feature, geometry=part) for part in parts]
        else:
            unused.append(feature)
    if not shapes:
        raise KerasRSError(f"No polygon or point of {content.name} has a value in {field!r}. Check `field`.")
    note_left_out(unused, f"they have no class in {field!r}, or are not polygons or points")
    placed = place_shapes(content, np.array([shape.geometry for shape in shapes]), grid)
    return [replace(shape, geometry=geometry) for shape, geometry in zip(shapes, placed, strict=True)]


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
    outline = _outline(window, 0)
    if geometry.covers(outline) or not geometry.intersects(outline):
        return np.full(size, geometry.covers(outline))
    part = shapely.clip_by_rect(geometry, *_outline(window, 1).bounds)  # It may have thousands of holes.
    grid = Affine.translation(window.col_off, window.row_off)
    with ungeoreferenced_is_fine():
        return features.rasterize([part], size, transform=grid, dtype="uint8").astype(bool)


class ShapeLabels:
    """Polygons and points on a raster's pixels.

    A polygon covers the pixels whose centres it holds. A point, or a polygon that holds no centre, is a
    spot: it covers the one pixel under it. A shape inside another wins, and a pixel on which classes
    overlap in any other way belongs to none.
    """

    def __init__(self, shapes: Sequence[LabelledShape], size: tuple[int, int]) -> None:
        self.name = ", ".join(dict.fromkeys(shape.file for shape in shapes))
        self.size = size
        self.shapes: list[LabelledShape] = []
        self.outside: list[LabelledShape] = []
        self.extents: list[Window] = []
        self.spots: dict[int, tuple[int, int]] = {}
        for shape in shapes:
            self._add(replace(shape, geometry=repaired(shape.geometry)))
        if not self.shapes:
            raise KerasRSError(
                "Every label lies outside the raster. Check that both show the same place, that the CRS is "
                "right, and that longitude or easting comes first."
            )
        note_left_out(self.outside, "they lie outside the raster or enclose no area")
        self.class_names = natural_order({shape.label for shape in self.shapes})
        self.shape_classes = pd.Index(self.class_names).get_indexer([shape.label for shape in self.shapes])
        self._tree = shapely.STRtree([_outline(extent, -0.25) for extent in self.extents])
        self._disputes: set[int] = set()
        self._is_inside = cache(lambda inner, outer: _is_inside(self.shapes[inner], self.shapes[outer]))

    def windows(self, side: int = BLOCK) -> list[Window]:
        """The windows of a grid with this side that may hold labels."""
        return [window for window in blocks(Window(0, 0, *self.size[::-1]), side) if self._near(window)]

    def classes(self, window: Window, spots: bool = True) -> np.ndarray:
        """Each pixel's index in `class_names`, or -1."""
        return np.append(self.shape_classes, -1).astype(np.int32)[self.owners(window, spots)]

    def owners(self, window: Window, spots: bool = True) -> np.ndarray:
        """Each pixel's index in `shapes`, or -1. Without `spots`, those are passed over."""
        # Each pixel holds the number of the stack of shapes on it, so that a stack is judged once.
        stacks: list[tuple[int, ...]] = [()]
        numbers = np.zeros((window.height, window.width), np.int32)
        for index in self._near(window):
            if index in self.spots and not spots:
                continue
            part = window.intersection(self.extents[index])
            view = numbers[part.row_off - window.row_off :, part.col_off - window.col_off :]
            view = view[: part.height, : part.width]
            covered = self.covered(index, part)
            below, inverse = np.unique(view[covered], return_inverse=True)
            view[covered] = len(stacks) + inverse
            stacks += [(*stacks[number], index) for number in below]
        winners = np.full(len(stacks), -1, np.int32)
        for number in np.flatnonzero(np.bincount(numbers.ravel())):
            winners[number] = self._winner(stacks[number])
        return winners[numbers]

    def covered(self, index: int, window: Window) -> np.ndarray:
        """Where a shape lies, whatever else does."""
        if index not in self.spots:
            return burn(self.shapes[index].geometry, window)
        rows, columns = np.ogrid[window.toslices()]
        return (rows == self.spots[index][0]) & (columns == self.spots[index][1])

    def note_overlaps(self) -> None:
        """Names the features whose classes were found to overlap."""
        if self._disputes:
            disputed = feature_list(self.shapes[index] for index in sorted(self._disputes))
            note(f"Left out where different classes overlap, and neither lies inside the other: {disputed}.")

    def _add(self, shape: LabelledShape) -> None:
        ground = shapely.box(0, 0, *self.size[::-1])
        inside = shape.geometry if ground.covers(shape.geometry) else shape.geometry & ground
        if inside.is_empty or not (shape.is_point or inside.area):
            self.outside.append(shape)
            return
        extent = extent_of(inside, self.size)
        column, row = np.floor(inside.point_on_surface().coords[0]).astype(int).tolist()
        has_centre = shapely.contains_xy(inside, column + 0.5, row + 0.5)
        if shape.is_point or not (has_centre or any(burn(inside, block).any() for block in blocks(extent))):
            spot = self.spots[len(self.shapes)] = min(row, self.size[0] - 1), min(column, self.size[1] - 1)
            extent = Window(*spot[::-1], 1, 1)
        shapely.prepare(shape.geometry)
        self.shapes.append(shape)
        self.extents.append(extent)

    def _near(self, window: Window) -> list[int]:
        return sorted(self._tree.query(_outline(window, 0)).tolist())

    def _winner(self, stack: tuple[int, ...]) -> int:
        if len({self.shape_classes[index] for index in stack}) > 1:
            outer = {
                second
                for first, second in itertools.permutations(stack, 2)
                if self._is_inside(first, second) and not self._is_inside(second, first)
            }
            stack = tuple(index for index in stack if index not in outer)
        if len({self.shape_classes[index] for index in stack}) > 1:
            self._disputes.update(stack)
            return -1
        return min(stack, key=lambda index: self.shapes[index].geometry.area, default=-1)


def extent_of(geometry: shapely.Geometry, size: tuple[int, int]) -> Window:
    """The smallest window of a raster of this size that holds all of the geometry that lies on it."""
    left, top, right, bottom = np.clip(geometry.bounds, 0, size[::-1] * 2)
    return Window.from_slices((math.floor(top), math.ceil(bottom)), (math.floor(left), math.ceil(right)))


def _outline(window: Window, margin: float) -> shapely.Polygon:
    (top, bottom), (left, right) = window.toranges()
    return shapely.box(left - margin, top - margin, right + margin, bottom + margin)


def _is_inside(inner: LabelledShape, outer: LabelledShape) -> bool:
    if inner.is_point or outer.is_point:
        return inner.is_point
    least = _INSIDE_SHARE * inner.geometry.area
    if outer.geometry.area < least:
        return False
    return outer.geometry.covers(inner.geometry) or (inner.geometry & outer.geometry).area >= least
