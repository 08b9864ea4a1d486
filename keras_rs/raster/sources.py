"""Opens local rasters with GDAL, and keeps them from reaching the network."""

import functools
import os
import re
import statistics
import tempfile
import threading
import time
import warnings
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.io import DatasetReader

from keras_rs.errors import UnreadableError, first_line
from keras_rs.raster.archives import ARCHIVE_SUFFIXES, unpack
from keras_rs.raster.band_files import is_auxiliary

# rasterio raises GDAL's own errors, and has no public name for them.
GDAL_ERRORS = (rasterio.errors.RasterioError, CPLE_BaseError)
IMAGE_SUFFIXES = frozenset(
    {".tif", ".tiff", ".jpg", ".jpeg", ".png", ".bmp", ".webp", ".jp2", ".j2k", ".vrt", ".img"}
)
# These may start like a TIFF, or lie beside a `.hdr` of their name.
_COMPANION_SUFFIXES = frozenset(
    {".ovr", ".msk", ".aux", ".rrd", ".ige", ".hdr", ".sta", ".stx", ".enp", ".clr", ".roi", ".prj", ".wld"}
    | {".xml", ".txt", ".csv", ".json", ".geojson", ".md", ".shp", ".shx", ".dbf", ".cpg", ".gpkg", ".zip"}
    | {".bak", ".tmp", ".part"}
)
_SELF_CONTAINED = (".tif", ".tiff", ".jpg", ".jpeg", ".png")
_CUBE_SUFFIXES = (".nc", ".nc4", ".cdf", ".h5", ".hdf5", ".he5")
_CUBE_MAGIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_ARCHIVE_SUFFIXES = (".zip", ".tar", ".gz", ".tgz", ".7z")
_RAW_SUFFIXES = ("", ".dat", ".img", ".bsq", ".bil", ".bip", ".bin", ".raw", ".envi")
_RAW_DRIVERS = ["ENVI", "EHdr"]
_DRIVERS = ["GTiff", "JPEG", "PNG", "BMP", "WEBP", "JP2OpenJPEG", "HFA", *_RAW_DRIVERS]
_FORMATS = "a TIFF, JPEG, PNG, BMP, WebP, JPEG 2000, ERDAS, ENVI or VRT image"
_TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_VRT_SOURCE_TAGS = {"sourcefilename", "sourcedataset"}
_COORDINATES = re.compile(r"lat(itude)?|lon(gitude)?|.*_(bnds|bounds)", re.IGNORECASE)
_OPENING = threading.Lock()


def gdal_settings() -> rasterio.Env:
    """The settings under which every raster is read."""
    return rasterio.Env(
        # The shortcut for whole PNG files does not notice that one is truncated.
        GDAL_PNG_WHOLE_IMAGE_OPTIM="NO",
        GDAL_VRT_ENABLE_PYTHON="NO",
        # A NetCDF file of longitudes and latitudes seldom names its CRS.
        GDAL_NETCDF_ASSUME_LONGLAT="YES",
    )


def offline(path: Path) -> rasterio.Env:
    """A second guard, for URLs in places that `open_dataset` does not inspect.

    It holds while a local file is opened, and while a VRT is read. On the main thread it holds for all
    threads, so for any longer it would keep a lazy xarray object from fetching its blocks.
    """
    return rasterio.Env(
        CPL_VSIL_CURL_ALLOWED_FILENAME="none",
        GDAL_HTTP_PROXY="offline://offline",
        # Listing a folder of 100,000 scenes at each open would take quadratic time.
        GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR" if _has_no_sidecars(path) else "TRUE",
    )


def _has_no_sidecars(path: Path) -> bool:
    """Whether a file lies among images alone. Looking for its sidecars takes longer than decoding a scene."""
    try:
        modified = os.stat(path.parent).st_mtime
        # A folder's time is too coarse to tell a change that follows another at once.
        is_settled = time.time() - modified > 2
        is_plain = path.suffix.lower() in _SELF_CONTAINED
        return is_settled and is_plain and _holds_only_images(path.parent.absolute(), modified)
    except OSError:
        return False


@functools.lru_cache(maxsize=1024)
def _holds_only_images(folder: Path, modified: float) -> bool:
    return all(name.lower().endswith(_SELF_CONTAINED) or name.startswith(".") for name in os.listdir(folder))


def is_image(path: Path) -> bool:
    """Whether a file is an image: by its suffix, or else as raw data with a header or a TIFF in disguise."""
    suffix = path.suffix.lower()
    if suffix in IMAGE_SUFFIXES or suffix in _COMPANION_SUFFIXES or not path.is_file():
        return suffix in IMAGE_SUFFIXES
    headers = (name + ending for name in (path.stem, path.name) for ending in (".hdr", ".HDR"))
    if suffix in _RAW_SUFFIXES and any(path.with_name(header).is_file() for header in headers):
        return True
    try:
        return _head(path) in _TIFF_MAGIC
    except OSError:
        return False


def is_cube(path: Path) -> bool:
    """Whether a file is NetCDF or HDF5, by its suffix."""
    return path.suffix.lower() in _CUBE_SUFFIXES


