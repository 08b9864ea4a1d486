"""Reads a CSV file with a point on each row."""

import re
from collections.abc import Iterable
from pathlib import Path

from keras_rs.data.raster.georeferencing import WGS84
from keras_rs.data.tables import Table, read_table
from keras_rs.errors import KerasRSError
from keras_rs.mapping.labels.layer import Feature, Layer

_DEGREES = (
    ("longitude", "lon", "long", "lng", "decimallongitude", "londd"),
    ("latitude", "lat", "decimallatitude", "latdd"),
)
_PLAIN = (
    ("x", "easting", "pointx", "xcoord", "coordx", "utmx", "east"),
    ("y", "northing", "pointy", "ycoord", "coordy", "utmy", "north"),
)
_WELL_KNOWN_TEXT = ("wkt", "geometry", "geom", "wktgeom")
_POINT = re.compile(r"(?:MULTI)?POINT\s*Z?M?\s*\(+\s*(\S+)\s+([^\s)]+)[^(),]*\)+", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_NO_VALUE = ("", "na", "n/a", "nan", "null", "#n/a")


def read_point_table(path: Path, encoding: str | None) -> Layer:
    """The points in columns of longitude and latitude, of x and y, or of well-known text."""
    table = read_table(path, _is_header, encoding=encoding)
    for names in (_DEGREES, _PLAIN):
        across, up = (table.find(*aliases) for aliases in names)
        if across is not None and up is not None:
            pairs = [(row[across], row[up]) for row in table.rows]
            features = _features(table, pairs, (across, up))
            return Layer(features, WGS84 if names is _DEGREES else None, may_lack_crs=True)
    if (text := table.find(*_WELL_KNOWN_TEXT)) is not None:
        pairs = [_point_text(table, row, cell) for row, cell in enumerate(table.column(text))]
        return Layer(_features(table, pairs, (text,)), None, may_lack_crs=True)
    raise KerasRSError(
        f"{path} has no header with the columns longitude and latitude, or x and y. Add that row at the top."
    )


def _is_header(keys: list[str]) -> bool:
    has_pair = any(all(set(aliases) & set(keys) for aliases in names) for names in (_DEGREES, _PLAIN))
    return has_pair or (len(keys) > 1 and any(key in _WELL_KNOWN_TEXT for key in keys))


def _features(table: Table, pairs: list[tuple[str, str]], used: tuple[int, ...]) -> list[Feature]:
    fields = {name: table.find(name) for at, name in enumerate(table.header) if name and at not in used}
    features, thousands = [], _thousands_mark(text for pair in pairs for text in pair)
    for row, (pair, cells) in enumerate(zip(pairs, table.rows, strict=True)):
        point = None
        if any(text.casefold() not in _NO_VALUE for text in pair):
            point = {
                "type": "Point",
                "coordinates": [_coordinate(table, row, text, thousands) for text in pair],
            }
        features.append(Feature(point, {name: cells[at] for name, at in fields.items() if at is not None}))
    return features


def _point_text(table: Table, row: int, text: str) -> tuple[str, str]:
    if match := _POINT.fullmatch(text):
        return match[1], match[2]
    if text:
        raise KerasRSError(
            f"{table.where(row)} is not one point. Save other shapes as GeoJSON or a GeoPackage."
        )
    return "", ""


def _thousands_mark(texts: Iterable[str]) -> str:
    """The comma or full stop that some number has before another. Any other is a decimal mark."""
    return next((match[1] for text in texts if (match := re.search(r"([.,])\d{3}[.,]", text))), "")


def _coordinate(table: Table, row: int, text: str, thousands: str) -> float:
    plain = re.sub(f"(?<=\\d)[{thousands}\\s'\u2019](?=\\d{{3}}(?!\\d))|°$", "", text)
    plain = plain.replace(",", ".").replace("\u2212", "-")
    if not _NUMBER.fullmatch(plain):
        raise KerasRSError(f"{table.where(row)} has the coordinate {text!r}. Write a number, such as -78.25.")
    return float(plain)
