"""Reads and writes layers of shapes, through pyogrio. No file makes it reach the network."""

import json
import os
import re
import shutil
import sqlite3
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyogrio
import shapely
from rasterio.crs import CRS

from keras_rs.errors import KerasRSError, first_few, first_line, note
from keras_rs.maps.labels.point_tables import read_point_table
from keras_rs.outputs import PathLike, plain_alias, plainly_named
from keras_rs.raster.archives import unpack
from keras_rs.raster.georeferencing import WGS84
from keras_rs.raster.sources import GDAL_ERRORS
from keras_rs.tables import decode

_ARCHIVES = (".zip", ".kmz", ".shz")
_TABLES = (".csv", ".tsv", ".txt")
_JSON = (".geojson", ".json", ".geojsonl", ".geojsons", ".ndjson", ".jsonl")
_UNREAD = (".gpx", ".tab", ".mif", ".dxf", ".sqlite", ".parquet", ".xlsx", ".xls", ".ods")
# GDAL picks its driver by the content, and some drivers fetch. So a file must start as its name says.
_XML_ROOT = rb"(?s)\W*(?:<\?.*?\?>\s*|<!--.*?-->\s*)*<"
_STARTS = {
    ".gpkg": rb"SQLite format 3",
    ".shp": rb"\0\0\x27\x0a",
    ".fgb": rb"fgb",
    ".kml": _XML_ROOT + rb"(\w+:)?(kml|Document|Folder|Placemark)\b",
    ".gml": _XML_ROOT + rb"(\w+:)?\w*(Collection|Model)\b",
}
_OFFLINE = {
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",
    "GDAL_HTTP_PROXY": "offline://offline",
    "GML_DOWNLOAD_SCHEMA": "NO",
    "GML_DOWNLOAD_WFS_SCHEMA": "NO",
}
_KML_STYLING = "(id|timestamp|begin|end|altitudeMode|tessellate|extrude|visibility|drawOrder|icon)$"
# A .dbf names its code page in this byte. Most programs write "none" or "the system's" there.
_CODE_PAGE_BYTE = 29
_NO_CODE_PAGE = (0, 0x57)
# A .dbf cuts a text off at its field's width, even within a letter of UTF-8.
_CUT_LETTER = re.compile(rb"(?:[\xe0-\xef][\x80-\xbf]?|[\xc2-\xdf])(?=\0|\Z)")
# The layers that we write, each with a field that tells it from someone else's of that name.
_OUR_LAYERS = {"zones": "majority", "classes": "class_id"}
# A file, or a GeoDataFrame or GeoSeries, which is known by its interface.
VectorSource = PathLike | pd.DataFrame | pd.Series


@dataclass(frozen=True)
class VectorLayer:
    """Features: a geometry or None for each, and a row of attributes.

    Attributes:
        name: What messages call the layer.
        table: Its index holds the features' ids as a GIS shows them. It has a name if the user set them.
        may_lack_crs: Whether the format has no place for a CRS.
    """

    name: str
    geometries: np.ndarray
    table: pd.DataFrame
    crs: CRS | None
    may_lack_crs: bool = False


def is_frame(source: object) -> bool:
    """Whether it is a GeoDataFrame or a GeoSeries."""
    return isinstance(source, pd.DataFrame | pd.Series) and hasattr(type(source), "to_crs")


def is_vector(source: Any) -> bool:
    """Whether it is a GeoDataFrame, or a file whose name says that it holds shapes."""
    if not isinstance(source, str | os.PathLike):
        return is_frame(source)
    return Path(source).suffix.lower() in (*_STARTS, *_JSON, *_TABLES, *_ARCHIVES, *_UNREAD)


def given_crs(text: str) -> CRS:
    """The CRS that the argument `crs` names."""
    try:
        return CRS.from_user_input(text)
    except (ValueError, *GDAL_ERRORS):
        raise KerasRSError(f"`crs` takes a code such as EPSG:32633; got {text!r}.") from None


