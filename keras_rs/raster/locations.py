"""Where a raster lies: in files, at an address, or in an object. Each is a way into the one reader."""

import functools
import logging
import os
import re
import urllib.request
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import rasterio
from rasterio.io import DatasetReader, DatasetReaderBase

from keras_rs.errors import KerasRSError, UnreadableError, first_few
from keras_rs.raster.sources import GDAL_ERRORS, raster_files

# A path, an address, an open dataset, an xarray object, a STAC item, or several paths, addresses or items.
RasterLike = Any
_TYPES = (
    "a path, an address, an open rasterio dataset, an xarray DataArray or Dataset, a STAC item, "
    "or a list of paths, addresses or items"
)
_FILE_SYSTEMS = {"http": "/vsicurl/http://", "https": "/vsicurl/https://", "s3": "/vsis3/", "gs": "/vsigs/"}
# `Path` turns two slashes into one.
_SCHEME = re.compile(rf"({'|'.join(_FILE_SYSTEMS)}):/+", re.IGNORECASE)
_FETCHED = re.compile(r"/vsi(?!zip|tar|gzip|mem).*?(?=(?<=\.zip)/|(?<=\.tar)/|$)")
# The user's environment overrules these. A transfer that stands still for the low-speed time has failed.
PATIENCE = {
    "GDAL_HTTP_MAX_RETRY": "3",
    "GDAL_HTTP_RETRY_DELAY": "0.5",
    "GDAL_HTTP_CONNECTTIMEOUT": "10",
    "GDAL_HTTP_LOW_SPEED_LIMIT": "100",
    "GDAL_HTTP_LOW_SPEED_TIME": "10",
}
_AWS_VARIABLES = ("AWS_ACCESS_KEY_ID", "AWS_PROFILE", "AWS_WEB_IDENTITY_TOKEN_FILE")
_GDAL_LOGGERS = [logging.getLogger(f"rasterio.{name}") for name in ("_env", "_err", "_base", "_io", "env")]
_FAILED: set["Address"] = set()


@dataclass(frozen=True)
class Address:
    """A file that GDAL or HTTP fetches. Only `url` holds its token: no text of it does."""

    url: str = field(repr=False)

    def __str__(self) -> str:
        return re.sub(r"(?<=//)[^/]*@", "", re.split(r"[?#]", self.url)[0])

    @property
    def path(self) -> Path:
        """Stands for it where the names of files and folders are read."""
        return Path("/vsi", unquote(str(self)).replace(":", "").lstrip("/"))

    @property
    def name(self) -> str:
        """The name of the file."""
        return self.path.name

    @property
    def gdal_name(self) -> str:
        """As GDAL opens it."""
        scheme = _SCHEME.match(self.url)
        return _FILE_SYSTEMS[scheme[1].lower()] + self.url[scheme.end() :] if scheme else self.url

    @contextmanager
    def access(self) -> Iterator[None]:
        """Opens the network to this one file. A failure is no damage to map around, so it stops the job."""
        settings = {key: os.environ.get(key, value) for key, value in PATIENCE.items()}
        proxy = urllib.request.getproxies().get("http" if "http://" in self.url else "https", "")
        fetched = _FETCHED.search(self.gdal_name)
        has_keys = any(map(os.environ.get, _AWS_VARIABLES)) or os.path.isdir(os.path.expanduser("~/.aws"))
        if self in _FAILED:  # GDAL would remember that it does not exist.
            settings["CPL_VSIL_CURL_NON_CACHED"] = "/vsi"
        # GDAL's own messages quote the address.
        is_harmless = functools.partial(_is_free_of, self.url.partition("?")[2][:16])
        for logger in _GDAL_LOGGERS:
            logger.addFilter(is_harmless)
        try:
            with rasterio.Env(
                GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR",
                CPL_VSIL_CURL_ALLOWED_FILENAME=fetched[0] if fetched else "none",
                GDAL_HTTP_PROXY=os.environ.get("GDAL_HTTP_PROXY", proxy),
                AWS_NO_SIGN_REQUEST=os.environ.get("AWS_NO_SIGN_REQUEST", "NO" if has_keys else "YES"),
                **settings,
            ):
                yield
        except GDAL_ERRORS as error:
            _FAILED.add(self)
            raise self.failure(f"{error} {error.__cause__}") from None
        finally:
            for logger in _GDAL_LOGGERS:
                logger.removeFilter(is_harmless)

    def failure(self, cause: str) -> KerasRSError:
        """What to raise, from another library's text, of which nothing is quoted."""
        status = re.search(r"(?:response code|HTTP Error):? ([45]\d\d)", cause)
        reason = "the server stalled, failed or sent a damaged file, also on retries. Try again later"
        if status and status[1] in ("401", "403"):
            reason = f"the server refuses it ({status[1]}). If the address is signed, sign it again"
        elif status:
            reason = f"the server answers {status[1]}. Check the address, or try again later"
        elif "Range downloading" in cause:
            reason = "the server cannot send parts of a file. Download it"
        elif re.search("not recognized|does not exist|No such file", cause):
            reason = "no GeoTIFF or other image was found there. Check the address, and any signature"
        return KerasRSError(f"Cannot read {self}: {reason}.")


