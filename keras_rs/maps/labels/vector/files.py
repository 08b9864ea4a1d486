"""Reads a vector file by its suffix, also from an archive."""

import codecs
import shutil
import tempfile
import zipfile
import zlib
from pathlib import Path, PurePosixPath

from keras_rs.errors import KerasRSError, first_line
from keras_rs.maps.labels.vector.gdal_formats import read_shapefile, read_with_gdal
from keras_rs.maps.labels.vector.geojson import read_geojson
from keras_rs.maps.labels.vector.kml import read_kml
from keras_rs.maps.labels.vector.layer import VectorLayer, choose_layer
from keras_rs.maps.labels.vector.point_tables import read_point_table

_ARCHIVES, _TABLES = (".zip", ".kmz", ".shz"), (".csv", ".tsv", ".txt")
_ZIPPED = (".shp", ".gpkg", ".geojson", ".kml")
_SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_SUFFIXES = (*_ZIPPED, ".json", ".geojsonl", ".geojsons", ".ndjson", ".jsonl", *_TABLES, *_ARCHIVES)
_SPREADSHEETS = (".xlsx", ".xls", ".ods")
_OTHER_FORMATS = (".fgb", ".gml", ".gpx", ".tab", ".mif", ".dxf", ".sqlite", ".parquet", *_SPREADSHEETS)
MAX_UNPACKED_BYTES = 2 * 2**30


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
        return read_point_table(path, encoding)
    if suffix == ".kml":
        return read_kml([path], shown_as, layer)
    if suffix == ".gpkg":
        return read_with_gdal(path, shown_as, layer)
    if suffix == ".shp":
        return read_shapefile(path, shown_as, encoding)
    return read_geojson(path, shown_as, encoding)


def _read_archive(path: Path, layer: str | None, encoding: str | None) -> VectorLayer:
    with tempfile.TemporaryDirectory() as work:
        files = _unpack(path, Path(work))
        main = {name: file for name, file in files.items() if file.suffix in _ZIPPED}
        if not main:
            raise KerasRSError(f"{path} holds no Shapefile, GeoPackage, GeoJSON or KML. Check the archive.")
        if all(file.suffix == ".kml" for file in main.values()):
            return read_kml(list(main.values()), str(path), layer)
        if len(main) == 1:
            return read_layer(next(iter(main.values())), str(path), layer, encoding)
        stems = {name.stem: file for name, file in main.items()}
        named = stems if len(stems) == len(main) else {str(name): file for name, file in main.items()}
        return read_layer(named[choose_layer(str(path), list(named), layer)], str(path), None, encoding)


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
