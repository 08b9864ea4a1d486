"""Reads the features of vector files: GeoJSON, KML, GeoPackages, Shapefiles, tables, and archives of those.

GeoJSON and KML do not go through GDAL, which would fetch the CRS, schemas and documents that they link to.
"""

import codecs
import json
import re
import shutil
import tempfile
import warnings
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element
from xml.parsers import expat

import numpy as np
import shapely
from rasterio.crs import CRS
from rasterio.errors import CRSError

from keras_rs.data.raster.georeferencing import WGS84
from keras_rs.data.tables import Table, column_key, read_table
from keras_rs.errors import KerasRSError, first_few, first_line, import_extra
from keras_rs.outputs import plain_alias

_ARCHIVES, _TABLES = (".zip", ".kmz", ".shz"), (".csv", ".tsv", ".txt")
_ZIPPED = (".shp", ".gpkg", ".geojson", ".kml")
_SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_SUFFIXES = (*_ZIPPED, ".json", ".geojsonl", ".geojsons", ".ndjson", ".jsonl", *_TABLES, *_ARCHIVES)
_SPREADSHEETS = (".xlsx", ".xls", ".ods")
_OTHER_FORMATS = (".fgb", ".gml", ".gpx", ".tab", ".mif", ".dxf", ".sqlite", ".parquet", *_SPREADSHEETS)
MAX_UNPACKED_BYTES = 2 * 2**30

_BETWEEN_DOCUMENTS = re.compile(r"[\s\x1a\x1e\ufeff]*")
_AUTHORITY_AND_CODE = re.compile(r"(EPSG|ESRI)\b.*?(\d{4,})", re.IGNORECASE)

_MAGIC = {".gpkg": b"SQLite format 3", ".shp": b"\0\0\x27\x0a"}
# A .dbf names its code page in this byte. Most programs write "none" or "the system's" there.
_CODE_PAGE_BYTE, _NO_CODE_PAGE = 29, (b"", b"\0", b"\x57")
_BYTES_AS_TEXT, _LIKELIEST_ENCODING = "ISO-8859-1", "cp1252"
# A .dbf cuts a field's name and long text off, even within a letter.
_NAME_WIDTH, _TEXT_WIDTH = 10, 50

_DEGREES, _PLAIN = ("longitude|long?|lng", "latitude|lat"), ("x|easting|east", "y|northing|north")
# What may stand around those words, as in "center_lon" and "Easting (m)".
_BEFORE = "decimal|point|coord|utm|gps|plot|cent(?:er|re|roid)"
_AFTER = "dd|deg|degrees|wgs84|m|utm|coord|coordinate"
_GEOMETRY = ("wkt", "geometry", "geom", "wktgeom", "geo")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_HEMISPHERE = re.compile(r"(\d[\d.,]*)\s*°?\s*([NESW])")
_NO_VALUE = ("", "na", "n/a", "nan", "null", "#n/a")


class Feature(NamedTuple):
    """A geometry, if there is one, and its attributes."""

    geometry: shapely.Geometry | None
    values: Mapping[str, Any]


@dataclass(frozen=True)
class VectorLayer:
    """The features of a file.

    Attributes:
        crs: The coordinate reference system, if the file states one.
        may_lack_crs: Whether the format has no place for one.
        likely_field: The field to take for the class if none has a usual name.
        encoding_doubt: Why its text may have been read in the wrong encoding.
        ids: The name and the values of the features' own identifiers, which are no attribute.
    """

    features: Sequence[Feature]
    crs: CRS | None
    may_lack_crs: bool = False
    likely_field: str | None = None
    encoding_doubt: str | None = None
    ids: tuple[str, Sequence[Any]] | None = None

    @property
    def fields(self) -> list[str]:
        """The names of the attributes."""
        return list(dict.fromkeys(name for _, values in self.features for name in values))


def _choose_layer(shown_as: str, names: Sequence[str], layer: str | None) -> str:
    """The layer that was asked for, or the only one."""
    if layer in names or (layer is None and len(names) == 1):
        return layer or names[0]
    raise KerasRSError(
        f"{shown_as} has the layers {first_few(names, 20) or '(none)'}. Name one with --layer."
    )


