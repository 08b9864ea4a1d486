"""One pass over a map, for the area of each class and a small picture."""

import math
from dataclasses import dataclass

import numpy as np
from rasterio.windows import Window

from keras_rs.errors import KerasRSError
from keras_rs.labels.raster_labels import RasterLabels
from keras_rs.mapping.areas import pixel_area_grid
from keras_rs.progress import progress

_OVERVIEW_SIDE = 900


@dataclass(frozen=True)
class Survey:
    """Each class's pixels and square metres (None if unknown), and the classes of every n-th pixel."""

    pixels: np.ndarray
    square_metres: np.ndarray | None
    overview: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        """Square metres if they are known, else pixels."""
        return self.pixels if self.square_metres is None else self.square_metres


def survey_map(classified: RasterLabels) -> Survey:
    """Adds up a map, window by window."""
    count, windows = len(classified.class_names), classified.windows()
    if not count:
        raise KerasRSError(f"Every pixel of {classified.path} is nodata. Check the file, and --nodata.")
    step = math.ceil(max(classified.size) / _OVERVIEW_SIDE)
    overview = np.empty([math.ceil(side / step) for side in classified.size], np.int32)
    pixels, square_metres = np.zeros(count, np.int64), np.zeros(count)
    with progress("Measuring", len(windows)) as advance:
        for window in windows:
            classes = classified.classes(window)
            if (has_class := classes >= 0).any():
                areas = window_areas(classified, window)[has_class]
                pixels += np.bincount(classes[has_class], minlength=count)
                square_metres += np.bincount(classes[has_class], areas, count)
            top, left = window.row_off, window.col_off
            part = classes[-top % step :: step, -left % step :: step]
            overview[math.ceil(top / step) :, math.ceil(left / step) :][: len(part), : part.shape[1]] = part
            advance()
    return Survey(pixels, square_metres if np.isfinite(square_metres).all() else None, overview)


def window_areas(classified: RasterLabels, window: Window) -> np.ndarray:
    """The square metres of each pixel, or NaN if they are unknown."""
    rows, columns = (np.arange(*span) + 0.5 for span in window.toranges())
    areas = pixel_area_grid(classified.place, rows, columns)
    return np.full((len(rows), len(columns)), np.nan) if areas is None else areas
