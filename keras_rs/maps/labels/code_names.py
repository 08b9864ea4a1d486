"""Finds the names that a raster, or a file beside it, gives to its class codes."""

import re
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd
import rasterio.shutil
from rasterio.io import DatasetReader, MemoryFile

from keras_rs.errors import KerasRSError, note
from keras_rs.maps.labels.vector import read_dbf
from keras_rs.scenes.class_names import letters_of, merge_spellings
from keras_rs.scenes.discovery.listing import composed
from keras_rs.tables import column_key, decode

# GDAL marks the columns of names and of pixel values with these numbers. ArcGIS only names them.
_COLUMN_OF_USAGE = {"2": "classname", "5": "value"}
_NAME_COLUMNS = ("classname", "classnames", "class", "label", "name", "category", "landcover", "landuse")
_CODE = re.compile(r"(-?\d+)(\.0*)?")
_COLOUR = re.compile("#([0-9a-f]{6})", re.IGNORECASE)
# Not "unknown", "other" or "background", which people do map.
_NO_CLASS = re.compile(
    "(un|not)(classified|labell?ed)|no(data|class|label)|undefined"
    "|nonclass(é|ifié)e?s?|(sin|no)clasifica(r|do)|nãoclassificado|(un|nicht)klassifiziert"
)


def is_no_class(name: str) -> bool:
    """Whether a name, such as "Unclassified" or "No data", says that there is no class."""
    return _NO_CLASS.fullmatch(letters_of(name)) is not None


def code_names(dataset: DatasetReader, path: Path | None) -> dict[int, str]:
    """Names from a style, an attribute table, category names and `CLASS_n` tags. The later ones win."""
    # rasterio offers neither category names nor attribute tables, but a VRT copy spells both out.
    with MemoryFile(ext="vrt") as memory:
        rasterio.shutil.copy(dataset, memory.name, driver="VRT")
        description = ElementTree.fromstring(decode(memory.read(), "The raster's list of classes", None))
    band = next(description.iter("VRTRasterBand"))
    names = _named_values(_attribute_table(band))
    if path and not names and (table := Path(f"{path}.vat.dbf")).is_file():  # As ArcGIS keeps it.
        names = _named_values(read_dbf(table).astype(str).fillna(""))
    for code, category in enumerate(band.iterfind("CategoryNames/Category")):
        if category.text:
            names[code] = category.text
    for key, name in (dataset.tags() | dataset.tags(1)).items():
        if match := re.fullmatch(r"CLASS_(-?\d+)", key, re.IGNORECASE):
            names[int(match[1])] = name
    names = {code: composed(" ".join(name.split())) for code, name in names.items() if name.strip()}
    for code, (label, _) in read_style(path).items() if path else ():
        if _is_word(label) and names.get(code, str(code)) == str(code):
            names[code] = label
    merged = merge_spellings(names.values())
    return {code: merged[name] for code, name in names.items()}


def read_style(raster: Path) -> dict[int, tuple[str, tuple[int, int, int]]]:
    """Each code's label and colour in the QGIS style or Styled Layer Descriptor beside a raster."""
    names = (stem + suffix for suffix in (".qml", ".sld") for stem in (raster.stem, raster.name))
    path = next(filter(Path.is_file, map(raster.with_name, names)), None)
    if path is None:
        return {}
    # Without prefixes, which differ by version and are often not declared.
    text = re.sub(r"(</?|\sxsi)\w*:", r"\1", decode(path.read_bytes(), path.name, None))
    try:
        root = ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise KerasRSError(f"The style {path} is damaged ({error}). Repair or remove it.") from None
    entries = {}
    for tag in ("paletteEntry", "colorrampshader/item", "ColorMapEntry"):
        for entry in root.iterfind(f".//{tag}"):
            code = _CODE.fullmatch(entry.get("value") or entry.get("quantity", ""))
            if code and (colour := _COLOUR.match(entry.get("color", ""))):
                # Legends often repeat the code, as in "3 - Forest".
                label = re.sub(rf"^{code[1]} ?[-:.=] ", "", " ".join(entry.get("label", "").split()))
                red, green, blue = bytes.fromhex(colour[1])
                entries[int(code[1])] = composed(label), (red, green, blue)
    return entries


def _is_word(text: str) -> bool:
    """Whether a text may be a name, and is no number or colour."""
    return re.search(r"[^\W\d_]", re.sub(r"(?i)(?<=\d)e[-+]\d", "", _COLOUR.sub("", text))) is not None


def _attribute_table(band: ElementTree.Element) -> pd.DataFrame:
    columns = [
        _COLUMN_OF_USAGE.get(field.findtext("Usage", "")) or field.findtext("Name", "")
        for field in band.iterfind("GDALRasterAttributeTable/FieldDefn")
    ]
    rows = band.iterfind("GDALRasterAttributeTable/Row")
    return pd.DataFrame([[cell.text or "" for cell in row] for row in rows], columns=columns)


def _named_values(table: pd.DataFrame) -> dict[int, str]:
    """The names in a table's column of text. Without a column of values, a row's number is its value."""
    columns = {column_key(name): cells for name, cells in table.items()}
    texts = [key for key, cells in columns.items() if any(map(_is_word, cells))]
    if not texts:
        return {}
    chosen = next((key for key in _NAME_COLUMNS if key in texts), None)
    if chosen is None:
        chosen = max(texts, key=lambda key: columns[key].nunique())  # A legend's finest level.
        note(f"The raster's classes are named by the column {columns[chosen].name} of its attribute table.")
    codes = map(_CODE.fullmatch, columns.get("value", map(str, table.index)))
    return {int(code[1]): name for code, name in zip(codes, columns[chosen], strict=True) if code}
