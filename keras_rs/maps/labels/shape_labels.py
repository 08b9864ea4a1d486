"""Reads labelled polygons and points, and decides which of them each pixel belongs to."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from affine import Affine
from rasterio import features
from rasterio.windows import Window

from keras_rs.errors import KerasRSError, first_few, warn
from keras_rs.maps.labels.code_names import is_no_class
from keras_rs.maps.labels.raster_labels import BLOCK, blocks, open_raster_labels
from keras_rs.maps.labels.reprojection import to_pixel_space
from keras_rs.maps.labels.vector.files import is_vector_file, read_layer
from keras_rs.maps.labels.vector.layer import VectorLayer
from keras_rs.raster.georeferencing import Georeferencing
from keras_rs.raster.writer import ungeoreferenced_is_fine
from keras_rs.scenes.class_names import merge_spellings, natural_order, warn_of_lookalikes
from keras_rs.scenes.discovery.listing import composed
from keras_rs.tables import column_key

_USUAL_FIELDS = (
    *("label", "classname", "class", "category", "landuse", "landcover", "reference"),
    *("classid", "classvalue", "classcode", "code", "gridcode"),
)
# A shape is inside another if this share of it is, which forgives an edge that was traced twice.
_INSIDE_SHARE = 0.99


@dataclass(frozen=True, eq=False)
class LabelledShape:
    """One polygon or point, in columns and rows.

    Attributes:
        feature: What messages call its feature: "3", or "3 of more.csv" in a file after the first.
        values: That feature's attributes.
    """

    feature: str
    label: str
    geometry: shapely.Geometry
    values: Mapping[str, Any]

    @property
    def is_point(self) -> bool:
        """Whether it is a single position."""
        return isinstance(self.geometry, shapely.Point)


def read_shapes(
    paths: Sequence[Path],
    place: Georeferencing,
    field: str | None,
    layer: str | None,
    encoding: str | None,
    crs: str | None,
) -> list[LabelledShape]:
    """Each part of each labelled feature in vector files, and each region of a label raster.

    A part that cannot be placed is empty. The options describe the first file. The others use `field` only
    if they have it.
    """
    shapes: list[LabelledShape] = []
    for index, path in enumerate(paths):
        suffix = f" of {path.name}" if index else ""
        if not is_vector_file(path):
            shapes += _regions(path, place, suffix)
        elif not index:
            shapes += _placed_shapes(
                path, read_layer(path, str(path), layer, encoding), place, field, crs, suffix
            )
        else:
            content = read_layer(path, str(path), None, None)
            has_field = column_key(field or "") in map(column_key, content.fields)
            shapes += _placed_shapes(path, content, place, field if has_field else None, None, suffix)
    names = merge_spellings(shape.label for shape in shapes)
    warn_of_lookalikes(set(names.values()))
    return [replace(shape, label=names[shape.label]) for shape in shapes]


def place_polygons(path: Path, content: VectorLayer, place: Georeferencing, crs: str | None) -> np.ndarray:
    """Each feature's polygons as one valid geometry, in columns and rows. It is empty if there are none."""
    polygons = [
        shapely.MultiPolygon([part for part in _parts(geometry) if isinstance(part, shapely.Polygon)])
        for geometry, _ in content.features
    ]
    if shapely.is_empty(polygons).all():
        raise KerasRSError(f"{path} holds no polygons. Draw some, or buffer its points or lines.")
    return _repaired(to_pixel_space(path, content, polygons, place, crs))


def read_polygons(path: Path, place: Georeferencing) -> shapely.Geometry:
    """The union of a file's polygons, in columns and rows."""
    polygons = place_polygons(path, read_layer(path, str(path), None, None), place, None)
    union = shapely.union_all(polygons)
    shapely.prepare(union)
    return union


def _regions(path: Path, place: Georeferencing, suffix: str) -> list[LabelledShape]:
    """A label raster as polygons, which are cut at its windows' edges."""
    shapes: list[LabelledShape] = []
    with open_raster_labels(path, place) as raster, ungeoreferenced_is_fine():
        for window in raster.windows():
            classes = raster.classes(window)
            grid = Affine.translation(window.col_off, window.row_off)
            for polygon, index in features.shapes(classes, classes >= 0, transform=grid):
                label = raster.class_names[int(index)]
                shapes.append(
                    LabelledShape(f"{len(shapes) + 1}{suffix}", label, shapely.geometry.shape(polygon), {})
                )
    return shapes


def _repaired(geometry: Any) -> Any:
    return shapely.make_valid(geometry, method="structure", keep_collapsed=False)


def _placed_shapes(
    path: Path, content: VectorLayer, place: Georeferencing, field: str | None, crs: str | None, suffix: str
) -> list[LabelledShape]:
    if not content.features:
        raise KerasRSError(f"{path} holds no features. Draw some polygons or points, and save them.")
    shapes = _labelled_parts(path, content, _choose_field(path, content, field), suffix)
    accented = [shape.label for shape in shapes if not shape.label.isascii()]
    if accented and content.encoding_doubt:
        warn(
            f"{path} {content.encoding_doubt}, which gives the label {accented[0]!r}; "
            "if that is wrong, pass --encoding."
        )
    placed = to_pixel_space(path, content, [shape.geometry for shape in shapes], place, crs)
    return [replace(shape, geometry=geometry) for shape, geometry in zip(shapes, placed, strict=True)]


