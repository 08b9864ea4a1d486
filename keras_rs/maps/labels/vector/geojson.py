"""Reads GeoJSON. It does not go through GDAL, which would fetch a CRS that the file links to."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from rasterio.crs import CRS
from rasterio.errors import CRSError

from keras_rs.errors import KerasRSError, first_line
from keras_rs.maps.labels.vector.layer import Feature, VectorLayer
from keras_rs.raster.georeferencing import WGS84

_BETWEEN_DOCUMENTS = re.compile(r"[\s\x1a\x1e\ufeff]*")
_AUTHORITY_AND_CODE = re.compile(r"(EPSG|ESRI)\b.*?(\d{4,})", re.IGNORECASE)


def read_geojson(path: Path, shown_as: str, encoding: str | None) -> VectorLayer:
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
        from_geojson(member.get("geometry"), f"Feature {number} of {shown_as}")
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


def from_geojson(geometry: Any, shown_as: str) -> shapely.Geometry | None:
    """The points and polygons of a geometry, which messages call `shown_as`."""
    try:
        return _geometry(geometry) if geometry else None
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, RecursionError):
        raise KerasRSError(f"{shown_as} has a malformed geometry. Repair it in your GIS.") from None


def _geometry(geometry: Mapping[str, Any]) -> shapely.Geometry | None:
    """Unlike shapely, it forgives empty rings."""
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
        return polygon_of(geometry["coordinates"])
    if kind == "MultiPoint":
        return shapely.MultiPoint(_positions(geometry["coordinates"]))
    return shapely.MultiPolygon([polygon_of(rings) for rings in geometry["coordinates"] if rings])


def polygon_of(rings: Sequence[Sequence[Sequence[float]]]) -> shapely.Polygon:
    """From the outer ring and its holes. A ring of fewer than three positions is left out."""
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