def raster_files(path: Path) -> list[Path]:
    """The images that a file, a folder, a pattern or an archive names.

    A folder with only previews gives those below it, and one with no image at all its cubes or archives.
    """
    if path.is_file():
        if not path.name.lower().endswith(ARCHIVE_SUFFIXES):
            return [path]
        unpacked = _unpacked(path.resolve(), path.stat().st_mtime_ns)
        return _folder_images(unpacked) or list(filter(is_cube, _matches(unpacked, "**/*")))
    if path.is_dir():
        found = _folder_images(path)
        if all(map(is_auxiliary, found)):
            return _packed(path, "*") or found
        return found
    folder = next((parent for parent in path.parents if parent.is_dir()), path)
    pattern = str(path.relative_to(folder))
    if not any(mark in pattern for mark in "*?["):
        return []
    below = (file for match in _matches(folder, pattern) if match.is_dir() for file in raster_files(match))
    return _images(folder, pattern) or list(below) or _packed(folder, pattern)


def _folder_images(folder: Path) -> list[Path]:
    own = [] if folder.suffix.upper() == ".SAFE" else _images(folder, "*")
    return _images(folder, "**/*") if all(map(is_auxiliary, own)) else own


def _packed(folder: Path, pattern: str) -> list[Path]:
    files = [path for path in _matches(folder, pattern) if path.is_file()]
    archives = (path for path in files if path.name.lower().endswith(ARCHIVE_SUFFIXES))
    return list(filter(is_cube, files)) or [file for archive in archives for file in raster_files(archive)]


@functools.cache
def _unpacked(archive: Path, modified: int) -> Path:
    """A folder of the archive's name with its files, which lasts as long as the process."""
    folder = Path(_scratch().name, f"n{_unpacked.cache_info().misses}", archive.name)
    folder.mkdir(parents=True)
    unpack(archive, folder)
    return folder


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="keras-rs-")


def files_behind(path: Path) -> set[tuple[int, int] | Path]:
    """What tells a file under any of its names, and likewise the files that it names if it is a VRT."""
    found: set[tuple[int, int] | Path] = set()
    pending = [path]
    while pending:
        file = pending.pop()
        if file.is_file():
            status = file.stat()
            key = (status.st_dev, status.st_ino) if status.st_ino else file.resolve()
            if key not in found and file.suffix.lower() == ".vrt":
                pending += _vrt_sources(file)
            found.add(key)
    return found


def _images(folder: Path, pattern: str) -> list[Path]:
    return [path for path in _matches(folder, pattern) if not path.is_dir() and is_image(path)]


def _matches(folder: Path, pattern: str) -> list[Path]:
    try:
        found = sorted(folder.glob(pattern))
    except ValueError:  # `**` inside a name.
        return []
    hidden = (".", "__MACOSX")
    return [path for path in found if not any(p.startswith(hidden) for p in path.relative_to(folder).parts)]


def variables_of(path: Path) -> list[str]:
    """The variables of a cube that hold imagery: those on its commonest grid, and no coordinates."""
    with offline(path), open_dataset(path) as dataset:
        listed = [name for key, name in dataset.tags(ns="SUBDATASETS").items() if key.endswith("_NAME")]
        names = [name.rpartition('":')[2] for name in listed]
        if dataset.count:
            return [dataset.tags(1).get("NETCDF_VARNAME", "")]
    shapes = {}
    for name in names:
        if not _COORDINATES.fullmatch(name.rpartition("/")[2]):
            with offline(path), open_dataset(path, name) as dataset:
                shapes[name] = dataset.shape
    if not shapes:
        raise UnreadableError(f"{path.name} has no variable with rows and columns")
    grid = max(statistics.multimode(shapes.values()), key=np.prod)
    return [name for name, shape in shapes.items() if shape == grid]


def open_dataset(path: Path, variable: str | None = None) -> DatasetReader:
    """Opens an image, a VRT of local images, a cube, or one `variable` of a cube or page of a TIFF.

    Raises `UnreadableError`.
    """
    if path.suffix.lower() == ".hdr":
        path = next(filter(Path.is_file, (path.with_name(path.stem + end) for end in _RAW_SUFFIXES)), path)
    try:
        if is_cube(path):
            return _open_cube(path.absolute(), variable)
        dataset = _open(path.absolute(), seen=set())
        if variable is None:
            return dataset
        dataset.close()
        return _checked(path, f"GTIFF_DIR:{variable}:{path.absolute()}", ["GTiff"])
    except (OSError, UnicodeError, *GDAL_ERRORS) as error:
        cause = first_line(error)
        if path.suffix.lower() in _ARCHIVE_SUFFIXES and "not recognized" in cause:
            raise UnreadableError("it is an archive; unpack it, and give the folder") from None
        raise UnreadableError(f"it is not {_FORMATS}" if "not recognized" in cause else cause) from None


