"""Finds the names that a raster, or a file beside it, gives to its class codes."""

import re
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.parsers import expat

import rasterio.shutil
from rasterio.io import DatasetReader, MemoryFile

from keras_rs.errors import warn
from keras_rs.maps.labels.vector.kml import read_xml
from keras_rs.scenes.class_names import letters_of, merge_spellings
from keras_rs.scenes.discovery.listing import composed
from keras_rs.tables import column_key

# GDAL marks the columns of names and of pixel values with these numbers. ArcGIS only names them.
_COLUMN_OF_USAGE = {"2": "classname", "5": "value"}
_NAME_COLUMNS = ("classname", "classnames", "class", "label", "name", "category", "landcover", "landuse")
_DBF_ENTRY = 32
_CODE = re.compile(r"(-?\d+)(\.0*)?")
_COLOUR = re.compile("#([0-9a-f]{6})", re.IGNORECASE)
# Not "unknown", "other" or "background", which people do map.
_NO_CLASS = re.compile(
    "(un|not)(classified|labell?ed)|no(data|class|label)|undefined"
    "|nonclass(é|ifié)e?s?|(sin|no)clasifica(r|do)|nãoclassificado|(un|nicht)klassifiziert"
)


class StyleEntry(NamedTuple):
    """How a style shows one code."""

    label: str
    colour: tuple[int, int, int]


def is_no_class(name: str) -> bool:
    """Whether a name, such as "Unclassified" or "No data", says that there is no class."""
    return _NO_CLASS.fullmatch(letters_of(name)) is not None


def code_names(dataset: DatasetReader) -> dict[int, str]:
    """Names from a style, an attribute table, category names and `CLASS_n` tags. The later ones win."""
    band = _described_band(dataset)
    path = Path(dataset.name)
    names = _table_beside(path) | _attribute_table(band, path)
    for code, category in enumerate(band.iterfind("CategoryNames/Category")):
        if category.text:
            names[code] = category.text
    for key, name in (dataset.tags() | dataset.tags(1)).items():
        if match := re.fullmatch(r"CLASS_(-?\d+)", key, re.IGNORECASE):
            names[int(match[1])] = name
    names = {code: composed(" ".join(name.split())) for code, name in names.items() if name.strip()}
    for code, (label, _) in read_style(path).items():
        if _is_word(label) and names.get(code, str(code)) == str(code):
            names[code] = label
    merged = merge_spellings(names.values())
    return {code: merged[name] for code, name in names.items()}


def read_style(raster: Path) -> dict[int, StyleEntry]:
    """The entries of the QGIS style (`.qml`) or Styled Layer Descriptor (`.sld`) beside a raster, by code."""
    names = (stem + suffix for suffix in (".qml", ".sld") for stem in (raster.stem, raster.name))
    path = next(filter(Path.is_file, map(raster.with_name, names)), None)
    if path is None:
        return {}
    try:
        root = read_xml(path)
    except (expat.ExpatError, ValueError, LookupError):
        warn(f"{path} is damaged, so the classes are not named by it.")
        return {}
    entries = {}
    for tag in ("paletteEntry", "colorrampshader/item", "ColorMapEntry"):
        for entry in root.iterfind(f".//{tag}"):
            code = _CODE.fullmatch(entry.get("value") or entry.get("quantity", ""))
            if code and (colour := _COLOUR.match(entry.get("color", ""))):
                # Legends often repeat the code, as in "3 - Forest".
                label = re.sub(rf"^{code[1]} ?[-:.=] ", "", " ".join(entry.get("label", "").split()))
                red, green, blue = bytes.fromhex(colour[1])
                entries[int(code[1])] = StyleEntry(composed(label), (red, green, blue))
    return entries


def _is_word(text: str) -> bool:
    """Whether a text may be a name, and is no number or colour."""
    return re.search(r"[^\W\d_]", re.sub(r"(?i)(?<=\d)e[-+]\d", "", _COLOUR.sub("", text))) is not None


def _described_band(dataset: DatasetReader) -> ElementTree.Element:
    """rasterio offers neither category names nor attribute tables, but a VRT copy spells both out."""
    with MemoryFile(ext="vrt") as memory:
        rasterio.shutil.copy(dataset, memory.name, driver="VRT")
        text = _text(memory.read(), Path(dataset.name))
    return next(ElementTree.fromstring(text).iter("VRTRasterBand"))


def _attribute_table(band: ElementTree.Element, source: Path) -> dict[int, str]:
    columns = [
        _COLUMN_OF_USAGE.get(field.findtext("Usage", "")) or field.findtext("Name", "")
        for field in band.iterfind("GDALRasterAttributeTable/FieldDefn")
    ]
    rows = band.iterfind("GDALRasterAttributeTable/Row")
    return _named_values(columns, [[cell.text or "" for cell in row] for row in rows], source)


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
    return _named_values(columns, [[_text(cell.strip(b" \0"), path) for cell in row] for row in rows], path)


def _named_values(columns: Sequence[str], rows: Sequence[Sequence[str]], source: Path) -> dict[int, str]:
    """The names in a table's column of text. Without a column of values, a row's number is its value."""
    cells = dict(zip(map(column_key, columns), zip(*rows, strict=False), strict=False))
    texts = [key for key in cells if any(map(_is_word, cells[key]))]
    chosen = next((key for key in _NAME_COLUMNS if key in texts), None)
    if chosen is None and texts:
        chosen = max(texts, key=lambda key: len(set(cells[key])))  # A legend's finest level.
        if len(texts) > 1:
            shown = dict(zip(map(column_key, columns), columns, strict=True))
            warn(f"The classes in {source} are named by {shown[chosen]}, of several columns of text.")
    names = cells.get(chosen or next((key for key in _NAME_COLUMNS if key in cells), ""), ())
    codes = map(_CODE.fullmatch, cells.get("value") or map(str, range(len(rows))))
    return {int(code[1]): name for code, name in zip(codes, names, strict=False) if code}


def _text(data: bytes, source: Path) -> str:
    try:
        return data.decode("utf-8")
    except UnicodeError:
        warn(f"The class names of {source} are not UTF-8, and are read as cp1252. Check them.")
        return data.decode("cp1252", "replace")