def is_vector_file(path: Path) -> bool:
    """Whether a file's name says that it holds shapes, not a raster."""
    return path.suffix.lower() in (*_SUFFIXES, *_OTHER_FORMATS)


def read_layer(path: Path, shown_as: str, layer: str | None, encoding: str | None) -> VectorLayer:
    """The features of a vector file, which messages call `shown_as`."""
    try:
        codecs.lookup(encoding or "utf-8")
    except LookupError:
        raise KerasRSError(f"--encoding takes a name like utf-8, cp1250 or gbk; got {encoding!r}.") from None
    suffix = path.suffix.lower()
    if suffix in _OTHER_FORMATS:
        raise KerasRSError(
            f"{suffix} files such as {shown_as} are not read. Export it as a GeoPackage, GeoJSON or CSV."
        )
    if suffix in _ARCHIVES:
        return _read_archive(path, layer, encoding)
    if suffix in _TABLES:
        return _read_point_table(path, encoding)
    if suffix == ".kml":
        return _read_kml([path], shown_as, layer)
    if suffix == ".gpkg":
        return _read_with_gdal(path, shown_as, layer)
    if suffix == ".shp":
        return _read_shapefile(path, shown_as, encoding)
    return _read_geojson(path, shown_as, encoding)


def _read_archive(path: Path, layer: str | None, encoding: str | None) -> VectorLayer:
    with tempfile.TemporaryDirectory() as work:
        files = _unpack(path, Path(work))
        main = {name: file for name, file in files.items() if file.suffix in _ZIPPED}
        if not main:
            raise KerasRSError(f"{path} holds no Shapefile, GeoPackage, GeoJSON or KML. Check the archive.")
        if all(file.suffix == ".kml" for file in main.values()):
            return _read_kml(list(main.values()), str(path), layer)
        if len(main) == 1:
            return read_layer(next(iter(main.values())), str(path), layer, encoding)
        stems = {name.stem: file for name, file in main.items()}
        named = stems if len(stems) == len(main) else {str(name): file for name, file in main.items()}
        return read_layer(named[_choose_layer(str(path), list(named), layer)], str(path), None, encoding)


def _unpack(path: Path, folder: Path) -> dict[PurePosixPath, Path]:
    """Unpacks the vector files under numbers, so that no name in the archive becomes a path."""
    files: dict[PurePosixPath, Path] = {}
    numbers: dict[PurePosixPath, int] = {}
    try:
        with zipfile.ZipFile(path) as archive:
            named = {PurePosixPath(entry.filename.replace("\\", "/")): entry for entry in archive.infolist()}
            entries = {name: entry for name, entry in named.items() if _is_vector_part(name)}
            if sum(entry.file_size for entry in entries.values()) > MAX_UNPACKED_BYTES:
                raise KerasRSError(f"{path} unpacks to over 2 GiB. Unpack it, and name the file itself.")
            for name, entry in entries.items():
                number = numbers.setdefault(name.with_suffix(""), len(numbers))
                files[name] = folder / f"{number}{name.suffix.lower()}"
                with archive.open(entry) as source, files[name].open("wb") as target:
                    shutil.copyfileobj(source, target)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise KerasRSError(f"Cannot unpack {path}: {first_line(error)}. Zip it again.") from None
    return files


def _is_vector_part(name: PurePosixPath) -> bool:
    return name.suffix.lower() in (*_ZIPPED, *_SHAPEFILE_PARTS) and not name.name.startswith("._")


