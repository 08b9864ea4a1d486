"""Reads a raster of class codes, be it labels or a map, on its own grid or on another."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from affine import Affine
from rasterio.crs import CRS
from rasterio.enums import ColorInterp
from rasterio.io import DatasetReader
from rasterio.vrt import WarpedVRT
from rasterio.windows import Window, subdivide

from keras_rs.errors import KerasRSError, UnreadableError, first_few, first_line, note
from keras_rs.maps.labels.code_names import code_names, is_no_class, read_style
from keras_rs.maps.labels.reprojection import is_on_earth
from keras_rs.maps.labels.vector import given_crs
from keras_rs.raster.georeferencing import Georeferencing
from keras_rs.raster.imagery import LARGEST_VALUE
from keras_rs.raster.locations import Address, Held, Source, source_name
from keras_rs.raster.reader import open_raster_file
from keras_rs.raster.sources import GDAL_ERRORS
from keras_rs.raster.writer import ungeoreferenced_is_fine
from keras_rs.scenes.class_names import natural_order

Read = Callable[[Window], np.ndarray]
BLOCK = 1024
MAX_CLASSES = 1000
# GDAL warps only between grids that have a CRS. Any will do, if both have the same.
_ANY_CRS = CRS.from_epsg(3857)


def blocks(shape: tuple[int, int], side: int = BLOCK) -> list[Window]:
    """Square windows that cover a raster row by row, and fit in memory."""
    return subdivide(Window(0, 0, *shape[::-1]), side, side)


def values_at(
    read: Read, shape: tuple[int, int], rows: np.ndarray, columns: np.ndarray, blank: np.ndarray
) -> np.ndarray:
    """A raster's values at these positions, and `blank` beyond it. It is read a block at a time."""
    values = np.full((len(rows), *blank.shape), blank)
    inside = np.flatnonzero((rows >= 0) & (rows < shape[0]) & (columns >= 0) & (columns < shape[1]))
    rows = rows[inside].astype(int)
    columns = columns[inside].astype(int)
    numbers = pd.Series(rows // BLOCK * shape[1] + columns // BLOCK)
    for here in numbers.groupby(numbers).indices.values():
        top, bottom = int(rows[here].min()), int(rows[here].max())
        left, right = int(columns[here].min()), int(columns[here].max())
        block = read(Window.from_slices((top, bottom + 1), (left, right + 1)))
        values[inside[here]] = block[rows[here] - top, columns[here] - left]
    return values


class RasterLabels:
    """The class codes of a `file`, read through its `view` on a grid."""

    def __init__(
        self,
        path: Source,
        file: DatasetReader,
        view: DatasetReader,
        grid: Georeferencing,
        nodata: float | None,
    ) -> None:
        self.path = path
        self.name = source_name(path)
        self.place = grid
        self.size = grid.shape
        self.tags = file.tags()
        self._given_names = code_names(file, path if isinstance(path, Path) else None)
        self._dataset = view
        self._nodata = nodata

    @cached_property
    def names(self) -> dict[int, str]:
        """The name of each code that occurs, in their order. One without a name is called by its digits."""
        occurring: set[int] = set()
        for window in self.windows():
            values, is_labelled = self._read(window)
            codes = pd.unique(values[is_labelled])
            occurring.update(map(int, codes))
            if (codes % 1).any() or len(occurring) > MAX_CLASSES:
                raise KerasRSError(f"{self.path} holds fractions or over {MAX_CLASSES} values, not classes.")
        names = {code: self._given_names.get(code, str(code)) for code in sorted(occurring)}
        if left_out := [repr(name) for name in names.values() if is_no_class(name)]:
            note(f"{first_few(left_out)} in {self.name} is no class, so that ground is left out.")
        return {code: name for code, name in names.items() if not is_no_class(name)}

    @property
    def legend(self) -> dict[int, str]:
        """The name of each code that occurs or that the file names."""
        return {code: name for code, name in self._given_names.items() if not is_no_class(name)} | self.names

    @cached_property
    def class_names(self) -> list[str]:
        """The classes that occur."""
        return natural_order(set(self.names.values()))

    @property
    def codes(self) -> dict[str, int]:
        """Each class's code: the lowest, if several share the name."""
        return {name: code for code, name in reversed(self.names.items())}

    @property
    def colours(self) -> list[tuple[int, int, int]] | None:
        """Each class's colour, if a style beside the file or its palette has them all."""
        style = read_style(self.path) if isinstance(self.path, Path) else {}
        palette = {code: colour for code, (_, colour) in style.items()}
        with suppress(ValueError):
            palette = {code: colour[:3] for code, colour in self._dataset.colormap(1).items()} | palette
        codes = [self.codes[name] for name in self.class_names]
        return [palette[code] for code in codes] if palette.keys() >= set(codes) else None

    def windows(self) -> list[Window]:
        """The blocks that cover it."""
        return blocks(self.size)

    def classes(self, window: Window, spots: bool = True) -> np.ndarray:
        """Each pixel's index in `class_names`, or -1. A raster has no `spots`, which shapes can leave out."""
        values, is_labelled = self._read(window)
        indexes = np.array([*map(self.class_names.index, self.names.values()), -1], np.int32)
        codes = pd.Index(list(self.names))
        if values.dtype in (np.uint8, np.uint16):  # A table of all values is much faster.
            table = indexes[codes.get_indexer(np.arange(np.iinfo(values.dtype).max + 1))]
            return np.where(is_labelled, table[values], -1)
        return np.where(is_labelled, indexes[codes.get_indexer(values.ravel())].reshape(values.shape), -1)

    def classes_at(self, pixels: np.ndarray) -> np.ndarray:
        """The same for single pixels, each given as a row and a column."""
        return values_at(self.classes, self.size, pixels[:, 0], pixels[:, 1], np.array(-1, np.int32))

    def _read(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        dataset = self._dataset
        with _reading(self.path):
            values = dataset.read(1, window=window)
            is_labelled = dataset.read_masks(1, window=window) > 0
            if dataset.count == 2:  # GDAL takes only some types of alpha for a mask.
                is_labelled &= dataset.read(2, window=window) > 0
        if values.dtype.kind == "f":
            is_labelled &= np.abs(values) < LARGEST_VALUE
        return values, is_labelled if self._nodata is None else is_labelled & (values != self._nodata)


@contextmanager
def open_raster_labels(
    path: Source, place: Georeferencing | None = None, nodata: float | None = None, crs: str | None = None
) -> Iterator[RasterLabels]:
    """Opens a raster of class codes on the grid `place`, or on its own. A palette's indexes are codes."""
    with ExitStack() as stack:
        with _reading(path, is_open=False):
            raster = stack.enter_context(open_raster_file(path))
        file = view = raster.dataset
        if file.count != 1 and file.colorinterp[1:] != (ColorInterp.alpha,):
            raise KerasRSError(
                f"{path} has {file.count} bands, but a raster of class numbers has one. If its colours stand "
                "for classes, save it with a palette, or make one band of red * 65536 + green * 256 + blue."
            )
        stated = replace(raster.place, crs=given_crs(crs)) if crs else raster.place
        with _reading(path):
            if place is not None and not _is_aligned(stated, place):
                view = stack.enter_context(_warped(path, file, stated, place))
            labels = RasterLabels(path, file, view, place or stated, nodata)
        yield labels


@contextmanager
def _reading(source: Source, is_open: bool = True) -> Iterator[None]:
    """Names the raster if it cannot be read. An address is let through anew, since two may be open."""
    try:
        with source.access() if is_open and isinstance(source, Address | Held) else nullcontext():
            yield
    except (UnreadableError, *GDAL_ERRORS) as error:
        raise KerasRSError(f"Cannot read {source}: {first_line(error)}.") from None


def _is_aligned(stated: Georeferencing, grid: Georeferencing) -> bool:
    if stated.shape != grid.shape or not (stated.is_placed and grid.is_placed):
        return stated.shape == grid.shape
    # On the very same grid, a CRS that is only a name can be no other.
    is_local = stated.crs is not None and not (is_on_earth(stated.crs) and is_on_earth(grid.crs))
    return stated.transform == grid.transform and (stated.crs == grid.crs or is_local)


def _warped(path: Source, dataset: DatasetReader, stated: Georeferencing, grid: Georeferencing) -> WarpedVRT:
    is_placed = stated.is_placed or grid.is_placed
    if is_on_earth(stated.crs) != is_on_earth(grid.crs) or not is_placed or grid.gcps or grid.rpcs:
        raise KerasRSError(
            f"{path} is not on the other raster's grid, and one of them lacks a transform or a CRS, or has "
            "only a local one. Assign it; `crs` gives that of labels."
        )
    if not is_on_earth(grid.crs):
        stated, grid = (replace(each, crs=_ANY_CRS) for each in (stated, grid))
    transform = placed(stated).transform
    source = {} if stated.gcps or stated.rpcs else {"src_crs": stated.crs, "src_transform": transform}
    needs_alpha = dataset.nodata is None and dataset.count == 1
    with ungeoreferenced_is_fine():
        return WarpedVRT(dataset, **source, **placed(grid).profile(), add_alpha=needs_alpha)


def placed(grid: Georeferencing) -> Georeferencing:
    """A grid, with the coordinates that a GIS gives it if it has none: right of and below the origin."""
    return grid if grid.is_placed else replace(grid, transform=Affine.scale(1, -1))


def finer_grid(grid: Georeferencing, other: Georeferencing) -> Georeferencing:
    """`grid`, or if `other` is finer, the smaller of `other` and `grid` subdivided."""
    is_same_image = grid.shape == other.shape and not other.is_placed
    if grid.transform is None or other.gcps or other.rpcs or is_same_image:
        return grid
    sides = [each.ground_resolution() or math.sqrt(placed(each).pixel_area) for each in (grid, other)]
    parts = round(sides[0] / sides[1])
    if parts <= 1 or (grid.crs is None) != (other.crs is None):
        return grid
    subdivided = grid.regrid((grid.shape[0] * parts, grid.shape[1] * parts), step=(1 / parts, 1 / parts))
    return min(other, subdivided, key=lambda each: math.prod(each.shape))
