"""Finds the names that a raster gives to its class codes."""

import re
import struct
from collections.abc import Iterable, Sequence
from pathlib import Path
from xml.etree import ElementTree

import rasterio.shutil
from rasterio.io import DatasetReader, MemoryFile

from keras_rs.data.class_names import merge_spellings
from keras_rs.data.discovery.listing import composed
from keras_rs.data.tables import column_key
from keras_rs.errors import warn

# GDAL marks the columns of names and of pixel values with these numbers. ArcGIS only names them.
_COLUMN_OF_USAGE = {"2": "classname", "5": "value"}
_NAME_COLUMNS = ("classname", "classnames", "class", "label", "name", "category", "landcover", "landuse")
_DBF_ENTRY = 32


def code_names(dataset: DatasetReader) -> dict[int, str]:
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
