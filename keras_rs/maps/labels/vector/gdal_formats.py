"""Reads GeoPackages and Shapefiles through GDAL, and finds the encoding of a Shapefile's text."""

import codecs
import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from rasterio.crs import CRS

from keras_rs.errors import KerasRSError, first_line, import_extra
from keras_rs.maps.labels.vector.layer import Feature, VectorLayer, choose_layer
from keras_rs.outputs import plain_alias

_MAGIC = {".gpkg": b"SQLite format 3", ".shp": b"\0\0\x27\x0a"}
# A .dbf names its code page in this byte. Most programs write "none" or "the system's" there.
_CODE_PAGE_BYTE, _NO_CODE_PAGE = 29, (b"", b"\0", b"\x57")
_BYTES_AS_TEXT, _LIKELIEST_ENCODING = "ISO-8859-1", "cp1252"
# A .dbf cuts a field's name and long text off, even within a letter.
_NAME_WIDTH, _TEXT_WIDTH = 10, 50


def read_shapefile(path: Path, shown_as: str, encoding: str | None) -> VectorLayer:
    """The features, with text in `encoding`, else in the one that is declared, else in a likely one."""
    parts = {file.suffix.lower(): file for file in path.parent.iterdir() if file.stem == path.stem}
    if missing := [suffix for suffix in (".shx", ".dbf") if suffix not in parts]:
        raise KerasRSError(
            f"{shown_as} lacks its {' and '.join(missing)}. Keep a Shapefile's files together."
        )
    raw = read_with_gdal(path, shown_as, encoding=_BYTES_AS_TEXT)
    as_unicode = _decoded(raw, "utf-8")
    declared = _declared_encoding(parts[".cpg"]) if ".cpg" in parts else None
    if chosen := encoding or declared:
        if (content := _decoded(raw, chosen)) is None:
            raise KerasRSError(f"The text in {shown_as} is not {chosen}. Pass another --encoding.")
        if encoding is None and declared != "utf-8" and as_unicode is not None:
            return replace(
                content, encoding_doubt=f"seems to be UTF-8, but its .cpg file has it read as {chosen}"
            )
        return content
    if as_unicode is not None:
        return as_unicode
    doubt = "has no .cpg file that states its encoding. It is read as"
    with parts[".dbf"].open("rb") as table:
        if table.read(_CODE_PAGE_BYTE + 1)[_CODE_PAGE_BYTE:] not in _NO_CODE_PAGE:
            return replace(
                read_with_gdal(path, shown_as), encoding_doubt=f"{doubt} the code page that its .dbf names"
            )
    content = _decoded(raw, _LIKELIEST_ENCODING, "replace") or raw
    return replace(content, encoding_doubt=f"{doubt} {_LIKELIEST_ENCODING}")


def _declared_encoding(cpg: Path) -> str | None:
    """The encoding in a `.cpg` file, which programs spell as 1252, ANSI 1252, 88591 or UTF-8."""
    name = re.sub(r"(?i)^(ANSI|OEM) +", "", cpg.read_bytes().decode("utf-8-sig", "replace").strip())
    name = re.sub(r"^8859-?", "iso8859-", name)
    try:
        return codecs.lookup(f"cp{name}" if name.isdecimal() else name).name
    except (LookupError, ValueError):
        return None


def read_with_gdal(
    path: Path, shown_as: str, layer: str | None = None, encoding: str | None = None
) -> VectorLayer:
    """One layer of a GeoPackage, or a Shapefile in a known encoding."""
    pyogrio = import_extra("pyogrio", "vector")
    with path.open("rb") as file:
        if not file.read(16).startswith(_MAGIC[path.suffix.lower()]):
            raise KerasRSError(
                f"{shown_as} is not what its name says. Export it again as a GeoPackage or Shapefile."
            )
    try:
        with plain_alias(path) as alias, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Non closed ring|.*winding order|Measured .* geometry")
            layer = choose_layer(shown_as, [name for name, kind in pyogrio.list_layers(alias) if kind], layer)
            meta, ids, geometries, columns = pyogrio.raw.read(
                alias, layer, encoding=encoding, force_2d=True, return_fids=True
            )
            id_name = pyogrio.read_info(alias, layer, encoding=encoding)["fid_column"]
    except UnicodeError:
        raise KerasRSError(
            f"The text in {shown_as} is not in the encoding it declares. Pass --encoding."
        ) from None
    except RuntimeError as error:
        raise KerasRSError(f"Cannot read {shown_as}: {first_line(error)}. Export it again.") from None
    columns = map(_as_declared, columns, meta["dtypes"])
    rows = zip(shapely.from_wkb(geometries, on_invalid="fix"), *columns, strict=True)
    features = [Feature(shape, dict(zip(meta["fields"], values, strict=True))) for shape, *values in rows]
    crs = meta["crs"] and CRS.from_user_input(meta["crs"])
    only_counts = not id_name or (id_name == "fid" and np.array_equal(ids, np.arange(len(ids)) + 1))
    return VectorLayer(features, crs, ids=None if only_counts else (id_name, ids.tolist()))


def _as_declared(column: np.ndarray, dtype: str) -> list[Any]:
    """A field's values. pyogrio gives whole numbers and truth values as floats where some are missing."""
    if column.dtype.kind == "f" and np.dtype(dtype).kind in "ib":
        return np.where(np.isnan(column), np.array(None), np.nan_to_num(column).astype(dtype)).tolist()
    return list(column) if column.dtype.kind == "f" else column.tolist()


def _decoded(raw: VectorLayer, encoding: str, errors: str = "strict") -> VectorLayer | None:
    """The layer with its text read in this encoding, if it can be."""

    def decode(value: Any, width: int) -> Any:
        if not isinstance(value, str):
            return value
        data = value.encode(_BYTES_AS_TEXT)
        return codecs.getincrementaldecoder(encoding)(errors).decode(data, final=len(data) < width)

    try:
        features = [
            Feature(
                geometry, {decode(name, _NAME_WIDTH): decode(values[name], _TEXT_WIDTH) for name in values}
            )
            for geometry, values in raw.features
        ]
    except UnicodeError:
        return None
    return replace(raw, features=features)