def read_layer(
    source: Any, layer: str | None = None, encoding: str | None = None, crs: str | None = None
) -> VectorLayer:
    """The features of a GeoDataFrame or of a file. The options are those of `assess`."""
    if crs:
        return replace(read_layer(source, layer, encoding), crs=given_crs(crs))
    if is_frame(source):
        return _of_frame(source)
    if not is_vector(source) or Path(source).suffix.lower() in _UNREAD:
        given = source if isinstance(source, str | os.PathLike) else type(source).__name__
        raise KerasRSError(
            f"Cannot read shapes from {given}. Give a GeoPackage, Shapefile, GeoJSON, FlatGeobuf, KML, GML "
            "or CSV, or a GeoDataFrame."
        )
    path = Path(source)
    if not path.is_file():
        raise KerasRSError(f"{path} does not exist, or is no file. Check the path.")
    try:
        with _offline(), tempfile.TemporaryDirectory(prefix="keras-rs-") as work:
            return _read_file(path, path.name, layer, encoding, Path(work))
    except (RuntimeError, UnicodeError) as error:
        cause = re.sub(r"\S*keras-rs-\S*|\.?; It might help.*", "", first_line(error))  # Not our copy's name.
        raise KerasRSError(f"Cannot read {path}: {cause.strip()}. Export it again.") from None


def _of_frame(frame: Any) -> VectorLayer:
    if not hasattr(frame, "geometry"):
        raise KerasRSError("The GeoDataFrame has no active column of geometries. Call its set_geometry.")
    table = pd.DataFrame(frame).select_dtypes(exclude="geometry").rename(columns=str)
    crs = frame.crs and CRS.from_wkt(frame.crs.to_wkt())
    return VectorLayer("the GeoDataFrame", shapely.force_2d(frame.geometry.to_numpy()), table, crs)


@contextmanager
def _offline() -> Iterator[None]:
    """Keeps GDAL from fetching, and from warning of the flaws that we repair or name ourselves."""
    earlier = {key: pyogrio.get_gdal_config_option(key) for key in _OFFLINE}
    pyogrio.set_gdal_config_options(_OFFLINE)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        pyogrio.set_gdal_config_options(earlier)


def _read_file(path: Path, name: str, layer: str | None, encoding: str | None, work: Path) -> VectorLayer:
    """`work` is an empty folder, for what is unpacked or rewritten on the way to GDAL."""
    suffix = path.suffix.lower()
    if suffix in _TABLES:
        return VectorLayer(name, *read_point_table(path, encoding), may_lack_crs=True)
    if suffix in _ARCHIVES:
        unpack(path, work)
        files = [file for file in work.rglob("[!.]*") if file.suffix.lower() in (*_STARTS, ".geojson")]
        if len(files) == 1:
            return _read_file(files[0], name, layer, encoding, work)
        layers = {file.stem: file for file in sorted(files)}
        if len(layers) < len(files):
            layers = {file.relative_to(work).as_posix(): file for file in sorted(files)}
        return _read_file(layers[_choose_layer(name, list(layers), layer)], name, None, encoding, work)
    if suffix in _JSON:
        (work / ".shapes.json").write_text(_checked_json(path, name, encoding), "utf-8")
        return _read_with_gdal(work / ".shapes.json", name, None, DATE_AS_STRING="YES")
    with path.open("rb") as file:
        if not re.match(_STARTS[suffix], file.read(4096)):
            raise KerasRSError(f"{name} is not what its name says, or not plain {suffix}. Export it again.")
    if suffix == ".kml":
        return _read_kml(path, name, layer, work)
    if suffix == ".gml":  # Alone, since GDAL follows the schemas beside it, and writes one there.
        path = shutil.copyfile(path, work / ".shapes.gml")
    with plain_alias(path) as alias:
        if suffix == ".shp":
            if missing := [part for part in (".shx", ".dbf") if _companion(alias, part) is None]:
                raise KerasRSError(f"{name} lacks its {missing[0]}. Keep a Shapefile's files together.")
            return _read_dbase(alias, name, encoding)
        names = [layer for layer, kind in pyogrio.list_layers(alias) if kind]
        return _read_with_gdal(alias, name, _choose_layer(name, names, layer))


def _choose_layer(name: str, layers: Sequence[str], layer: str | None) -> str:
    if layer in layers or (layer is None and len(layers) == 1):
        return layer or layers[0]
    if not layers:
        raise KerasRSError(f"{name} holds no layer of shapes. Check the file.")
    raise KerasRSError(f"{name} has the layers {first_few(layers, 20)}. Name one with `layer`.")


