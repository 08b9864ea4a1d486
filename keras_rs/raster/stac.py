"""STAC items as rasters: their assets are band files, and they say what a product's metadata would."""

import http.client
import json
import os
import re
import time
import urllib.error
import urllib.request
from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urljoin

import numpy as np

from keras_rs.errors import UnreadableError
from keras_rs.raster import band_files, providers
from keras_rs.raster.assembly import Assembly
from keras_rs.raster.bands import Band, Scaling, identified, match_bands, named, undated
from keras_rs.raster.combined import Stack, finest
from keras_rs.raster.locations import PATIENCE, Address, as_source
from keras_rs.raster.products import looks_like_quality, quality_named, sensor_in
from keras_rs.raster.raster import Raster

Json = Mapping[str, Any]
_IMAGE = re.compile(r"image/.*(tiff|jp2)|\.(tiff?|jp2)$", re.IGNORECASE)
_BAND_LISTS = ("eo:bands", "raster:bands", "bands")
_PICTURE_ROLES = {"thumbnail", "overview", "visual"}
_LARGEST_DOCUMENT = 2**28
# Sentinel-2 stores 1000 more from this processing baseline on.
_OFFSET_BASELINE = 4.0


class _Asset(NamedTuple):
    key: str
    location: Path | Address
    # Per band, the fields of STAC 1.1's `bands`, or of `eo:bands` and `raster:bands`, without their prefixes.
    bands: list[dict[str, Any]]
    is_picture: bool

    @property
    def path(self) -> Path:
        return self.location.path if isinstance(self.location, Address) else self.location

    @property
    def band_name(self) -> str:
        """As the band of a downloaded file would be named."""
        return band_files.band_in(self.path) or band_files.band_in(Path(self.key)) or self.key

    @property
    def quality(self) -> providers.Quality | None:
        return quality_named(re.sub(r"(?i)_\d+m$|\.tif$", "", self.key))


def is_document(member: Path | Address | Json) -> bool:
    """Whether it is a STAC item or a collection of them, and no image."""
    if isinstance(member, Mapping):
        return True
    path = member.path if isinstance(member, Address) else member
    is_endpoint = isinstance(member, Address) and not {"items", "search"}.isdisjoint(path.parts[-2:])
    return path.suffix.lower() in (".json", ".geojson") or (is_endpoint and not _IMAGE.search(path.name))


def stac_raster(
    documents: Sequence[Path | Address | Json], assembly: Assembly, wanted: Sequence[Band]
) -> Raster:
    """One raster of all items. If the `wanted` bands are among their assets, the others are not fetched."""
    try:
        items = [pair for document in documents for pair in _items(document)]
        if not items:
            raise UnreadableError("it holds no STAC item")
        return assembly.of_scenes([_scene(item, base, assembly, wanted) for item, base in items])
    except (KeyError, TypeError, AttributeError, json.JSONDecodeError, UnicodeError) as error:
        raise UnreadableError(f"it is no image, and no valid STAC item ({type(error).__name__})") from None


def _items(document: Path | Address | Json) -> Iterator[tuple[Json, str]]:
    """Each item, and what its relative links start from."""
    base = ""
    if isinstance(document, Address):
        base = document.url
        document = _fetched(document)
    elif isinstance(document, Path):
        if not document.is_file():
            raise UnreadableError("no such file")
        base = str(document.absolute())
        document = json.loads(document.read_bytes())
    assert isinstance(document, Mapping)
    if any(link.get("rel") == "next" for link in document.get("links", ())):
        raise UnreadableError("it is one page of a longer list; give all of the items")
    for item in document.get("features", [document]):
        own = (link["href"] for link in item.get("links", ()) if link.get("rel") == "self")
        yield item, base or next(own, "")


def _fetched(address: Address) -> Json:
    """GDAL cannot fetch a document for us, so this is as patient as GDAL is told to be."""
    if not address.url.lower().startswith("http"):
        raise UnreadableError("a STAC item is fetched over HTTP; give its https address, or a copy")
    patience = {key: float(os.environ.get(key, value)) for key, value in PATIENCE.items()}
    timeout = patience["GDAL_HTTP_LOW_SPEED_TIME"]
    for attempt in range(1 + int(patience["GDAL_HTTP_MAX_RETRY"])):
        time.sleep(attempt * patience["GDAL_HTTP_RETRY_DELAY"])
        try:
            with urllib.request.urlopen(address.url, timeout=timeout) as response:
                return json.loads(response.read(_LARGEST_DOCUMENT))
        except (OSError, http.client.HTTPException) as error:
            cause = str(error)
            if isinstance(error, urllib.error.HTTPError) and error.code < 500 and error.code != 429:
                break
    raise address.failure(cause)


