"""Reads a raster of class codes, be it labels or a map, on its own grid or on another."""

import re
import struct
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import rasterio.shutil
from affine import Affine
from rasterio.crs import CRS
from rasterio.enums import ColorInterp
from rasterio.io import DatasetReader, MemoryFile
from rasterio.vrt import WarpedVRT
from rasterio.windows import Window, subdivide

from keras_rs.data.class_names import merge_spellings, natural_order
from keras_rs.data.discovery.listing import composed
from keras_rs.data.raster.georeferencing import Georeferencing
from keras_rs.data.raster.imagery import LARGEST_VALUE
from keras_rs.data.raster.reader import RasterFile, open_raster_file
from keras_rs.data.raster.sources import GDAL_ERRORS
from keras_rs.data.raster.writer import ungeoreferenced_is_fine
from keras_rs.data.tables import column_key
from keras_rs.errors import KerasRSError, UnreadableError, first_line, warn

BLOCK = 1024
MAX_CLASSES = 1000
# GDAL warps only between grids that have a CRS. Any will do, if both have the same.
_ANY_CRS = CRS.from_epsg(3857)
# GDAL marks the columns of names and of pixel values with these numbers. ArcGIS only names them.
_COLUMN_OF_USAGE = {"2": "classname", "5": "value"}
_NAME_COLUMNS = ("classname", "classnames", "class", "label", "name", "category", "landcover", "landuse")
_DBF_ENTRY = 32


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
        self._dataset, self._names, self._nodata = dataset, names, nodata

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
        return {code: self._names.get(code, str(code)) for code in sorted(found)}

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
        """Each class's colour, if the file's palette has them all."""
        try:
            palette, codes = self._dataset.colormap(1), self.codes
            return [palette[codes[name]][:3] for name in self.class_names]
        except (ValueError, KeyError):
            return None

    def windows(self, side: int = BLOCK) -> list[Window]:
        """The windows of a grid with this side."""
        return blocks(Window(0, 0, *self.size[::-1]), side)

    def classes(self, window: Window) -> np.ndarray:
        """Each pixel's index in `class_names`, or -1."""
        values, is_labelled = self._read(window)
        indexes = np.array([*map(self.class_names.index, self.names.values()), -1], np.int32)
        return indexes[np.where(is_labelled, np.searchsorted(list(self.names), values), -1)]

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
                    f"{path} has {raster.dataset.count} bands, but a raster of class numbers has one."
                )
            dataset, names = raster.dataset, _code_names(raster.dataset)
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


def _code_names(dataset: DatasetReader) -> dict[int, str]:
    """Names from an attribute table, from category names and from `CLASS_n` tags. The later ones win."""
    band = _described_band(dataset)
    names = _table_beside(Path(dataset.name)) | _attribute_table(band)
    for code, category in enumerate(band.iterfind("CategoryNames/Category")):
        if category.text:
            names[code] = category.text
    for key, name in (dataset.tags() | dataset.tags(1)).items():
        if match := re.fullmatch(r"CLASS_(-?\d+)", key, re.IGNORECASE):
            names[int(match[1])] = name
    names = {code: composed(" ".join(name.split())) for code, name in names.items() if name.strip()}
    merged = merge_spellings(names.values())
    return {code: merged[name] for code, name in names.items()}


def _described_band(dataset: DatasetReader) -> ElementTree.Element:
    """rasterio offers neither category names nor attribute tables, but a VRT copy spells both out."""
    with MemoryFile(ext="vrt") as memory:
        rasterio.shutil.copy(dataset, memory.name, driver="VRT")
        text = _text(memory.read(), Path(dataset.name))
    return next(ElementTree.fromstring(text).iter("VRTRasterBand"))


def _attribute_table(band: ElementTree.Element) -> dict[int, str]:
    columns = [
        _COLUMN_OF_USAGE.get(field.findtext("Usage", "")) or field.findtext("Name", "")
        for field in band.iterfind("GDALRasterAttributeTable/FieldDefn")
    ]
    rows = band.iterfind("GDALRasterAttributeTable/Row")
    return _named_values(columns, ([cell.text or "" for cell in row] for row in rows))


def _table_beside(raster: Path) -> dict[int, str]:
    """The attribute table that ArcGIS keeps in a `.vat.dbf` file."""
    path = raster.with_name(f"{raster.name}.vat.dbf")
    if not path.is_file():
        return {}
    data = path.read_bytes()
    try:
        count, start, size = struct.unpack_from("<IHH", data, 4)
        fields = list(struct.iter_unpack("11s5xB15x", data[_DBF_ENTRY : start - start % _DBF_ENTRY]))
        layout = "x" + "".join(f"{width}s" for _, width in fields)
        rows = [struct.unpack_from(layout, data, start + size * row) for row in range(count)]
    except struct.error:
        warn(f"{path} is damaged, so the classes are not named by it.")
        return {}
    columns = [name.partition(b"\0")[0].decode("ascii", "replace") for name, _ in fields]
    return _named_values(columns, ([_text(cell.strip(b" \0"), path) for cell in row] for row in rows))


def _named_values(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> dict[int, str]:
    """Without a column of values, a row's number is its value."""
    keys = [column_key(column) for column in columns]
    place = next((keys.index(key) for key in _NAME_COLUMNS if key in keys), None)
    names = {}
    for number, row in enumerate(rows if place is not None else ()):
        code = row[keys.index("value")] if "value" in keys else str(number)
        if match := re.fullmatch(r"(-?\d+)(\.0*)?", code):
            names[int(match[1])] = row[place or 0]
    return names


def _text(data: bytes, source: Path) -> str:
    try:
        return data.decode("utf-8")
    except UnicodeError:
        warn(f"The class names of {source} are not UTF-8, and are read as cp1252. Check them.")
        return data.decode("cp1252", "replace")