def _read_with_gdal(path: Path, name: str, layer: str | None, **options: Any) -> VectorLayer:
    options |= {"layer": layer}
    meta, ids, geometries, columns = pyogrio.raw.read(path, force_2d=True, return_fids=True, **options)
    table = pd.DataFrame(index=ids)
    for field, dtype, values in zip(meta["fields"], meta["dtypes"], columns, strict=True):
        if values.dtype.kind == "f" and np.dtype(dtype).kind in "ib":
            # Where some are missing, whole numbers come as floats, which round long ones.
            is_given = ~np.isnan(values)
            exact = values[is_given].astype(dtype)
            if (exact > 2**53).any():
                given = f'"{field}" IS NOT NULL'
                *_, (exact,) = pyogrio.raw.read(path, columns=[field], where=given, **options)
            table[field] = pd.Series(pd.array(exact), ids[is_given])
        else:
            table[field] = values.astype(object) if dtype == "datetime64[D]" else values
    key = pyogrio.read_info(path, **options)["fid_column"]
    if len(ids) and key not in table and not np.array_equal(ids, np.arange(len(ids)) + (key == "fid")):
        table.index.name = key or "id"
    crs = meta["crs"] and CRS.from_user_input(meta["crs"])
    return VectorLayer(name, shapely.from_wkb(geometries, on_invalid="fix"), table, crs)


def _checked_json(path: Path, name: str, encoding: str | None) -> str:
    """The text of a collection, or of a feature on each line. GDAL would fetch a CRS that it links to."""

    def check(members: dict[str, Any]) -> Any:
        crs = next((value for key, value in members.items() if key.lower() == "crs"), None)
        if isinstance(crs, dict) and str(crs.get("type")).lower() in ("link", "url"):
            raise KerasRSError(f"{name} only links to its CRS. Export it with an EPSG code.")
        return {key: value for key, value in members.items() if key not in ("features", "coordinates")}

    text = decode(path.read_bytes(), name, encoding).strip("\x1a\x1e \t\r\n")
    try:
        json.loads("[" + re.sub(r"}\s*\n\x1e?{", "},\n{", text) + "]", object_hook=check)
    except json.JSONDecodeError as error:
        raise KerasRSError(f"{name} is not GeoJSON ({error}). Export it again.") from None
    return text if text.startswith("{") else f'{{"type": "FeatureCollection", "features": {text}}}'


def _read_kml(path: Path, name: str, layer: str | None, work: Path) -> VectorLayer:
    """The placemarks, with the fields `name`, `description` and `folder` beside their own."""
    # Data that a schema describes is lost if that lies in another document. As plain data it is not.
    text = re.sub(rb"(?s)<Schema\b.*?</Schema>|</?SchemaData\b[^>]*>", b"", path.read_bytes().lstrip())
    text = re.sub(rb"<SimpleData\b([^>]*)(?<!/)>", rb"<Data\1><value>", text)
    text = text.replace(b"</SimpleData>", b"</value></Data>")
    if b"Placemark" not in text:
        raise KerasRSError(f"{name} holds no placemarks, and links are never fetched. Save them in it.")
    (plain := work / "placemarks.kml").write_bytes(text)
    folders = [title for title, _ in pyogrio.list_layers(plain)]
    if layer is not None or not folders:
        folders = [_choose_layer(name, folders, layer)]
    parts = {folder: _read_with_gdal(plain, name, folder) for folder in folders}
    table = pd.concat([part.table.assign(folder=folder) for folder, part in parts.items()])
    table = table.loc[:, ~table.columns.str.match(_KML_STYLING)]
    # GDAL numbers the folders that share a name. A single folder tells no classes apart.
    table["folder"] = table["folder"].str.replace(r" \(#\d+\)$", "", regex=True) if len(parts) > 1 else ""
    if "name" not in table:
        table = table.rename(columns={"Name": "name"})
    table.index = pd.RangeIndex(1, len(table) + 1)
    return VectorLayer(name, np.concatenate([part.geometries for part in parts.values()]), table, WGS84)


def read_dbf(path: Path) -> pd.DataFrame:
    """A table without shapes, such as the attribute table of a raster."""
    with path.open("rb") as file, suppress(RuntimeError), _offline(), plain_alias(path) as alias:
        if file.read(1) == b"\3":
            return _read_dbase(alias, path.name, None).table
    raise KerasRSError(f"{path} is damaged. Repair or remove it.")


