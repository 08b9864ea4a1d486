"""Opens local rasters with GDAL, and keeps them from reaching the network."""

import threading
import warnings
from pathlib import Path
from xml.etree import ElementTree

import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.io import DatasetReader

from keras_rs.errors import UnreadableError

# rasterio raises GDAL's own errors, and has no public name for them.
GDAL_ERRORS = (rasterio.errors.RasterioError, CPLE_BaseError)
IMAGE_SUFFIXES = frozenset(
    {".tif", ".tiff", ".jpg", ".jpeg", ".png", ".bmp", ".webp", ".jp2", ".j2k", ".vrt"}
)
_DRIVERS = ["GTiff", "JPEG", "PNG", "BMP", "WEBP", "JP2OpenJPEG"]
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


def open_dataset(path: Path) -> DatasetReader:
    """Opens an image file, or a VRT whose sources are all local image files."""
    return _open(path.absolute(), seen=set())


def _open(path: Path, seen: set[Path]) -> DatasetReader:
    if not path.is_file():
        raise UnreadableError("no such file")
    with path.open("rb") as file:
        head = file.read(1024)
    if not head:
        raise UnreadableError("the file is empty")
    _check_sidecars(path)
    is_vrt = b"<VRTDataset" in head
    if is_vrt:
        seen.add(path.resolve())
        for source in _vrt_sources(path):
            if source.resolve() not in seen:
                seen.add(source.resolve())
                _open(source, seen).close()
    with _OPENING, warnings.catch_warnings():  # The lock: warning filters are shared between threads.
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        return DatasetReader(path, driver=["VRT"] if is_vrt else _DRIVERS)


def _check_sidecars(path: Path) -> None:
    # GDAL opens these with any driver, web services included.
    for suffix in (".msk", ".MSK", ".ovr", ".OVR"):
        sidecar = path.with_name(path.name + suffix)
        if sidecar.is_file():
            with sidecar.open("rb") as file:
                if file.read(4) not in _TIFF_MAGIC:
                    raise UnreadableError(f"{sidecar.name} beside it is not a TIFF; remove that file")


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
