"""What `viewer.html` shows: a map over its imagery, with a legend, coordinates, a scale bar and north."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from rasterio import warp
from rasterio.crs import CRS

from keras_rs.errors import KerasRSError
from keras_rs.maps.labels.raster_labels import RasterLabels, placed
from keras_rs.maps.legend import Colours, class_colours
from keras_rs.maps.pages.backdrop import Backdrop, classes_on
from keras_rs.maps.pages.grids import north_up, pixel_size, pixels_in
from keras_rs.pages.rendering import data_uri
from keras_rs.raster.georeferencing import WGS84, Georeferencing
from keras_rs.raster.pictures import Stretch

_LONGEST_SIDE = 2000


class View:
    """The pictures `map` and `image` (or None) as data URIs, on one north-up grid."""

    def __init__(
        self,
        classified: RasterLabels,
        names: Sequence[str],
        colours: Colours | None,
        backdrop: Backdrop | None,
    ) -> None:
        shades = class_colours(names, colours, classified.colours)
        self.legend = dict(zip(names, shades, strict=True))
        self.cells = classified.place
        self.backdrop = backdrop
        self.grid = _frame(classified, backdrop)
        palette = np.array([*((*colour, 255) for colour in shades), (0, 0, 0, 0)], np.uint8)
        self.map = data_uri(palette[classes_on(classified, self.grid)])
        self.image = None
        if backdrop is not None:
            pixels = backdrop.on(self.grid)
            if np.isnan(pixels).all():
                raise KerasRSError(f"{backdrop.name} shows none of the map's ground. Give other `imagery`.")
            self.stretch = Stretch.of(pixels[::2, ::2])
            self.image = data_uri(self.stretch(pixels), "jpeg")

    def positions(self, grid: Georeferencing, pixels: ArrayLike) -> np.ndarray:
        """Where these rows and columns of a grid lie, in percent of the view's width and height."""
        rows, columns = np.transpose(pixels)[:2] + 0.5
        return (100 * pixels_in(self.grid, grid, columns, rows).T / self.grid.shape[::-1]).round(3)

    @property
    def crs_name(self) -> str:
        """The map's CRS in words."""
        if (crs := self.grid.crs) is None:
            return "none"
        code = ":".join(crs.to_authority() or ())
        name = re.findall(r'"(.*?)"', (CRS.from_string(code) if code else crs).to_wkt())[0]
        return f"{name} ({code or crs.to_proj4()})"

    @property
    def ground(self) -> Mapping[str, Any]:
        """The coordinates of the edges and, with a CRS, the width in metres and the bearing of north."""
        grid = self.grid
        height, width = grid.shape
        xs, ys = grid.to_world(np.array([0, width]), np.array([0, height]))
        edges = {"xs": xs.tolist(), "ys": ys.tolist(), "inDegrees": bool(grid.crs and grid.crs.is_geographic)}
        if grid.ground_resolution() is None:
            return edges | {"metres": None, "north": None}
        # A step right and a step up from the centre, in metres east and north.
        xs, ys = grid.to_world(width / 2 + np.array([0, 1, 0]), height / 2 - np.array([0, 0, 1]))
        longitudes, latitudes = warp.transform(grid.crs, WGS84, xs, ys)
        local = CRS.from_dict(proj="aeqd", lon_0=longitudes[0], lat_0=latitudes[0], datum="WGS84")
        steps = np.array(warp.transform(WGS84, local, longitudes, latitudes))[:, 1:]
        north = math.degrees(math.atan2(*np.linalg.solve(steps, [0, 1])))
        return edges | {"metres": width * math.hypot(*steps[:, 0]), "north": round(north, 1)}


def _frame(classified: RasterLabels, backdrop: Backdrop | None) -> Georeferencing:
    """The grid around a map's classes, with the imagery's pixels or its own, unless those are too many."""
    cells = classified.place
    has_row, has_column = (np.zeros(side, bool) for side in cells.shape)
    for window in classified.windows():
        has_class = classified.classes(window) >= 0
        rows, columns = window.toslices()
        has_row[rows] |= has_class.any(axis=1)
        has_column[columns] |= has_class.any(axis=0)
    ends = [(has.argmax(), len(has) - has[::-1].argmax()) for has in (has_column, has_row)]
    corners = np.array(placed(cells).to_world(*np.reshape(np.meshgrid(*ends), (2, -1))))
    extent = np.ptp(corners, axis=1)
    size = pixel_size(cells, cells)
    if backdrop is not None:
        size = min(size, pixel_size(backdrop.place, cells), key=np.prod)
    size *= max((extent / size).max() / _LONGEST_SIDE, 1)
    counts = np.maximum((extent / size).round(), 1).astype(int)
    centre = corners.min(axis=1) + extent / 2
    return north_up(cells, centre, extent / counts, (int(counts[1]), int(counts[0])))