def _read_dbase(path: Path, name: str, encoding: str | None) -> VectorLayer:
    """A Shapefile or its table. Valid UTF-8 is taken for that, since many such files declare otherwise."""
    content = _read_with_gdal(path, name, None, encoding="ISO-8859-1")  # A letter for each byte.
    cells = dict.fromkeys([*content.table, *content.table.to_numpy(object).flat])
    texts = [cell for cell in cells if isinstance(cell, str) and not cell.isascii()]
    if not texts:
        return content
    data = "\0".join(texts).encode("latin-1")
    uncut = _CUT_LETTER.sub(b"", data)
    code_page = np.fromfile(_companion(path, ".dbf") or path, np.uint8, 1, offset=_CODE_PAGE_BYTE).item()
    if encoding is None and not uncut.isascii() and uncut.decode(errors="ignore").encode() == uncut:
        data = uncut
        encoding = "utf-8"
    elif encoding is None and (cpg := _companion(path, ".cpg")):  # It may say 1252, ANSI 1252 or 88591.
        declared = re.sub(r"^\W*(ANSI |OEM )?", "", cpg.read_text("utf-8", "replace").strip())
        encoding = re.sub("^8859-?", "iso8859-", declared) or None
    elif encoding is None and code_page not in _NO_CODE_PAGE:
        return _read_with_gdal(path, name, None)
    spelt = dict(zip(texts, decode(data, name, encoding).split("\0"), strict=True))
    table = content.table.rename(columns=spelt)
    for field in table.select_dtypes(["object", "string"]):
        table[field] = table[field].map(lambda cell: spelt.get(cell, cell))
    return replace(content, table=table)


def _companion(path: Path, suffix: str) -> Path | None:
    return next(filter(Path.is_file, map(path.with_suffix, (suffix, suffix.upper()))), None)


def keep_other_layers(path: Path, staged: Path) -> None:
    """Copies a GeoPackage that exists to where it is staged, so that `write_layer` replaces one layer."""
    if path.suffix.lower() != ".gpkg" or not path.is_file():
        return
    try:
        with closing(sqlite3.connect(path)) as source, closing(sqlite3.connect(staged)) as target:
            source.backup(target)  # Unlike the file alone, this has the edits in an open GIS's journal.
    except sqlite3.Error as error:
        raise KerasRSError(f"Cannot add a layer to {path}: {error}. Choose another name.") from None


def write_layer(path: Path, geometries: Any, table: pd.DataFrame, crs: CRS | None, layer: str) -> None:
    """Writes geometries that are in this CRS, and a row for each, as a .gpkg or a .geojson."""
    columns = []
    for _, cells in table.items():
        if pd.api.types.infer_dtype(cells) == "date":
            columns.append(cells.to_numpy("datetime64[D]"))
        elif cells.dtype == object and any(isinstance(cell, np.ndarray) for cell in cells):
            columns.append(cells.map(lambda cell: json.dumps(np.asarray(cell).tolist())).to_numpy())
        elif hasattr(cells.dtype, "numpy_dtype"):  # Numbers or truth values that may be missing.
            columns.append(cells.to_numpy(cells.dtype.numpy_dtype, na_value=0))
        else:
            columns.append(cells.to_numpy())
    kinds = {geometry.geom_type for geometry in filter(None, geometries)} or {"Polygon"}
    is_mixed = kinds == {"Polygon", "MultiPolygon"}
    if path.suffix.lower() == ".gpkg":
        layer = _free_layer(path, layer)
        # The layer's own two columns give way to attributes of those names.
        taken = set(map(str.casefold, table))
        own = {"FID": "fid", "GEOMETRY_NAME": "geom"}
        options = {key: f"{layer}_{name}" for key, name in own.items() if name in taken}
    elif crs is None:
        raise KerasRSError("GeoJSON is in longitude and latitude, but the shapes have no CRS. Pass `crs`.")
    else:
        options = {"RFC7946": "YES", "COORDINATE_PRECISION": "9"}
    try:
        with _offline(), plainly_named(path) as plain:
            if path.exists() and not plain.exists():
                shutil.copyfile(path, plain)
            pyogrio.raw.write(
                str(plain),
                shapely.to_wkb(np.array(geometries, object)),
                columns,
                list(table),
                field_mask=list(table.isna().to_numpy().T),
                layer=layer,
                geometry_type=min(kinds) if is_mixed or len(kinds) == 1 else "Unknown",
                promote_to_multi=is_mixed,
                crs=crs and crs.to_wkt(),
                layer_options=options,
            )
    except RuntimeError as error:
        raise KerasRSError(
            f"Cannot write {path.name}: {first_line(error)[-120:]}. Is the disk full?"
        ) from None


def _free_layer(path: Path, wanted: str) -> str:
    """The name `wanted`, unless the GeoPackage has a table of that name which we did not write."""
    if not path.exists():
        return wanted
    layer = wanted
    with closing(sqlite3.connect(path)) as database:
        while fields := [row[1] for row in database.execute(f'PRAGMA table_info("{layer}")')]:
            if _OUR_LAYERS.get(wanted) in fields:
                break
            layer += "_new"
    note(f"The result is the layer {layer!r} of {path.name}, whose other layers stay.")
    return layer