def _read_geojson(path: Path, shown_as: str, encoding: str | None) -> VectorLayer:
    """The features of a collection, of a list, or of a file with one on each line."""
    data = path.read_bytes()
    try:
        documents = list(_documents(data.decode(encoding or json.detect_encoding(data))))
        members = [member for document in documents for member in _members(document)]
        values = [dict(member.get("properties") or {}) for member in members]
        names = {_crs_name(document) for document in documents if isinstance(document, dict)}
    except UnicodeError:
        raise KerasRSError(
            f"{shown_as} is not {encoding or 'Unicode'} text. Save it as UTF-8, or pass --encoding."
        ) from None
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise KerasRSError(
            f"{shown_as} is not a GeoJSON feature collection ({first_line(error)}). Export it again."
        ) from None
    if len(names) > 1:
        raise KerasRSError(f"{shown_as} has features in several CRS. Export them in one.")
    geometries = [
        _from_geojson(member.get("geometry"), f"Feature {number} of {shown_as}")
        for number, member in enumerate(members, 1)
    ]
    crs = _named_crs(names.pop() if names else "CRS84", shown_as)
    ids = [member.get("id") for member in members]
    return VectorLayer(list(map(Feature, geometries, values)), crs, ids=("id", ids) if any(ids) else None)


def _documents(text: str) -> Iterator[Any]:
    decoder, at = json.JSONDecoder(), 0
    while (gap := _BETWEEN_DOCUMENTS.match(text, at)) and gap.end() < len(text):
        document, at = decoder.raw_decode(text, gap.end())
        yield document


def _members(document: Any) -> list[Any]:
    if not isinstance(document, dict):
        return document
    return [document] if document["type"] == "Feature" else document["features"]


def _from_geojson(geometry: Any, shown_as: str) -> shapely.Geometry | None:
    try:
        return _geometry(geometry) if geometry else None
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, RecursionError):
        raise KerasRSError(f"{shown_as} has a malformed geometry. Repair it in your GIS.") from None


def _geometry(geometry: Mapping[str, Any]) -> shapely.Geometry | None:
    """The points and polygons of a GeoJSON geometry. Unlike shapely, it forgives empty rings."""
    kind = geometry["type"]
    if kind == "GeometryCollection":
        return shapely.geometrycollections(
            [_geometry(part) for part in geometry["geometries"] if part] or [None]
        )
    if kind not in ("Point", "MultiPoint", "Polygon", "MultiPolygon") or not geometry["coordinates"]:
        return None
    if kind == "Point":
        return shapely.Point(_positions([geometry["coordinates"]]))
    if kind == "Polygon":
        return _polygon(geometry["coordinates"])
    if kind == "MultiPoint":
        return shapely.MultiPoint(_positions(geometry["coordinates"]))
    return shapely.MultiPolygon([_polygon(rings) for rings in geometry["coordinates"] if rings])


def _polygon(rings: Sequence[Sequence[Sequence[float]]]) -> shapely.Polygon:
    outer, *holes = map(_positions, rings)
    if len(outer) < 3:
        return shapely.Polygon()
    return shapely.Polygon(outer, [hole for hole in holes if len(hole) >= 3])


def _positions(ring: Sequence[Sequence[float]]) -> np.ndarray:
    return np.asarray_chkfinite([position[:2] for position in ring], float).reshape(len(ring), 2)


def _crs_name(document: dict[str, Any]) -> str:
    if not (crs := document.get("crs")):
        return "CRS84"
    if isinstance(crs, str):
        return crs
    properties = crs["properties"]
    return f"{crs['type']}:{properties['code']}" if "code" in properties else str(properties.get("name"))


def _named_crs(name: str, shown_as: str) -> CRS:
    if re.search("CRS:?84", name):
        return WGS84
    if match := _AUTHORITY_AND_CODE.search(name):  # Of a compound CRS, the first is the horizontal one.
        with suppress(CRSError):
            return CRS.from_authority(match[1].upper(), match[2])
    raise KerasRSError(
        f"{shown_as} has a CRS that is not an EPSG code. Export it in EPSG:4326, or as a GeoPackage."
    )