def _choose_field(path: Path, content: VectorLayer, field: str | None) -> str:
    fields = content.fields
    if field in fields:
        return str(field)
    plain = {column_key(name): name for name in reversed(fields)}
    for name in _USUAL_FIELDS if field is None else (column_key(field),):
        if name in plain:
            return plain[name]
    others = [name for name in fields if column_key(name) not in ("id", "fid", "objectid")]
    if field is None and (likely := others[0] if len(others) == 1 else content.likely_field):
        if len(fields) > 1:
            warn(
                f"The classes in {path} are taken from {likely!r}. "
                f"--field names another of: {first_few(fields, 30)}."
            )
        return likely
    lack = "no field that is plainly the class" if field is None else f"no field {field!r}"
    raise KerasRSError(
        f"{path} has {lack}. Name one with --field; it has: {first_few(fields, 30) or 'none'}."
    )


def _labelled_parts(path: Path, content: VectorLayer, field: str, suffix: str) -> list[LabelledShape]:
    shapes, unused, unclassified = [], [], {}
    for number, (geometry, values) in enumerate(content.features, 1):
        feature = f"{number}{suffix}"
        label = label_text(values.get(field))
        if is_no_class(label):
            unclassified[feature] = label
        elif label and (parts := list(_parts(geometry))):
            shapes += [LabelledShape(feature, label, part, values) for part in parts]
        else:
            unused.append(feature)
    if unclassified:
        warn(
            f"Left out, because {first_few(sorted(set(map(repr, unclassified.values()))))} is no class: "
            f"the features {first_few(unclassified)}."
        )
    if not shapes:
        raise KerasRSError(
            f"No feature of {path} is a polygon or a point with a value in {field!r}. Check --field."
        )
    if unused:
        warn(
            f"Left out, because they have no {field!r} or are not polygons or points: "
            f"the features {first_few(unused)}."
        )
    return shapes


def label_text(value: Any) -> str:
    """An attribute's value as a class's name, which is empty if there is no value."""
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else str(int(value) if value.is_integer() else value)
    return "" if value is None else composed(" ".join(str(value).replace("\0", " ").split()))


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
        self.size = size
        self.shapes: list[LabelledShape] = []
        self.outside: list[LabelledShape] = []
        self.spots: dict[int, tuple[int, int]] = {}
        self._keep_those_on_the_raster(shapes)
        self.class_names = natural_order({shape.label for shape in self.shapes})
        self.shape_classes = np.array(
            [self.class_names.index(shape.label) for shape in self.shapes], np.int32
        )
        self._extents = [self._extent(index) for index in range(len(self.shapes))]
        self._tree = shapely.STRtree([_outline(extent, -0.25) for extent in self._extents])
        self._disputes: set[tuple[int, ...]] = set()
        self._is_inside = cache(lambda inner, outer: _is_inside(self.shapes[inner], self.shapes[outer]))

    def windows(self, side: int = BLOCK) -> list[Window]:
        """The windows of a grid with this side that may hold labels."""
        return [window for window in blocks(Window(0, 0, *self.size[::-1]), side) if self._near(window)]

    def classes(self, window: Window, spots: bool = True) -> np.ndarray:
        """Each pixel's index in `class_names`, or -1."""
        return np.append(self.shape_classes, np.int32(-1))[self.owners(window, spots)]

    def owners(self, window: Window, spots: bool = True) -> np.ndarray:
        """Each pixel's index in `shapes`, or -1. Without `spots`, those are passed over."""
        # Each pixel holds the number of the stack of shapes on it, so that a stack is judged once.
        stacks: list[tuple[int, ...]] = [()]
        numbers = np.zeros((window.height, window.width), np.int32)
        for index in self._near(window):
            if index in self.spots and not spots:
                continue
            part = window.intersection(self._extents[index])
            view = numbers[part.row_off - window.row_off :, part.col_off - window.col_off :]
            view, covered = view[: part.height, : part.width], self.covered(index, part)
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

    def warn_of_overlaps(self) -> None:
        """Names the features whose classes were found to overlap."""
        if self._disputes:
            named = dict.fromkeys(
                " with ".join(self.shapes[index].feature for index in stack)
                for stack in sorted(self._disputes)
            )
            warn(
                f"Left out where different classes overlap and neither lies inside the other: "
                f"the features {first_few(named)}. Trim them to use that ground."
            )

    def _keep_those_on_the_raster(self, shapes: Sequence[LabelledShape]) -> None:
        empty = []
        ground = shapely.box(0, 0, *self.size[::-1])
        for shape in shapes:
            geometry = _repaired(shape.geometry)
            inside = geometry if ground.covers(geometry) else geometry & ground
            if geometry.is_empty and not shape.geometry.is_empty:
                empty.append(shape.feature)
            elif inside.is_empty or not (shape.is_point or inside.area):
                self.outside.append(shape)
            else:
                column, row = np.floor(inside.point_on_surface().coords[0]).astype(int).tolist()
                if shape.is_point or not (
                    shapely.contains_xy(inside, column + 0.5, row + 0.5)
                    or any(burn(inside, window).any() for window in blocks(extent_of(inside, self.size)))
                ):
                    self.spots[len(self.shapes)] = min(row, self.size[0] - 1), min(column, self.size[1] - 1)
                shapely.prepare(geometry)
                self.shapes.append(replace(shape, geometry=geometry))
        if empty:
            warn(f"Left out, because they enclose no area: the features {first_few(dict.fromkeys(empty))}.")
        if not self.shapes:
            raise KerasRSError(
                "Every label lies outside the raster. Check that both show the same place, and their CRS."
            )
        if self.outside:
            warn(
                f"Left out, because they lie outside the raster: "
                f"the features {first_few(dict.fromkeys(shape.feature for shape in self.outside))}."
            )

    def _extent(self, index: int) -> Window:
        if index in self.spots:
            return Window(*self.spots[index][::-1], 1, 1)
        return extent_of(self.shapes[index].geometry, self.size)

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
            self._disputes.add(stack)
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
