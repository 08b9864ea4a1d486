"""Reads a raster of class codes, be it labels or a map, on its own grid or on another."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
from affine import Affine
from rasterio.crs import CRS
from rasterio.enums import ColorInterp
from rasterio.io import DatasetReader
from rasterio.vrt import WarpedVRT
from rasterio.windows import Window, subdivide

from keras_rs.errors import KerasRSError, UnreadableError, first_few, first_line, warn
from keras_rs.maps.labels.code_names import code_names, is_no_class, read_style
from keras_rs.raster.georeferencing import Georeferencing
from keras_rs.raster.imagery import LARGEST_VALUE
from keras_rs.raster.reader import RasterFile, open_raster_file
from keras_rs.raster.sources import GDAL_ERRORS
from keras_rs.raster.writer import ungeoreferenced_is_fine
from keras_rs.scenes.class_names import natural_order

BLOCK = 1024
MAX_CLASSES = 1000
# GDAL warps only between grids that have a CRS. Any will do, if both have the same.
_ANY_CRS = CRS.from_epsg(3857)


def blocks(area: Window, side: int = BLOCK) -> list[Window]:
    """Square windows that cover `area` row by row, and fit in memory."""
    return subdivide(area, side, side) if area.height and area.width else []


class RasterLabels:
    """Class codes on the grid `place`. A code that the file does not name is called by its digits."""

    def __init__(
        self,
        path: Path,
        dataset: DatasetReader,
        place: Georeferencing,
        names: dict[int, str],
        nodata: float | None,
    ) -> None:
        self.path, self.place, self.size = path, place, place.shape
        self._dataset = dataset
        self._names = {code: name for code, name in names.items() if not is_no_class(name)}
        self._no_class = {code: name for code, name in names.items() if is_no_class(name)}
        self._nodata = nodata

    @cached_property
    def names(self) -> dict[int, str]:
        """The name of each code that occurs, in the codes' order."""
        found: set[int] = set()
        for window in self.windows():
            values, is_labelled = self._read(window)
            codes = np.unique(values[is_labelled])
            if (codes % 1).any():
                raise KerasRSError(f"{self.path} holds fractions, but classes are whole numbers.")
            found.update(map(int, codes))
            if len(found) > MAX_CLASSES:
                raise KerasRSError(
                    f"{self.path} holds over {MAX_CLASSES} values, so they are not classes. Check the file."
                )
        if left_out := [repr(self._no_class[code]) for code in sorted(found) if code in self._no_class]:
            warn(f"{first_few(left_out)} in {self.path} is no class, so that ground is left out.")
        return {code: self._names.get(code, str(code)) for code in sorted(found - set(self._no_class))}

    @property
    def legend(self) -> dict[int, str]:
        """The name of each code that occurs or that the file names."""
        return self._names | self.names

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
        palette = {code: entry.colour for code, entry in read_style(self.path).items()}
        with suppress(ValueError):
            palette = {code: colour[:3] for code, colour in self._dataset.colormap(1).items()} | palette
        codes = [self.codes[name] for name in self.class_names]
        return [palette[code] for code in codes] if palette.keys() >= set(codes) else None

    def windows(self, side: int = BLOCK) -> list[Window]:
        """The windows of a grid with this side."""
        return blocks(Window(0, 0, *self.size[::-1]), side)

    def classes(self, window: Window) -> np.ndarray:
        """Each pixel's index in `class_names`, or -1."""
        values, is_labelled = self._read(window)
        is_labelled &= ~np.isin(values, list(self._no_class))
        indexes = np.array([*map(self.class_names.index, self.names.values()), -1], np.int32)
        return indexes[np.where(is_labelled, np.searchsorted(list(self.names), values), -1)]

    def classes_at(self, pixels: np.ndarray) -> np.ndarray:
        """The same for single pixels, each given as a row and a column."""
        found = np.empty(len(pixels), np.int32)
        for block in np.unique(pixels // BLOCK, axis=0):
            is_here = (pixels // BLOCK == block).all(axis=1)
            window = Window(*(block[::-1] * BLOCK).tolist(), BLOCK, BLOCK).crop(*self.size)
            found[is_here] = self.classes(window)[*(pixels[is_here] % BLOCK).T]
        return found

    def _read(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        dataset = self._dataset
        try:
            values = dataset.read(1, window=window)
            is_labelled = dataset.read_masks(1, window=window) > 0
            if dataset.count == 2:  # GDAL takes only some types of alpha for a mask.
                is_labelled &= dataset.read(2, window=window) > 0
        except GDAL_ERRORS as error:
            raise KerasRSError(f"Cannot read {self.path}: {first_line(error)}.") from None
        if values.dtype.kind == "f":
            is_labelled &= np.abs(values) < LARGEST_VALUE
        return values, is_labelled if self._nodata is None else is_labelled & (values != self._nodata)


@contextmanager
def open_raster_labels(
    path: Path, place: Georeferencing | None = None, nodata: float | None = None
) -> Iterator[RasterLabels]:
    """Opens a raster of class codes on the grid `place`, or on its own. A palette's indexes are codes."""
    with ExitStack() as stack:
        try:
            raster = stack.enter_context(open_raster_file(path))
            if raster.dataset.count != 1 and raster.dataset.colorinterp[1:] != (ColorInterp.alpha,):
                raise KerasRSError(
                    f"{path} has {raster.dataset.count} bands, but a raster of class numbers has one. If its "
                    "colours stand for classes, save it with an indexed palette, or make one band of "
                    "red * 65536 + green * 256 + blue in a raster calculator."
                )
            dataset, names = raster.dataset, code_names(raster.dataset)
            if place is not None and not _is_aligned(raster.place, place):
                dataset = stack.enter_context(_warped(path, raster, place))
        except (UnreadableError, *GDAL_ERRORS) as error:
            raise KerasRSError(f"Cannot read {path}: {first_line(error)}.") from None
        yield RasterLabels(path, dataset, place or raster.place, names, nodata)


def _is_aligned(own: Georeferencing, place: Georeferencing) -> bool:
    is_unplaced = not (own.is_placed and place.is_placed)
    return own.shape == place.shape and (
        is_unplaced or (own.transform, own.crs) == (place.transform, place.crs)
    )


def _warped(path: Path, raster: RasterFile, place: Georeferencing) -> WarpedVRT:
    own = raster.place
    share_coordinates = (own.crs is None) == (place.crs is None) and (own.is_placed or place.is_placed)
    if not share_coordinates or place.gcps or place.rpcs:
        raise KerasRSError(
            f"{path} is not on the other raster's grid, and one of them lacks a CRS or a transform. "
            "Assign it."
        )
    source = {} if own.gcps or own.rpcs else {"src_crs": own.crs or _ANY_CRS, "src_transform": affine_of(own)}
    with ungeoreferenced_is_fine():
        return WarpedVRT(
            raster.dataset,
            **source,
            crs=place.crs or _ANY_CRS,
            transform=affine_of(place),
            height=place.shape[0],
            width=place.shape[1],
            add_alpha=raster.dataset.nodata is None and raster.dataset.count == 1,
        )


def affine_of(place: Georeferencing) -> Affine:
    """The transform of a grid, or the one with which a GIS shows a plain image."""
    return Affine.scale(1, -1) if place.transform is None else place.transform


def finer_grid(own: Georeferencing, other: Georeferencing) -> Georeferencing:
    """The grid `own`, or if `other` is finer, the smaller of `other` and `own` subdivided."""
    if (
        own.transform is None
        or other.gcps
        or other.rpcs
        or (own.shape == other.shape and not other.is_placed)
    ):
        return own
    sides = [
        place.ground_resolution() or math.sqrt(abs(affine_of(place).determinant)) for place in (own, other)
    ]
    parts = round(sides[0] / sides[1])
    if parts <= 1 or (own.crs is None) != (other.crs is None):
        return own
    a, b, c, d, e, f = own.transform[:6]
    subdivided = replace(
        own,
        shape=(own.shape[0] * parts, own.shape[1] * parts),
        transform=Affine(a / parts, b / parts, c, d / parts, e / parts, f),
    )
    return min(other, subdivided, key=lambda place: math.prod(place.shape))