def _assets(item: Json, base: str) -> Iterator[_Asset]:
    for key, asset in item["assets"].items():
        href = asset["href"]
        if not _IMAGE.search(asset.get("type") or href.partition("?")[0]):
            continue
        if base.startswith("http"):
            href = urljoin(base, href)
        elif not re.match(r"\w+://|/vsi", href):
            href = os.path.join(os.path.dirname(base), href)
        location = as_source(href.removeprefix("file://"))
        if isinstance(as_source(base), Address) and not isinstance(location, Address):
            raise UnreadableError(f"the asset {key} of a remote item names a file on this machine")
        assert isinstance(location, Path | Address)
        lists = [[one for one in asset.get(name) or () if isinstance(one, dict)] for name in _BAND_LISTS]
        bands = []
        for index in range(max(1, *map(len, lists))):
            # A band inherits the fields of its asset.
            fields = ChainMap(*(entries[index] for entries in lists if index < len(entries)), asset)
            bands.append({name.rpartition(":")[2]: value for name, value in fields.items()})
        yield _Asset(key, location, bands, bool(_PICTURE_ROLES & {key, *(asset.get("roles") or ())}))


def _band_assets(assets: Sequence[_Asset]) -> list[_Asset]:
    """Those that hold imagery, in the order of a downloaded product's bands."""
    by_name: dict[str, _Asset] = {}
    for asset in assets:
        if not (asset.quality or band_files.is_auxiliary(Path(asset.key))):
            by_name.setdefault(asset.band_name, asset)
    ordered = sorted(by_name.values(), key=lambda asset: band_files.band_order(Path(asset.band_name)))
    spectral = [a for a in ordered if band_files.band_in(Path(a.band_name)) or "common_name" in a.bands[0]]
    return spectral or ordered


def _scene(item: Json, base: str, assembly: Assembly, wanted: Sequence[Band]) -> Raster:
    # GeoTIFF before JPEG 2000, and the finest resolution first, for an item that has a band twice.
    assets = sorted(_assets(item, base), key=lambda asset: (asset.path.suffix == ".jp2", asset.key))
    assets = [asset for asset in assets if not asset.is_picture] or assets
    files = _band_assets(assets)
    if not files:
        raise UnreadableError(f"the item {item['id']} has no GeoTIFF or JPEG 2000 among its assets")
    layers = {
        asset.quality: asset.location
        for asset in reversed(assets)
        if asset.quality or looks_like_quality(asset.key)
    }
    parts = [assembly.part(asset.location) for asset in files]
    for asset, part in zip(files, parts, strict=True):
        part.tags = replace(part.tags, each=_described(part, asset, item))
    if item["properties"].get("earthsearch:boa_offset_applied") is False and _lacks_offset(parts):
        for part in parts:
            part.tags = part.tags.with_all(offset=0.0)
    grid = finest([part for part in parts if part.tags[0].common_name != "pan"] or parts)
    matches = match_bands(undated(wanted), undated(part.tags[0] for part in parts))
    if matches and None not in matches and all(part.band_count == 1 for part in parts):
        parts = [parts[index] for index in sorted({match.index for match in matches if match})]
    scene = Stack(parts, grid, identified([band for part in parts for band in part.tags]))
    return assembly.cleaned(scene, [(location, quality) for quality, location in layers.items()])


def _described(part: Raster, asset: _Asset, item: Json) -> tuple[Band, ...]:
    """An asset's bands, with what the item adds to their tags."""
    properties = item["properties"]
    platform = re.sub(r"[-_ ]|[a-d]$", "", str(properties.get("platform")).lower())
    sensor = sensor_in(item["id"]) or providers.PLATFORMS.get(platform)
    date = (properties.get("datetime") or properties.get("start_datetime") or "")[:10] or None
    bands = []
    for index, band in enumerate(part.tags):
        said = asset.bands[min(index, len(asset.bands) - 1)]
        name = asset.band_name if part.band_count == 1 else said.get("name", band.name)
        (plain,) = named([name])
        # The sensor's table comes first: catalogues call each of Sentinel-2's red edges "rededge".
        told = sensor and sensor.bands.get(plain.key), providers.COMMON_NAMES.get(said.get("common_name", ""))
        common_name = next(filter(None, (*told, plain.common_name)), band.common_name)
        band = replace(band, name=name, common_name=common_name, date=date)
        band = replace(band, sensor=sensor.name if sensor else band.sensor)
        if isinstance(said.get("nodata"), int | float) and np.isfinite(said["nodata"]):
            band = replace(band, nodata=float(said["nodata"]))
        elif sensor and band.nodata is None and part.dtype.kind == "u":
            band = replace(band, nodata=providers.FILL)
        if said.get("scale") or said.get("offset"):
            band = band.scaled(Scaling(float(said.get("scale") or 1), float(said.get("offset") or 0)))
        elif (baseline := properties.get("s2:processing_baseline")) and band.scaling.is_identity:
            band = band.scaled(Scaling(1e-4, -0.1 * (float(baseline) >= _OFFSET_BASELINE)))
        # Earth Search takes the offset out of its COGs, and still lists it.
        if properties.get("earthsearch:boa_offset_applied") and asset.path.suffix != ".jp2":
            band = replace(band, offset=0.0)
        bands.append(band)
    return tuple(bands)


def _lacks_offset(parts: Sequence[Raster]) -> bool:
    """Earth Search has also taken it out of items that deny it. Their reflectances would be negative."""
    coarsest = max(parts, key=lambda part: part.place.pixel_area)
    values = np.concatenate([coarsest.read(window).values.ravel() for window in coarsest.spread_windows(2)])
    return bool(coarsest.tags[0].offset and values.any() and np.mean(values[values > 0] < 900) > 0.05)
