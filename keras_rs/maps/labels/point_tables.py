"""Reads points and shapes from the columns of a table."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from rasterio.crs import CRS

from keras_rs.errors import KerasRSError
from keras_rs.raster.georeferencing import WGS84
from keras_rs.tables import Table, column_key, read_table

_DEGREES = ("longitude|long?|lng", "latitude|lat")
_PLAIN = ("x|easting|east", "y|northing|north")
# What may stand around those words, as in "center_lon" and "Easting (m)".
_BEFORE = "decimal|point|coord|utm|gps|plot|cent(?:er|re|roid)"
_AFTER = "dd|deg|degrees|wgs84|m|utm|coord|coordinate"
_GEOMETRY = ("wkt", "geometry", "geom", "wktgeom", "geo")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_HEMISPHERE = re.compile(r"(\d[\d.,]*)\s*°?\s*([NESW])")
_NO_VALUE = ("", "na", "n/a", "nan", "null", "#n/a")


def read_point_table(path: Path, encoding: str | None) -> tuple[np.ndarray, pd.DataFrame, CRS | None]:
    """A table's points, or the shapes in its column of geometries; its other columns; and their CRS."""
    table = read_table(path, _is_header, encoding=encoding)
    keys = [column_key(name) for name in table.header]
    for words in (_DEGREES, _PLAIN):
        if pair := _pair(keys, words):
            pairs = [(row[pair[0]], row[pair[1]]) for row in table.rows]
            thousands = _thousands_mark(text for texts in pairs for text in texts)
            points = [_point(table, row, texts, thousands) for row, texts in enumerate(pairs)]
            return np.array(points, object), _attributes(table, pair), WGS84 if words is _DEGREES else None
    if (column := table.find(*_GEOMETRY)) is not None:
        shapes = [_cell_geometry(table, row, cell) for row, cell in enumerate(table.column(column))]
        return np.array(shapes, object), _attributes(table, (column,)), None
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


def _attributes(table: Table, used: Sequence[int]) -> pd.DataFrame:
    fields = {name: at for at, name in enumerate(table.header) if name and table.find(name) not in used}
    return pd.DataFrame(
        {name: table.column(at) for name, at in fields.items()}, range(1, len(table.rows) + 1)
    )


def _point(table: Table, row: int, texts: Sequence[str], thousands: str) -> shapely.Geometry | None:
    if all(text.casefold() in _NO_VALUE for text in texts):
        return None
    return shapely.Point([_coordinate(table, row, text, thousands) for text in texts])


def _cell_geometry(table: Table, row: int, text: str) -> shapely.Geometry | None:
    """From well-known text, or from GeoJSON as Earth Engine writes it."""
    if text.casefold() in _NO_VALUE:
        return None
    parse = shapely.from_geojson if text.startswith("{") else shapely.from_wkt
    if (shape := parse(text, on_invalid="ignore" if text.startswith("{") else "fix")) is not None:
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