def open_address(name: str) -> DatasetReader:
    """Opens what GDAL fetches, in the formats that name no other file."""
    return _checked(Path(), name, [driver for driver in _DRIVERS if driver not in _RAW_DRIVERS])


def _open(path: Path, seen: set[Path]) -> DatasetReader:
    if not path.is_file():
        raise UnreadableError("no such file")
    head = _head(path, 1024)
    if not head:
        raise UnreadableError("the file is empty")
    _check_sidecars(path, seen)
    is_vrt = b"<VRTDataset" in head
    if is_vrt:
        seen.add(path.resolve())
        for source in _vrt_sources(path):
            if source.resolve() not in seen:
                seen.add(source.resolve())
                _check_vrt_source(source, seen)
    return _checked(path, path, ["VRT"] if is_vrt else _DRIVERS)


def _open_cube(path: Path, variable: str | None) -> DatasetReader:
    head = _head(path)
    if head not in _CUBE_MAGIC:
        raise UnreadableError("it is neither NetCDF nor HDF5")
    _check_sidecars(path, set())
    prefix, drivers = ("NETCDF", ["netCDF"]) if _is_netcdf(path, head) else ("HDF5", ["HDF5", "HDF5Image"])
    if not variable:
        return _checked(path, path if prefix == "HDF5" else f'NETCDF:"{path}"', drivers)
    return _checked(path, f'{prefix}:"{path}":{variable}', drivers)


def _is_netcdf(path: Path, head: bytes) -> bool:
    """GDAL's NetCDF driver reads coordinates, but would turn the plain arrays of HDF5 upside down."""
    if head.startswith(b"CDF") or path.suffix.lower() in _CUBE_SUFFIXES[:3]:
        return True
    with _checked(path, path, ["HDF5", "HDF5Image"]) as dataset:
        return dataset.tags().get("Conventions", "").startswith("CF")


def _checked(path: Path, name: Path | str, drivers: list[str]) -> DatasetReader:
    with _OPENING, warnings.catch_warnings():  # The lock: warning filters are shared between threads.
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        dataset = DatasetReader(name, driver=drivers)
    if fault := _truncation(dataset, path) or _foreign_overviews(dataset):
        dataset.close()
        raise UnreadableError(fault)
    return dataset


def _truncation(dataset: DatasetReader, path: Path) -> str | None:
    """GDAL fills what a short ENVI file lacks with zeros."""
    if dataset.driver != "ENVI":
        return None
    header = dataset.tags(ns="ENVI")
    skipped = header.get("header_offset", "0")
    size = dataset.count * dataset.height * dataset.width * np.dtype(dataset.dtypes[0]).itemsize
    size += int(skipped) if skipped.isdecimal() else 0
    is_short = path.stat().st_size < size and header.get("file_compression", "0") == "0"
    return f"it is truncated: its header promises {size} bytes" if is_short else None


def _foreign_overviews(dataset: DatasetReader) -> str | None:
    """GDAL opens the overviews that metadata name with any driver, as soon as it looks for a mask."""
    name = dataset.get_tag_item("OVERVIEW_FILE", "OVERVIEWS")
    if name is None or name == f":::BASE:::{Path(dataset.name).name}.ovr":
        return None
    return f"its metadata name {name!r} as overviews; remove that OVERVIEW_FILE item, or its .aux.xml"


def _head(path: Path, size: int = 4) -> bytes:
    with path.open("rb") as file:
        return file.read(size)


def _check_sidecars(path: Path, seen: set[Path]) -> None:
    # GDAL opens these, and theirs, with any driver, web services included.
    for suffix in (".msk", ".MSK", ".ovr", ".OVR"):
        if os.path.isfile(name := f"{path}{suffix}"):
            if _head(sidecar := Path(name)) not in _TIFF_MAGIC:
                raise UnreadableError(f"{sidecar.name} beside it is not a TIFF; remove that file")
            with suppress(*GDAL_ERRORS):  # GDAL goes on without a damaged one.
                _open(sidecar, seen).close()


def _check_vrt_source(source: Path, seen: set[Path]) -> None:
    with _open(source, seen) as dataset:
        # Any bytes are raw data, but under a VRT they could also pass for a web service's description.
        if dataset.driver in _RAW_DRIVERS:
            raise UnreadableError(f"the VRT names the raw file {source.name}; give that file or its folder")


def _vrt_sources(path: Path) -> list[Path]:
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise UnreadableError(f"the VRT is not valid XML ({error})") from None
    sources = []
    for element in root.iter():
        attributes = {key.lower(): value for key, value in element.attrib.items()}
        names = [(value, False) for key, value in attributes.items() if key in _VRT_SOURCE_TAGS]
        if element.tag.rpartition("}")[2].lower() in _VRT_SOURCE_TAGS:
            names.append((element.text or "", attributes.get("relativetovrt") == "1"))
        for name, relative in names:
            source = path.parent / name if relative else Path(name).absolute()
            if "://" in name or name.startswith(("/vsi", "//", "\\\\")) or not source.is_file():
                raise UnreadableError(f"the VRT names {name!r}, which is not a local file")
            sources.append(source)
    return sources
