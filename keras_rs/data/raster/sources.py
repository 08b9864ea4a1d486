"""Opens local rasters with GDAL, and keeps them from reaching the network."""

import os
import threading
import warnings
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.io import DatasetReader

from keras_rs.data.raster.band_files import is_auxiliary
from keras_rs.errors import UnreadableError, first_line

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
_ARCHIVE_SUFFIXES = (".zip", ".tar", ".gz", ".tgz", ".7z")
_RAW_SUFFIXES = ("", ".dat", ".img", ".bsq", ".bil", ".bip", ".bin", ".raw", ".envi")
_RAW_DRIVERS = ["ENVI", "EHdr"]
_DRIVERS = ["GTiff", "JPEG", "PNG", "BMP", "WEBP", "JP2OpenJPEG", "HFA", *_RAW_DRIVERS]
_FORMATS = "a TIFF, JPEG, PNG, BMP, WebP, JPEG 2000, ERDAS, ENVI or VRT image"
_TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_VRT_SOURCE_TAGS = {"sourcefilename", "sourcedataset"}
_OPENING = threading.Lock()


def gdal_settings() -> rasterio.Env:
    """The settings under which every raster is read."""
    return rasterio.Env(
        # Listing a folder of 100,000 scenes at each open would take quadratic time.
        GDAL_DISABLE_READDIR_ON_OPEN="TRUE",
        # The shortcut for whole PNG files does not notice that one is truncated.
        GDAL_PNG_WHOLE_IMAGE_OPTIM="NO",
        GDAL_VRT_ENABLE_PYTHON="NO",
        # A second guard, for URLs in places that `open_dataset` does not inspect.
        CPL_VSIL_CURL_ALLOWED_FILENAME="none",
        GDAL_HTTP_PROXY="offline://offline",
    )


def is_image(path: Path) -> bool:
    """Whether a file is an image: by its suffix, or else as raw data with a header or a TIFF in disguise."""
    suffix = path.suffix.lower()
    if suffix in IMAGE_SUFFIXES or suffix in _COMPANION_SUFFIXES or not path.is_file():
        return suffix in IMAGE_SUFFIXES
    if suffix in _RAW_SUFFIXES and any(
        path.with_name(name + header).is_file()
        for name in (path.stem, path.name)
        for header in (".hdr", ".HDR")
    ):
        return True
    try:
        return _starts_like_tiff(path)
    except OSError:
        return False


def raster_files(path: Path) -> list[Path]:
    """The images that a file, a folder or a pattern names. A folder with only previews gives those below."""
    if path.is_file():
        return [path]
    if path.is_dir():
        own = [] if path.suffix.upper() == ".SAFE" else _images(path, "*")
        return _images(path, "**/*") if all(map(is_auxiliary, own)) else own
    folder = next((parent for parent in path.parents if parent.is_dir()), path)
    pattern = str(path.relative_to(folder))
    if not any(mark in pattern for mark in "*?["):
        return []
    return _images(folder, pattern) or _images(folder, f"{pattern}/*")


def _images(folder: Path, pattern: str) -> list[Path]:
    try:
        found = sorted(folder.glob(pattern))
    except ValueError:  # `**` inside a name.
        return []
    return [
        path
        for path in found
        if not any(part.startswith((".", "__MACOSX")) for part in path.relative_to(folder).parts)
        and not path.is_dir()
        and is_image(path)
    ]


def open_dataset(path: Path) -> DatasetReader:
    """Opens an image file, or a VRT whose sources are all local image files. Raises `UnreadableError`."""
    if path.suffix.lower() == ".hdr":
        path = next(filter(Path.is_file, (path.with_name(path.stem + end) for end in _RAW_SUFFIXES)), path)
    try:
        return _open(path.absolute(), seen=set())
    except (OSError, UnicodeError, *GDAL_ERRORS) as error:
        cause = first_line(error)
        if path.suffix.lower() in _ARCHIVE_SUFFIXES and "not recognized" in cause:
            raise UnreadableError("it is an archive; unpack it, and give the folder") from None
        raise UnreadableError(f"it is not {_FORMATS}" if "not recognized" in cause else cause) from None


def _open(path: Path, seen: set[Path]) -> DatasetReader:
    if not path.is_file():
        raise UnreadableError("no such file")
    with path.open("rb") as file:
        head = file.read(1024)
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
    with _OPENING, warnings.catch_warnings():  # The lock: warning filters are shared between threads.
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        dataset = DatasetReader(path, driver=["VRT"] if is_vrt else _DRIVERS)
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


def _starts_like_tiff(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in _TIFF_MAGIC


def _check_sidecars(path: Path, seen: set[Path]) -> None:
    # GDAL opens these, and theirs, with any driver, web services included.
    for suffix in (".msk", ".MSK", ".ovr", ".OVR"):
        if os.path.isfile(name := f"{path}{suffix}"):
            if not _starts_like_tiff(sidecar := Path(name)):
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
