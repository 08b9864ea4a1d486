"""Draws a stratified random sample of a map's pixels, for someone to label."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from rasterio import warp

from keras_rs.data.raster.georeferencing import WGS84, Georeferencing
from keras_rs.data.tables import write_csv
from keras_rs.errors import KerasRSError
from keras_rs.evaluation.assessment.survey import Survey, window_areas
from keras_rs.labels.raster_labels import RasterLabels

# Olofsson et al. advise 50 to 100 points for a rare class, and the rest in proportion to area.
_RARE_CLASS_POINTS = 50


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
    """Points at pixel centres, in random order, with `id`, `x`, `y`, `map_class` and an empty `label`.

    Each pixel draws a waiting time, and the first of each class are taken. A larger pixel waits less.
    """
    counts, random = allocate(total, survey), np.random.default_rng(seed)
    first = [np.empty((0, 3)) for _ in counts]  # Waiting time, row and column.
    for window in classified.windows():
        classes = classified.classes(window)
        waits = random.exponential(size=classes.shape)
        if survey.square_metres is not None:
            waits /= window_areas(classified, window)
        for index in np.flatnonzero(np.bincount(classes[classes >= 0])):
            limit = first[index][-1, 0] if len(first[index]) == counts[index] else np.inf
            rows, columns = np.nonzero((classes == index) & (waits < limit))
            new = np.column_stack([waits[rows, columns], rows + window.row_off, columns + window.col_off])
            both = np.vstack([first[index], new])
            first[index] = both[both[:, 0].argsort()[: counts[index]]]

    order = random.permutation(counts.sum())
    _, rows, columns = np.vstack(first)[order].T
    xs, ys = classified.place.to_world(columns + 0.5, rows + 0.5)
    names = np.repeat(classified.class_names, counts)[order]
    return pd.DataFrame({"id": np.arange(len(xs)) + 1, "x": xs, "y": ys, "map_class": names, "label": ""})


def sample_name(place: Georeferencing) -> str:
    """GeoJSON is in longitude and latitude, so a map that has none gets a table."""
    return "sample.csv" if place.ground_resolution() is None else "sample.geojson"


def write_sample(path: Path, points: pd.DataFrame, place: Georeferencing) -> None:
    """Writes the points to a file that is named by `sample_name`."""
    if path.suffix == ".csv":
        write_csv(points, path)
        return
    positions = zip(*warp.transform(place.crs, WGS84, points["x"], points["y"]), strict=True)
    features = (
        {"type": "Feature", "properties": values, "geometry": {"type": "Point", "coordinates": position}}
        for values, position in zip(
            points.drop(columns=["x", "y"]).to_dict("records"), positions, strict=True
        )
    )
    lines = ",\n".join(json.dumps(feature, ensure_ascii=False) for feature in features)
    path.write_text(f'{{"type": "FeatureCollection", "features": [\n{lines}\n]}}\n', encoding="utf-8")