class _Named:
    name: Any

    def __str__(self) -> str:
        return str(self.name)


@dataclass(frozen=True)
class Held(_Named):
    """A rasterio dataset that only its owner can open and close, such as one in memory or a warped one."""

    dataset: Any = field(repr=False)
    name = "the open dataset"
    path = Path("/vsi/dataset")

    def __reduce__(self) -> Any:
        raise KerasRSError("An open dataset cannot be sent to a cluster. Give its file or its address.")

    def access(self) -> AbstractContextManager[None]:
        """That of the address behind it, if there is one."""
        if self.dataset.closed:
            raise KerasRSError("The dataset is closed. Pass it inside its `with` block.")
        inner = _one_source(getattr(self.dataset, "src_dataset", self.dataset).name)
        return inner.access() if isinstance(inner, Address) else nullcontext()


@dataclass(frozen=True, eq=False)
class Xarray(_Named):
    """An xarray `DataArray` or `Dataset`."""

    data: Any = field(repr=False)
    name = "the xarray object"


@dataclass(frozen=True, eq=False)
class Several(_Named):
    """Files, addresses or STAC documents that make one raster."""

    members: tuple[Path | Address | Mapping[str, Any], ...] = field(repr=False)

    @property
    def name(self) -> str:
        """The names of the first few."""
        names = (m.get("id", "STAC items") if isinstance(m, Mapping) else m.name for m in self.members)
        return first_few(names, 2)


Source = Path | Address | Held | Xarray | Several


def _is_free_of(token: str, record: logging.LogRecord) -> bool:
    return not token or token not in record.getMessage()


def as_source(raster: RasterLike) -> Source:
    """What a user gives as a raster or a map, by the interface that it has."""
    source = _one_source(raster)
    if isinstance(source, Mapping):
        return Several((source,))
    if source is not None:
        return source
    kind = type(raster).__name__
    if isinstance(raster, Iterable) and not (hasattr(raster, "shape") or isinstance(raster, Mapping | bytes)):
        members = tuple(map(_one_source, raster))
        if not members:
            raise KerasRSError(f"The raster is an empty {kind}. Did the search find nothing?")
        if all(isinstance(member, Path | Address | Mapping) for member in members):
            return Several(members)
    raise KerasRSError(f"A raster must be {_TYPES}; got {kind}.")


def _one_source(raster: RasterLike) -> Any:
    if isinstance(raster, str | os.PathLike):
        text = os.fsdecode(raster)
        if _SCHEME.match(text) or text.startswith("/vsi"):
            return Address(_SCHEME.sub(r"\1://", text, count=1) if "://" not in text else text)
        return Path(text)
    if isinstance(raster, Address | Held | Xarray | Several):
        return raster
    if isinstance(raster, DatasetReaderBase):
        # Opened anew, a file comes with its product's metadata, and serves threads and workers.
        source = _one_source(raster.name)
        is_plain = type(raster) is DatasetReader and not raster.options and "/vsimem" not in raster.name
        return source if is_plain and (isinstance(source, Address) or source.is_file()) else Held(raster)
    if hasattr(raster, "dims") and hasattr(raster, "coords"):
        return Xarray(raster)
    if hasattr(raster, "assets") and hasattr(raster, "get_self_href"):
        return raster.to_dict(transform_hrefs=False)
    if isinstance(raster, Mapping) and ("assets" in raster or "features" in raster):
        return raster
    return None


def source_name(raster: RasterLike) -> str:
    """What may be passed on of a raster's name: no folder above it, and no token."""
    source = as_source(raster)
    return Path(os.path.abspath(source)).name if isinstance(source, Path) else source.name


def local_files(raster: RasterLike) -> list[Path]:
    """The files on this machine that a raster names, which no output may replace."""
    source = as_source(raster)
    if isinstance(source, Held):
        return [Path(name) for name in source.dataset.files]
    if isinstance(source, Xarray):
        return [Path(name) for name in [source.data.encoding.get("source")] if name]
    paths = [m for m in (source.members if isinstance(source, Several) else [source]) if isinstance(m, Path)]
    try:
        return [file for path in paths for file in ([path] if path.is_file() else raster_files(path))]
    except UnreadableError:  # It is reported when the raster is opened.
        return paths
