"""Draws a stratified random sample of a map's pixels, and tells whether given points are such a sample."""

import itertools
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from numpy.random import Generator
from scipy.spatial import KDTree

from keras_rs.errors import KerasRSError, note
from keras_rs.maps.areas import window_areas
from keras_rs.maps.assessment.comparison import Tally, tally
from keras_rs.maps.labels.raster_labels import RasterLabels
from keras_rs.maps.labels.shape_labels import OUR_FIELDS, ShapeLabels, feature_list, label_text
from keras_rs.maps.labels.vector import read_layer, write_layer
from keras_rs.raster.georeferencing import Georeferencing
from keras_rs.tables import column_key, write_csv

# The fields in which a point keeps its stratum. A Shapefile would cut longer names.
STRATUM = "map_class"
STRATUM_AREA = "map_area"
# Olofsson et al. advise 50 to 100 points for a rare class, and the rest in proportion to area.
_RARE_CLASS_POINTS = 50
# The share of a map that a reference must stand for, to stand for all of it.
WHOLE = 0.99
# Points are not random if they lie so many standard deviations from what so many random samples give.
_DEVIATIONS = 4
_LEAST_TESTED = 100
_TRIALS = 60
_PROBES = 1000
_DEPTHS = (1, 2, 4, 8, 16)


class SampleDesign(NamedTuple):
    """How points came about.

    Attributes:
        basis: What is known of that, in words.
        is_random: Whether they are a probability sample of the map.
        strata: If they were drawn in the classes of another map, each point's `stratum` and its `weight`.
    """

    basis: str
    is_random: bool
    strata: pd.DataFrame | None = None