def _read_kml(paths: Sequence[Path], shown_as: str, layer: str | None) -> VectorLayer:
    """The placemarks, with the fields `name`, `description` and `folder` beside their own data."""
    try:
        roots = [read_xml(path) for path in paths]
        placed = [pair for root in roots for pair in _placemarks(root, "")]
        if layer is not None:
            _choose_layer(shown_as, list(dict.fromkeys(folder for _, folder in placed)), layer)
        features = [_kml_feature(mark, folder) for mark, folder in placed if layer in (None, folder)]
    except KerasRSError:
        raise
    except (expat.ExpatError, ValueError, LookupError, RecursionError) as error:
        raise KerasRSError(f"{shown_as} is not valid KML ({first_line(error)}). Export it again.") from None
    if not features and any(root.find(".//NetworkLink") is not None for root in roots):
        raise KerasRSError(
            f"{shown_as} only links to other documents, which are never fetched. Save their placemarks in it."
        )
    return VectorLayer(features, WGS84, likely_field=_likely_field(features))


def read_xml(path: Path) -> Element:
    """A document without its tags' prefixes, which differ by version and are often not declared."""
    builder = ElementTree.TreeBuilder()
    parser = expat.ParserCreate()
    parser.StartElementHandler = lambda tag, attributes: builder.start(tag.rpartition(":")[2], attributes)
    parser.EndElementHandler = builder.end
    parser.CharacterDataHandler = builder.data
    parser.ExternalEntityRefHandler = lambda *_: 0  # An error, and not text that is silently left out.
    parser.Parse(path.read_bytes().lstrip(), True)
    return builder.close()


def _placemarks(element: Element, folder: str) -> Iterator[tuple[Element, str]]:
    if element.tag == "Placemark":
        yield element, folder
        return
    if element.tag in ("Folder", "Document"):
        folder = element.findtext("name", folder).strip()
    for child in element:
        yield from _placemarks(child, folder)


def _kml_feature(mark: Element, folder: str) -> Feature:
    values = {"name": mark.findtext("name"), "description": mark.findtext("description"), "folder": folder}
    values |= {data.get("name", ""): data.findtext("value") for data in mark.iter("Data")}
    values |= {data.get("name", ""): data.text for data in mark.iter("SimpleData")}
    parts = [shapely.Point(position) for point in mark.iter("Point") for position in _kml_positions(point)]
    for polygon in mark.iter("Polygon"):
        if rings := [*polygon.iterfind("outerBoundaryIs/*"), *polygon.iterfind("innerBoundaryIs/*")]:
            parts.append(_polygon([_kml_positions(ring) for ring in rings]))
    return Feature(parts[0] if len(parts) == 1 else shapely.GeometryCollection(parts), values)


def _kml_positions(element: Element) -> list[list[float]]:
    text = re.sub(r"\s*,\s*", ",", element.findtext("coordinates", ""))
    return [[float(number) for number in position.split(",")[:2]] for position in text.split()]


def _likely_field(features: Sequence[Feature]) -> str:
    """People either sort placemarks into a folder per class, or name each after its class."""
    folders = defaultdict(set)
    for _, values in features:
        folders[values["name"]].add(values["folder"])
    names_span_folders = len(folders) > 1 and any(len(found) > 1 for found in folders.values())
    return "folder" if len(set().union(*folders.values())) > 1 and not names_span_folders else "name"


def _read_shapefile(path: Path, shown_as: str, encoding: str | None) -> VectorLayer:
    """The features, with text in `encoding`, else in the one that is declared, else in a likely one."""
    parts = {file.suffix.lower(): file for file in path.parent.iterdir() if file.stem == path.stem}
    if missing := [suffix for suffix in (".shx", ".dbf") if suffix not in parts]:
        raise KerasRSError(
            f"{shown_as} lacks its {' and '.join(missing)}. Keep a Shapefile's files together."
        )
    raw = _read_with_gdal(path, shown_as, encoding=_BYTES_AS_TEXT)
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
                _read_with_gdal(path, shown_as), encoding_doubt=f"{doubt} the code page that its .dbf names"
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


def _read_with_gdal(
    path: Path, shown_as: str, layer: str | None = None, encoding: str | None = None
) -> VectorLayer:
    pyogrio = import_extra("pyogrio", "vector")
    with path.open("rb") as file:
        if not file.read(16).startswith(_MAGIC[path.suffix.lower()]):
            raise KerasRSError(
                f"{shown_as} is not what its name says. Export it again as a GeoPackage or Shapefile."
            )
    try:
        with plain_alias(path) as alias, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Non closed ring|.*winding order|Measured .* geometry")
            layer = _choose_layer(
                shown_as, [name for name, kind in pyogrio.list_layers(alias) if kind], layer
            )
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


