"""Reads GeoJSON. Not through GDAL, which would fetch a CRS that the file links to."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from rasterio.crs import CRS
from rasterio.errors import CRSError

from keras_rs.data.raster.georeferencing import WGS84
from keras_rs.errors import KerasRSError, first_line
from keras_rs.labels.layer import Feature, Layer

_BETWEEN_DOCUMENTS = re.compile(r"[\s\x1a\x1e\ufeff]*")
_AUTHORITY_AND_CODE = re.compile(r"(EPSG|ESRI)\b.*?(\d{4,})", re.IGNORECASE)


def read_geojson(path: Path, shown_as: str, encoding: str | None) -> Layer:
    """The features of a collection, of a list, or of a file with one on each line."""
    data = path.read_bytes()
    try:
        documents = list(_documents(data.decode(encoding or json.detect_encoding(data))))
        features = [feature for document in documents for feature in _features(document)]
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
    return Layer(features, _crs(names.pop() if names else "CRS84", shown_as))


def _documents(text: str) -> Iterator[Any]:
    decoder, at = json.JSONDecoder(), 0
    while (gap := _BETWEEN_DOCUMENTS.match(text, at)) and gap.end() < len(text):
        document, at = decoder.raw_decode(text, gap.end())
        yield document


def _features(document: Any) -> list[Feature]:
    if isinstance(document, dict):
        document = [document] if document["type"] == "Feature" else document["features"]
    return [Feature(feature.get("geometry"), dict(feature.get("properties") or {})) for feature in document]


def _crs_name(document: dict[str, Any]) -> str:
    if not (crs := document.get("crs")):
        return "CRS84"
    if isinstance(crs, str):
        return crs
    properties = crs["properties"]
    return f"{crs['type']}:{properties['code']}" if "code" in properties else str(properties.get("name"))


def _crs(name: str, shown_as: str) -> CRS:
    if re.search("CRS:?84", name):
        return WGS84
    if match := _AUTHORITY_AND_CODE.search(name):  # Of a compound CRS, the first is the horizontal one.
        with suppress(CRSError):
            return CRS.from_authority(match[1].upper(), match[2])
    raise KerasRSError(
        f"{shown_as} has a CRS that is not an EPSG code. Export it in EPSG:4326, or as a GeoPackage."
    )