def draw_points(classified: RasterLabels, total: int, seed: int) -> pd.DataFrame:
    """Points at pixel centres, in random order, as `draw_sample` returns them."""
    measured = tally(classified, classified, shapely.Polygon(), "Measuring the map's areas")
    pixels = measured.pixels.sum(axis=(0, 2))
    sizes = measured.mapped
    least = int(np.minimum(pixels, 2).sum())
    if not (least <= total <= pixels.sum() and total == int(total)):
        raise KerasRSError(
            f"A sample has from {least} points (two points a class) "
            f"to {pixels.sum():,} (every pixel); got {total}."
        )
    counts = np.minimum(pixels, min(_RARE_CLASS_POINTS, int(total) // len(pixels)))
    for _ in range(int(total) - counts.sum()):  # Each goes to the class with the most area to a point.
        counts[np.where(counts < pixels, sizes / (counts + 0.5), -1).argmax()] += 1
    random = np.random.default_rng(seed)
    drawn = np.vstack(_draw_pixels(classified, counts, random))
    order = random.permutation(len(drawn))
    rows, columns = drawn[order].T
    xs, ys = classified.place.to_world(columns + 0.5, rows + 0.5)
    strata = np.repeat(np.arange(len(counts)), counts)[order]
    points = {
        "id": np.arange(len(xs)) + 1,
        "x": xs,
        "y": ys,
        STRATUM: np.take(classified.class_names, strata),
        "label": "",
        STRATUM_AREA: sizes[strata],
    }
    return pd.DataFrame(points)


def _draw_pixels(classified: RasterLabels, counts: np.ndarray, random: Generator) -> list[np.ndarray]:
    """The rows and columns of up to so many pixels of each class.

    Each pixel draws a waiting time, and the first of each class are taken. A larger pixel waits less.
    """
    first = [np.empty((0, 3)) for _ in counts]  # Waiting time, row and column.
    limits = np.append(np.where(counts > 0, np.inf, 0), 0)  # The last is for no class.
    for window in classified.windows():
        classes = classified.classes(window)
        areas = np.nan_to_num(window_areas(classified.place, window), nan=1)
        waits = random.exponential(size=classes.shape) / areas
        rows, columns = np.nonzero(waits < limits[classes])
        new = np.column_stack([waits[rows, columns], rows + window.row_off, columns + window.col_off])
        for index in np.unique(classes[rows, columns]):
            both = np.vstack([first[index], new[classes[rows, columns] == index]])
            first[index] = both[both[:, 0].argsort()[: counts[index]]]
            limits[index] = first[index][-1, 0] if len(first[index]) == counts[index] else np.inf
    return [drawn[:, 1:].astype(int) for drawn in first]


def sample_name(grid: Georeferencing) -> str:
    """GeoJSON is in longitude and latitude, so a map that has none gets a table."""
    return "sample.csv" if grid.ground_resolution() is None else "sample.geojson"


def write_sample(path: Path, points: pd.DataFrame, grid: Georeferencing) -> None:
    """Writes the points to a file that is named by `sample_name`."""
    if path.suffix == ".csv":
        write_csv(points, path)
    else:
        positions = shapely.points(points[["x", "y"]])
        write_layer(path, positions, points.drop(columns=["x", "y"]), grid.crs, path.stem)


def keep_labelled(path: Path) -> None:
    """Renames a file of our points that is about to be replaced, if someone has worked on it."""
    if not path.is_file():
        return
    with suppress(KerasRSError):
        table = read_layer(path).table
        entries = table[[field for field in table if column_key(field) not in OUR_FIELDS]].to_numpy()
        if not any(map(label_text, entries.flat)):
            return
    names = (path.with_stem(f"{path.stem}_kept_{number}") for number in itertools.count(1))
    kept = path.rename(next(name for name in names if not name.exists()))
    note(f"{path.name} holds someone's labels, and is kept as {kept.name}.")


def sample_design(
    classified: RasterLabels, shapes: ShapeLabels, met: Tally, claim: bool | None
) -> SampleDesign:
    """Finds how points came about: from the user's `claim`, from our fields, or from where they lie."""
    values = pd.DataFrame([shape.values for shape in (*shapes.shapes, *shapes.outside)], dtype=object)
    if claim is False:
        return SampleDesign("The points were chosen, and not drawn at random.", False)
    if column_key(STRATUM) in values:
        return _drawn_design(shapes, values, met)
    if claim is None:
        if objection := _objection(classified, values, met.spots):
            note("If the points are a random sample of the whole map, pass `probability_sample=True`.")
            return SampleDesign(objection, False)
        note("The points lie as random ones would. If someone chose them, pass `probability_sample=False`.")
    return SampleDesign(
        "The estimates hold if the points were drawn at random, as they are taken to be.", True
    )


def _drawn_design(shapes: ShapeLabels, values: pd.DataFrame, met: Tally) -> SampleDesign:
    spots = met.spots
    mapped = met.mapped
    strata = values[column_key(STRATUM)].map(label_text)
    pairs = set(zip(strata[spots.index], spots["said"], strict=True))
    is_same_partition = len(pairs) == strata[spots.index].nunique() == spots["said"].nunique()
    on_this_map = SampleDesign("The points were drawn at random within each class of the map.", True)
    if column_key(STRATUM_AREA) not in values:
        if is_same_partition:
            return on_this_map
        raise KerasRSError(
            f"The points' {STRATUM} differs from this map, so they were drawn on another. Add the field "
            f"{STRATUM_AREA}, with the area in m² that their class has on that map."
        )
    texts = values[column_key(STRATUM_AREA)].map(label_text)
    areas = pd.to_numeric(texts.str.replace(",", "."), errors="coerce")
    sizes = areas.groupby(strata).median()
    is_sound = (strata != "") & (areas > 0) & np.isclose(areas, sizes[strata], rtol=1e-3)
    if not is_sound.all():
        unsound = itertools.compress([*shapes.shapes, *shapes.outside], ~is_sound)
        raise KerasRSError(
            f"The {STRATUM} and {STRATUM_AREA} that the sample was drawn with are lost in "
            f"{feature_list(unsound)}. Restore those, with the area as a plain number, "
            "and remove points added by hand."
        )
    if is_same_partition and all(np.isclose(sizes[name], mapped[said], rtol=1e-4) for name, said in pairs):
        return on_this_map
    if (share := sizes.sum() / mapped.sum()) < WHOLE:
        return SampleDesign(f"The labelled points stand for {share:.0%} of the map.", False)
    weights = sizes[strata].to_numpy() / strata.groupby(strata).transform("size")
    basis = "The points were drawn at random within the classes of another map, and are weighted by those."
    return SampleDesign(basis, True, pd.DataFrame({"stratum": strata, "weight": weights}).loc[spots.index])


def _objection(classified: RasterLabels, values: pd.DataFrame, spots: pd.DataFrame) -> str | None:
    """Compares points with as many random ones in each class. Chosen ones bunch, or avoid the edges."""
    if "reason" in values and "confidence" in values:
        return "The points were suggested for training, where the model was least sure."
    if len(spots) < _LEAST_TESTED:
        return "The points are too few to show whether they were drawn at random."
    random = np.random.default_rng(0)
    counts = np.bincount(spots["said"], minlength=len(classified.class_names))
    pools = _draw_pixels(classified, (_PROBES + 10 * counts) * (counts > 0), random)
    pixels = np.vstack([*pools, spots[["row", "column"]]])
    steps = np.array([(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0)]) * np.reshape(_DEPTHS, (-1, 1, 1))
    around = (pixels[:, None, None] + steps).clip(0, np.subtract(classified.size, 1))
    classes = classified.classes_at(around.reshape(-1, 2)).reshape(around.shape[:3])
    depths = (classes == classes[..., :1]).all(axis=2).sum(axis=1)
    ends = np.cumsum([len(pool) for pool in pools])
    is_probe = random.random(ends[-1]) < min(_PROBES / ends[-1], 0.2)
    is_probe[0] = True
    probes = pixels[: ends[-1]][is_probe] + 0.5

    def measures(rows: np.ndarray) -> tuple[float, float]:
        return KDTree(pixels[rows]).query(probes)[0].mean(), depths[rows].mean()

    starts = np.repeat(ends - [len(pool) for pool in pools], counts)
    trials = np.array([measures(random.integers(starts, np.repeat(ends, counts))) for _ in range(_TRIALS)])
    limits = trials.mean(axis=0) + _DEVIATIONS * trials.std(axis=0)
    is_bunched, is_deep = measures(np.arange(ends[-1], len(pixels))) > limits + 1e-9
    if is_bunched:
        return "The points lie closer together than random ones would."
    return "The points lie further from the classes' edges than random ones would." if is_deep else None