def _read_point_table(path: Path, encoding: str | None) -> VectorLayer:
    """The points in columns of longitude and latitude or of x and y, or the shapes in one of geometries."""
    table = read_table(path, _is_header, encoding=encoding)
    keys = [column_key(name) for name in table.header]
    for words in (_DEGREES, _PLAIN):
        if pair := _pair(keys, words):
            pairs = [(row[pair[0]], row[pair[1]]) for row in table.rows]
            thousands = _thousands_mark(text for texts in pairs for text in texts)
            points = [_point(table, row, texts, thousands) for row, texts in enumerate(pairs)]
            crs = WGS84 if words is _DEGREES else None
            return VectorLayer(_table_features(table, points, pair), crs, may_lack_crs=True)
    if (column := table.find(*_GEOMETRY)) is not None:
        shapes = [_cell_geometry(table, row, cell) for row, cell in enumerate(table.column(column))]
        return VectorLayer(_table_features(table, shapes, (column,)), None, may_lack_crs=True)
    raise KerasRSError(
        f"{path} has no header with the columns longitude and latitude, or x and y. Add that row at the top."
    )


def _is_header(keys: list[str]) -> bool:
    has_pair = any(_pair(keys, words) for words in (_DEGREES, _PLAIN))
    return has_pair or (len(keys) > 1 and any(key in _GEOMETRY for key in keys))


def _pair(keys: Sequence[str], words: tuple[str, str]) -> tuple[int, ...]:
    """The places of both coordinates, or nothing. Bare words come before longer names."""
    for form in ("{}", f"(?:{_BEFORE})?(?:{{}})(?:{_AFTER})?"):
        found = [
            [at for at, key in enumerate(keys) if re.fullmatch(form.format(word), key)] for word in words
        ]
        if all(found):
            return tuple(places[0] for places in found)
    return ()


def _table_features(table: Table, shapes: Sequence[Any], used: Sequence[int]) -> list[Feature]:
    fields = {name: at for at, name in enumerate(table.header) if name and table.find(name) not in used}
    return [
        Feature(shape, {name: cells[at] for name, at in fields.items()})
        for shape, cells in zip(shapes, table.rows, strict=True)
    ]


def _point(table: Table, row: int, texts: Sequence[str], thousands: str) -> shapely.Geometry | None:
    if all(text.casefold() in _NO_VALUE for text in texts):
        return None
    return shapely.Point([_coordinate(table, row, text, thousands) for text in texts])


def _cell_geometry(table: Table, row: int, text: str) -> shapely.Geometry | None:
    """From well-known text, or from GeoJSON as Earth Engine writes it."""
    if text.casefold() in _NO_VALUE:
        return None
    if text.startswith("{"):
        with suppress(json.JSONDecodeError, RecursionError):
            return _from_geojson(json.loads(text), table.where(row))
    elif (shape := shapely.from_wkt(text, on_invalid="fix")) is not None:
        return shapely.force_2d(shape)
    raise KerasRSError(f"{table.where(row)} has a geometry that is neither WKT nor GeoJSON. Export it again.")


def _thousands_mark(texts: Iterable[str]) -> str:
    """The comma or full stop that some number has before another. Any other is a decimal mark."""
    return next((match[1] for text in texts if (match := re.search(r"([.,])\d{3}[.,]", text))), "")


def _coordinate(table: Table, row: int, text: str, thousands: str) -> float:
    plain = text
    if match := _HEMISPHERE.fullmatch(text):
        plain = "-" * (match[2] in "SW") + match[1]
    plain = re.sub(f"(?<=\\d)[{thousands}\\s'\u2019](?=\\d{{3}}(?!\\d))|°$", "", plain)
    plain = plain.replace(",", ".").replace("\u2212", "-")
    if not _NUMBER.fullmatch(plain):
        raise KerasRSError(f"{table.where(row)} has the coordinate {text!r}. Write a number, such as -78.25.")
    return float(plain)
