"""Reads labelled polygons and points, and brings them into a raster's pixel space."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from rasterio import warp
from rasterio.crs import CRS
from rasterio.errors import CRSError

from keras_rs.data.discovery.listing import composed
from keras_rs.data.raster.georeferencing import WGS84, Georeferencing
from keras_rs.data.raster.sources import GDAL_ERRORS
from keras_rs.errors import KerasRSError, first_few, first_line, import_extra, warn

SHAPE_SUFFIXES = (".geojson", ".json", ".gpkg", ".shp")
_MAGIC = {".gpkg": b"SQLite format 3", ".shp": b"\0\0\x27\x0a"}
_USUAL_FIELDS = ("label", "class_name", "classname", "class", "category", "landuse", "landcover")
Feature = tuple[Mapping[str, Any] | None, Mapping[str, Any]]


@dataclass(frozen=True)
class LabelledShape:
    """A polygon's rings, or one point, as columns and rows. The parts of one feature share its `number`."""

    number: int
    label: str
    rings: list[np.ndarray]


def read_shapes(
    path: Path, field: str | None, layer: str | None, place: Georeferencing
) -> list[LabelledShape]:
    """The labelled shapes in a GeoJSON file, a GeoPackage or a Shapefile."""
    crs, features = _read_ogr(path, layer) if path.suffix.lower() in _MAGIC else _read_geojson(path)
    if not features:
        raise KerasRSError(f"{path} holds no features. Draw some polygons or points, and save them.")
    if crs is None and place.crs is not None:
        raise KerasRSError(f"{path} has no CRS. Assign one in your GIS (a Shapefile needs its .prj file).")
    if crs is not None and place.crs is None:
        raise KerasRSError(
            f"The raster has no CRS, so the shapes in {path} cannot be placed on it. Assign it one."
        )
    field = _choose_field(path, field, list(dict.fromkeys(name for _, values in features for name in values)))

    shapes, unused = [], []
    for number, (geometry, values) in enumerate(features, 1):
        try:
            label, parts = _label(values.get(field)), list(_parts(geometry))
            if not all(len(ring) and np.isfinite(ring).all() for rings in parts for ring in rings):
                raise ValueError
        except (KeyError, TypeError, ValueError, IndexError):
            raise KerasRSError(
                f"Feature {number} of {path} has a malformed geometry. Repair it in your GIS."
            ) from None
        if not (label and parts):
            unused.append(number)
        for rings in parts if label else ():
            shapes.append(
                LabelledShape(number, label, [_to_pixels(ring, crs, place, path) for ring in rings])
            )
    if not shapes:
        raise KerasRSError(
            f"No feature of {path} is a polygon or a point with a value in {field!r}. Check --field."
        )
    if unused:
        warn(
            f"Left out, because they have no {field!r} or are not polygons or points: "
            f"the features {first_few(unused)}."
        )
    return shapes


def _read_geojson(path: Path) -> tuple[CRS, list[Feature]]:
    # Not through GDAL, which would fetch a CRS that the file links to.
    try:
        content = json.loads(path.read_bytes())
        listed = [content] if content["type"] == "Feature" else content["features"]
        features: list[Feature] = [
            (feature["geometry"], dict(feature.get("properties") or {})) for feature in listed
        ]
        name = (content.get("crs") or {"properties": {"name": "CRS84"}})["properties"].get("name", "")
    except UnicodeDecodeError:
        raise KerasRSError(f"{path} is not Unicode text. Save it as UTF-8.") from None
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise KerasRSError(
            f"{path} is not a GeoJSON feature collection ({first_line(error)}). Export it again."
        ) from None
    if name.endswith("CRS84"):
        return WGS84, features
    if match := re.search(r"EPSG\b.*?(\d+)$", name, re.IGNORECASE):
        with suppress(CRSError):
            return CRS.from_epsg(int(match[1])), features
    raise KerasRSError(
        f"{path} has a CRS that is not an EPSG code. Export it in EPSG:4326, or as a GeoPackage."
    )


def _read_ogr(path: Path, layer: str | None) -> tuple[CRS | None, list[Feature]]:
    pyogrio, shapely = import_extra("pyogrio", "vector"), import_extra("shapely", "vector")
    with path.open("rb") as file:
        if not file.read(16).startswith(_MAGIC[path.suffix.lower()]):
            raise KerasRSError(
                f"{path} is not what its name says. Export it again as a GeoPackage or Shapefile."
            )
    try:
        layers = [name for name, kind in pyogrio.list_layers(path.absolute()) if kind]
        if layer not in layers and (layer is not None or len(layers) != 1):
            raise KerasRSError(
                f"{path} has the layers {first_few(layers, 20) or '(none)'}. Name one with --layer."
            )
        meta, _, geometries, columns = pyogrio.raw.read(
            path.absolute(), layer=layer or layers[0], force_2d=True
        )
    except (RuntimeError, UnicodeError) as error:
        raise KerasRSError(f"Cannot read {path}: {first_line(error)}. Export it again.") from None
    features: list[Feature] = [
        (
            shape and shape.__geo_interface__,
            {name: column[at] for name, column in zip(meta["fields"], columns, strict=True)},
        )
        for at, shape in enumerate(shapely.from_wkb(geometries))
    ]
    return meta["crs"] and CRS.from_user_input(meta["crs"]), features


def _choose_field(path: Path, field: str | None, fields: list[str]) -> str:
    by_case = {name.casefold(): name for name in fields}
    if field in fields:
        return str(field)
    for name in _USUAL_FIELDS if field is None else (field.casefold(),):
        if name in by_case:
            return by_case[name]
    if field is None and len(fields) == 1 and fields[0].casefold() not in ("id", "fid"):
        return fields[0]
    lack = "no field that is plainly the class" if field is None else f"no field {field!r}"
    raise KerasRSError(
        f"{path} has {lack}. Name one with --field; it has: {first_few(fields, 30) or 'none'}."
    )


def _label(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else str(int(value) if value.is_integer() else value)
    return "" if value is None else composed(" ".join(str(value).split()))


def _parts(geometry: Mapping[str, Any] | None) -> Iterator[list[np.ndarray]]:
    if not geometry:
        return
    kind = geometry["type"]
    for member in geometry["geometries"] if kind == "GeometryCollection" else ():
        yield from _parts(member)
    if kind.removeprefix("Multi") in ("Point", "Polygon") and len(geometry["coordinates"]):
        for part in geometry["coordinates"] if kind.startswith("Multi") else [geometry["coordinates"]]:
            yield [
                np.array([point[:2] for point in ring], float).reshape(len(ring), 2)
                for ring in ([[part]] if kind.endswith("Point") else part)
            ]


def _to_pixels(ring: np.ndarray, crs: CRS | None, place: Georeferencing, path: Path) -> np.ndarray:
    xs, ys = ring.T
    if crs is not None and crs.is_geographic and (np.abs(xs).max() > 360 or np.abs(ys).max() > 90):
        raise KerasRSError(
            f"{path} has coordinates that are not degrees, and no CRS that says so. Export it with its CRS."
        )
    if crs != place.crs:
        try:
            xs, ys = np.array(warp.transform(crs, place.crs, xs, ys))
        except GDAL_ERRORS:  # Outside the projection's domain, and so outside the raster.
            return np.full_like(ring, np.inf)
    return np.column_stack(place.to_pixels(xs, ys))
