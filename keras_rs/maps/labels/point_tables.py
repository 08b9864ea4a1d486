"""Reads points and shapes from the columns of a table."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from rasterio.crs import CRS

from keras_rs.errors import KerasRSError
from keras_rs.raster.georeferencing import WGS84
from keras_rs.tables import Table, column_key, read_table

# The `column_key` of the columns that hold the shapes, and their CRS. The first set that is there is taken.
_SHAPE_COLUMNS = {
    ("(decimal)?longitude|long?|lng", "(decimal)?latitude|lat"): WGS84,
    ("(point)?x|eastingm?", "(point)?y|northingm?"): None,
    ("wkt|wktgeom|geometry|geom",): None,
}


def read_point_table(path: Path, encoding: str | None) -> tuple[np.ndarray, pd.DataFrame, CRS | None]:
    """A table's points or well-known text as shapes, its other columns, and the CRS if it is known."""
    table = read_table(path, lambda keys: bool(_shape_columns(keys)[0]), encoding=encoding)
    used, crs = _shape_columns(list(map(column_key, table.header)))
    if not used:
        raise KerasRSError(f"{path} has no header with longitude and latitude, x and y, or WKT. Add one.")
    shapes = [_shape(table, row, used) for row in range(len(table.rows))]
    fields = {name: at for at, name in enumerate(table.header) if name and table.find(name) not in used}
    attributes = {name: table.column(at) for name, at in fields.items()}
    return np.array(shapes, object), pd.DataFrame(attributes, range(1, len(shapes) + 1)), crs


def _shape_columns(keys: Sequence[str]) -> tuple[list[int], CRS | None]:
    for patterns, crs in _SHAPE_COLUMNS.items():
        matches = [[at for at, key in enumerate(keys) if re.fullmatch(word, key)] for word in patterns]
        if all(matches):
            return [columns[0] for columns in matches], crs
    return [], None


def _shape(table: Table, row: int, columns: Sequence[int]) -> shapely.Geometry | None:
    texts = [table.rows[row][column] for column in columns]
    if all(text.casefold() in ("", "na", "n/a", "nan", "null", "#n/a") for text in texts):
        return None
    if len(texts) == 1 and (shape := shapely.from_wkt(texts[0], on_invalid="fix")) is not None:
        return shapely.force_2d(shape)
    with suppress(ValueError):
        x, y = (float(text.replace(",", ".")) for text in texts)
        return shapely.Point(x, y)
    raise KerasRSError(f"{table.where(row)} has no plain position. Write numbers such as -78.25, or WKT.")
