"""Measures a map's classes, and draws a stratified random sample of its pixels for someone to label."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from keras_rs.errors import KerasRSError
from keras_rs.maps.areas import window_areas
from keras_rs.maps.labels.raster_labels import RasterLabels
from keras_rs.maps.polygons import write_features
from keras_rs.progress import progress
from keras_rs.raster.georeferencing import Georeferencing
from keras_rs.tables import write_csv

# The fields in which a point keeps its stratum. A Shapefile would cut longer names.
STRATUM, STRATUM_AREA = "map_class", "map_area"
# Olofsson et al. advise 50 to 100 points for a rare class, and the rest in proportion to area.
_RARE_CLASS_POINTS = 50
OVERVIEW_SIDE = 2000


@dataclass(frozen=True)
class Survey:
    """Each class's pixels and square metres (None if unknown), and the classes of every `step`-th pixel."""

    pixels: np.ndarray
    square_metres: np.ndarray | None
    overview: np.ndarray
    step: int

    @property
    def sizes(self) -> np.ndarray:
        """Square metres if they are known, else pixels."""
        return self.pixels if self.square_metres is None else self.square_metres


def survey_map(classified: RasterLabels) -> Survey:
    """Adds up a map, window by window."""
    count, windows = len(classified.class_names), classified.windows()
    if not count:
        raise KerasRSError(f"Every pixel of {classified.path} is nodata. Check the file, and --nodata.")
    step = math.ceil(max(classified.size) / OVERVIEW_SIDE)
    overview = np.empty([math.ceil(side / step) for side in classified.size], np.int32)
    pixels, square_metres = np.zeros(count, np.int64), np.zeros(count)
    with progress("Measuring", len(windows)) as advance:
        for window in windows:
            classes = classified.classes(window)
            if (has_class := classes >= 0).any():
                areas = window_areas(classified.place, window)[has_class]
                pixels += np.bincount(classes[has_class], minlength=count)
                square_metres += np.bincount(classes[has_class], areas, count)
            top, left = window.row_off, window.col_off
            part = classes[-top % step :: step, -left % step :: step]
            overview[math.ceil(top / step) :, math.ceil(left / step) :][: len(part), : part.shape[1]] = part
            advance()
    return Survey(pixels, square_metres if np.isfinite(square_metres).all() else None, overview, step)


def allocate(total: int, survey: Survey) -> np.ndarray:
    """How many of `total` points each class gets."""
    least, most = int(np.minimum(survey.pixels, 2).sum()), int(survey.pixels.sum())
    if not (least <= total <= most and total == int(total)):
        raise KerasRSError(
            f"--sample must be from {least} (two points a class) to {most:,} (every pixel); got {total}."
        )
    counts = np.minimum(survey.pixels, min(_RARE_CLASS_POINTS, int(total) // len(survey.pixels)))
    for _ in range(int(total) - counts.sum()):  # Each goes to the class with the most area to a point.
        counts[np.where(counts < survey.pixels, survey.sizes / (counts + 0.5), -1).argmax()] += 1
    return counts


def draw_points(classified: RasterLabels, survey: Survey, total: int, seed: int) -> pd.DataFrame:
    """Points at pixel centres, in random order, as `draw_sample` returns them.

    Each pixel draws a waiting time, and the first of each class are taken. A larger pixel waits less.
    """
    counts, random = allocate(total, survey), np.random.default_rng(seed)
    first = [np.empty((0, 3)) for _ in counts]  # Waiting time, row and column.
    for window in classified.windows():
        classes = classified.classes(window)
        waits = random.exponential(size=classes.shape)
        if survey.square_metres is not None:
            waits /= window_areas(classified.place, window)
        for index in np.flatnonzero(np.bincount(classes[classes >= 0])):
            limit = first[index][-1, 0] if len(first[index]) == counts[index] else np.inf
            rows, columns = np.nonzero((classes == index) & (waits < limit))
            new = np.column_stack([waits[rows, columns], rows + window.row_off, columns + window.col_off])
            both = np.vstack([first[index], new])
            first[index] = both[both[:, 0].argsort()[: counts[index]]]

    order = random.permutation(counts.sum())
    _, rows, columns = np.vstack(first)[order].T
    xs, ys = classified.place.to_world(columns + 0.5, rows + 0.5)
    strata = np.repeat(np.arange(len(counts)), counts)[order]
    points = {
        "id": np.arange(len(xs)) + 1,
        "x": xs,
        "y": ys,
        STRATUM: np.take(classified.class_names, strata),
        "label": "",
        STRATUM_AREA: survey.sizes[strata],
    }
    return pd.DataFrame(points)


def sample_name(place: Georeferencing) -> str:
    """GeoJSON is in longitude and latitude, so a map that has none gets a table."""
    return "sample.csv" if place.ground_resolution() is None else "sample.geojson"


def write_sample(path: Path, points: pd.DataFrame, place: Georeferencing) -> None:
    """Writes the points to a file that is named by `sample_name`."""
    if path.suffix == ".csv":
        write_csv(points, path)
        return
    write_features(path, shapely.points(points[["x", "y"]]), points.drop(columns=["x", "y"]), place.crs)
