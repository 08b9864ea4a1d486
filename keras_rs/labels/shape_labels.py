"""Decides which shape each pixel belongs to."""

import itertools
import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from affine import Affine
from rasterio import features
from rasterio.windows import Window

from keras_rs.data.class_names import natural_order
from keras_rs.data.raster.writer import ungeoreferenced_is_fine
from keras_rs.errors import KerasRSError, first_few, warn
from keras_rs.labels.raster_labels import BLOCK, blocks
from keras_rs.labels.shapes import LabelledShape

# A shape is inside another if this share of it is, which forgives an edge that was traced twice.
_INSIDE_SHARE, _SAMPLES = 0.99, 128


class ShapeLabels:
    """Polygons and points on a raster's pixels.

    A polygon covers the pixels whose centres it holds. A point, or a polygon that holds no centre, is a
    spot: it covers the one pixel under it. A shape inside another wins, and a pixel on which classes
    overlap in any other way belongs to none.
    """

    def __init__(self, shapes: Sequence[LabelledShape], size: tuple[int, int]) -> None:
        self.size = size
        self.shapes: list[LabelledShape] = []
        self.spots: dict[int, tuple[int, int]] = {}
        self._keep_those_on_the_raster(shapes)
        self.class_names = natural_order({shape.label for shape in self.shapes})
        self.shape_classes = np.array(
            [self.class_names.index(shape.label) for shape in self.shapes], np.int32
        )
        self._boxes = np.array([self._box(index) for index in range(len(self.shapes))])
        self._disputes: set[tuple[int, ...]] = set()
        self._is_inside = cache(lambda inner, outer: _is_inside(self.shapes[inner], self.shapes[outer]))

    def windows(self, side: int = BLOCK) -> list[Window]:
        """The windows of a grid with this side that may hold labels."""
        return [window for window in blocks(Window(0, 0, *self.size[::-1]), side) if len(self._near(window))]

    def classes(self, window: Window, spots: bool = True) -> np.ndarray:
        """Each pixel's index in `class_names`, or -1."""
        return np.append(self.shape_classes, np.int32(-1))[self.owners(window, spots)]

    def owners(self, window: Window, spots: bool = True) -> np.ndarray:
        """Each pixel's index in `shapes`, or -1. Without `spots`, those are passed over."""
        # Each pixel holds the number of the stack of shapes on it, so that a stack is judged once.
        stacks: list[tuple[int, ...]] = [()]
        numbers = np.zeros((window.height, window.width), np.int32)
        for index in self._near(window).tolist():
            if index in self.spots and not spots:
                continue
            part = window.intersection(_window(self._boxes[index]))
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
            return _burn_window(self.shapes[index], window)
        rows, columns = np.ogrid[window.toslices()]
        return (rows == self.spots[index][0]) & (columns == self.spots[index][1])

    def pixels(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the pixels that belong to a shape."""
        found = [
            np.add(np.argwhere(self.owners(window) == index), (window.row_off, window.col_off))
            for window in blocks(_window(self._boxes[index]))
        ]
        rows, columns = np.concatenate(found).T
        return rows, columns

    def warn_of_overlaps(self) -> None:
        """Names the features whose classes were found to overlap."""
        if self._disputes:
            named = (" with ".join(map(str, numbers)) for numbers in sorted(self._disputes))
            warn(
                f"Left out where different classes overlap and neither lies inside the other: "
                f"the features {first_few(named)}. Trim them to use that ground."
            )

    def _keep_those_on_the_raster(self, shapes: Sequence[LabelledShape]) -> None:
        outside, empty = [], []
        for shape in shapes:
            if not _reaches(shape, self.size):
                outside.append(shape.number)
            elif not shape.is_point and _holds_a_centre(shape, self.size):
                self.shapes.append(shape)
            elif not len(inside := _samples(shape)):
                empty.append(shape.number)
            elif (spot := _spot(inside, self.size)) is None:
                outside.append(shape.number)
            else:
                self.spots[len(self.shapes)] = spot
                self.shapes.append(shape)
        if empty:
            warn(f"Left out, because they enclose no area: the features {first_few(dict.fromkeys(empty))}.")
        if not self.shapes:
            raise KerasRSError(
                "Every label lies outside the raster. Check that both show the same place, and their CRS."
            )
        if outside:
            warn(
                f"Left out, because they lie outside the raster: "
                f"the features {first_few(dict.fromkeys(outside))}."
            )

    def _box(self, index: int) -> tuple[int, int, int, int]:
        if index not in self.spots:
            return _pixel_box(self.shapes[index], self.size)
        row, column = self.spots[index]
        return row, column, row + 1, column + 1

    def _near(self, window: Window) -> np.ndarray:
        (top, bottom), (left, right) = window.toranges()
        starts, ends = self._boxes[:, :2], self._boxes[:, 2:]
        return np.flatnonzero(((starts < (bottom, right)) & (ends > (top, left))).all(axis=1))

    def _winner(self, stack: tuple[int, ...]) -> int:
        if len({self.shape_classes[index] for index in stack}) > 1:
            outer = {
                second
                for first, second in itertools.permutations(stack, 2)
                if self._is_inside(first, second) and not self._is_inside(second, first)
            }
            stack = tuple(index for index in stack if index not in outer)
        if len({self.shape_classes[index] for index in stack}) > 1:
            self._disputes.add(tuple(sorted({self.shapes[index].number for index in stack})))
            return -1
        return min(stack, key=lambda index: self.shapes[index].area, default=-1)


def _window(box: Sequence[int] | np.ndarray) -> Window:
    top, left, bottom, right = map(int, box)
    return Window(left, top, right - left, bottom - top)


def _reaches(shape: LabelledShape, size: tuple[int, int]) -> bool:
    top, left, bottom, right = shape.bounds
    is_finite = all(np.isfinite(ring).all() for ring in shape.rings)
    return is_finite and top <= size[0] and left <= size[1] and bottom >= 0 and right >= 0


def _pixel_box(shape: LabelledShape, size: tuple[int, int]) -> tuple[int, int, int, int]:
    top, left, bottom, right = np.clip(shape.bounds, 0, size * 2)
    return math.floor(top), math.floor(left), math.ceil(bottom), math.ceil(right)


def _holds_a_centre(shape: LabelledShape, size: tuple[int, int]) -> bool:
    return any(_burn_window(shape, window).any() for window in blocks(_window(_pixel_box(shape, size))))


def _spot(inside: np.ndarray, size: tuple[int, int]) -> tuple[int, int] | None:
    """The pixel under the most central of these positions, of those on the raster."""
    inside = inside[((inside >= 0) & (inside <= size[::-1])).all(axis=1)]
    if not len(inside):
        return None
    column, row = inside[np.square(inside - inside.mean(axis=0)).sum(axis=1).argmin()]
    return min(int(row), size[0] - 1), min(int(column), size[1] - 1)


def _is_inside(inner: LabelledShape, outer: LabelledShape) -> bool:
    if inner.is_point or outer.is_point:
        return inner.is_point
    grid = _sampling_grid(inner)
    own, other = (_burn(shape, (_SAMPLES, _SAMPLES), grid) for shape in (inner, outer))
    return bool((own & other).sum() >= _INSIDE_SHARE * own.sum())


def _samples(shape: LabelledShape) -> np.ndarray:
    """Positions spread over a shape, however small it is."""
    if shape.is_point:
        return shape.rings[0]
    grid = _sampling_grid(shape)
    if grid.is_degenerate:
        return np.empty((0, 2))
    found = np.argwhere(_burn(shape, (_SAMPLES, _SAMPLES), grid))[:, ::-1] + 0.5
    return found * (grid.a, grid.e) + (grid.c, grid.f)


def _sampling_grid(shape: LabelledShape) -> Affine:
    top, left, bottom, right = shape.bounds
    return Affine((right - left) / _SAMPLES, 0, left, 0, (bottom - top) / _SAMPLES, top)


def _burn_window(shape: LabelledShape, window: Window) -> np.ndarray:
    return _burn(shape, (window.height, window.width), Affine.translation(window.col_off, window.row_off))


def _burn(shape: LabelledShape, size: tuple[int, int], grid: Affine) -> np.ndarray:
    polygon = {"type": "Polygon", "coordinates": [ring.tolist() for ring in shape.rings]}
    with ungeoreferenced_is_fine():
        return features.rasterize([polygon], size, transform=grid, dtype="uint8").astype(bool)
