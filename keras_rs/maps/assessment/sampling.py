"""Draws a stratified random sample of a map's pixels, and tells whether given points are such a sample."""

import itertools
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from keras_rs.errors import KerasRSError, first_few, note
from keras_rs.maps.areas import window_areas
from keras_rs.maps.labels.raster_labels import RasterLabels
from keras_rs.maps.labels.shape_labels import ShapeLabels, feature_list, label_text
from keras_rs.maps.labels.vector import read_layer, write_layer
from keras_rs.progress import progress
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
    pixels, sizes = _measure(classified)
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


def _measure(classified: RasterLabels) -> tuple[np.ndarray, np.ndarray]:
    """Each class's pixels, and its square metres if those are known, or else its pixels again."""
    count = len(classified.class_names)
    pixels = np.zeros(count, np.int64)
    areas = np.zeros(count)
    windows = classified.windows()
    with progress("Measuring the map's areas", len(windows)) as advance:
        for window in windows:
            classes = classified.classes(window)
            has_class = classes >= 0
            pixels += np.bincount(classes[has_class], minlength=count)
            areas += np.bincount(classes[has_class], window_areas(classified.place, window)[has_class], count)
            advance()
    return pixels, areas if np.isfinite(areas).all() else pixels


def _draw_pixels(
    classified: RasterLabels, counts: np.ndarray, random: np.random.Generator
) -> list[np.ndarray]:
    """The rows and columns of up to so many pixels of each class.

    Each pixel draws a waiting time, and the first of each class are taken. A larger pixel waits less.
    """
    first = [np.empty((0, 3)) for _ in counts]  # Waiting time, row and column.
    for window in classified.windows():
        classes = classified.classes(window)
        waits = random.exponential(size=classes.shape) / np.nan_to_num(
            window_areas(classified.place, window), nan=1
        )
        for index in np.flatnonzero(np.bincount(classes[classes >= 0], minlength=len(counts)) * counts):
            limit = first[index][-1, 0] if len(first[index]) == counts[index] else np.inf
            rows, columns = np.nonzero((classes == index) & (waits < limit))
            new = np.column_stack([waits[rows, columns], rows + window.row_off, columns + window.col_off])
            both = np.vstack([first[index], new])
            first[index] = both[both[:, 0].argsort()[: counts[index]]]
    return [drawn[:, 1:].astype(int) for drawn in first]


def sample_name(grid: Georeferencing) -> str:
    """GeoJSON is in longitude and latitude, so a map that has none gets a table."""
    return "sample.csv" if grid.ground_resolution() is None else "sample.geojson"


def write_sample(path: Path, points: pd.DataFrame, grid: Georeferencing) -> None:
    """Writes the points to a file that is named by `sample_name`."""
    if path.suffix == ".csv":
        write_csv(points, path)
    else:
        write_layer(
            path, shapely.points(points[["x", "y"]]), points.drop(columns=["x", "y"]), grid.crs, path.stem
        )


def keep_labelled(path: Path) -> None:
    """Renames a file of our points that is about to be replaced, if someone has worked on it."""
    if not path.is_file():
        return
    ours = {"id", STRATUM, STRATUM_AREA, "reason", "confidence", "novelty"}
    try:
        is_untouched = not any(
            map(label_text, read_layer(path).table.drop(columns=ours, errors="ignore").to_numpy().flat)
        )
    except KerasRSError:
        is_untouched = False
    if not is_untouched:
        names = (path.with_stem(f"{path.stem}_kept_{number}") for number in itertools.count(1))
        kept = path.rename(next(name for name in names if not name.exists()))
        note(f"{path.name} holds someone's labels, and is kept as {kept.name}.")


def sample_design(
    classified: RasterLabels,
    shapes: ShapeLabels,
    spots: pd.DataFrame,
    mapped: np.ndarray,
    is_random: bool | None,
) -> SampleDesign:
    """Finds how points came about, from the fields that we wrote in them or from where they lie.

    Args:
        classified, shapes: The map, and the points on its grid.
        spots: Those on a class of the map, as in a `Tally`.
        mapped: The area of each class of the map.
        is_random: What the user says of them, if anything.
    """
    values = pd.DataFrame([shape.values for shape in (*shapes.shapes, *shapes.outside)], dtype=object)
    if is_random is False:
        return SampleDesign("The points were chosen, and not drawn at random.", False)
    if column_key(STRATUM) in values:
        return _drawn_design(shapes, values, spots, mapped)
    if not is_random and (objection := _objection(classified, values, spots)):
        note(
            "If the points were drawn at random over the whole map after all, pass `probability_sample=True`."
        )
        return SampleDesign(objection, False)
    basis = "The points are taken to be drawn at random, over the map or within each of its classes."
    if is_random is None:
        note("The points lie as random ones would. If someone chose them, pass `probability_sample=False`.")
    return SampleDesign(f"{basis} The estimates hold only if they were.", True)


def _drawn_design(
    shapes: ShapeLabels, values: pd.DataFrame, spots: pd.DataFrame, mapped: np.ndarray
) -> SampleDesign:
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
    areas = pd.to_numeric(
        values[column_key(STRATUM_AREA)].map(label_text).str.replace(",", "."), errors="coerce"
    )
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
        return SampleDesign(
            f"The labelled points ({first_few(sizes.index)}) stand for {share:.0%} of the map.", False
        )
    weights = sizes[strata].to_numpy() / strata.groupby(strata).transform("size")
    basis = "The points were drawn at random within the classes of another map, and are weighted by those."
    return SampleDesign(basis, True, pd.DataFrame({"stratum": strata, "weight": weights}).loc[spots.index])


def _objection(classified: RasterLabels, values: pd.DataFrame, spots: pd.DataFrame) -> str | None:
    """Compares points with as many random ones in each class. Chosen ones bunch, or avoid the edges."""
    if "reason" in values and "confidence" in values:
        return "The points were suggested for training, where the model was least sure."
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


# Until the old report is gone.
OVERVIEW_SIDE = 2000


class Survey(NamedTuple):
    """A reduced map."""

    overview: np.ndarray
    step: int


def survey_map(classified: RasterLabels) -> Survey:
    """Reduces a map."""
    from rasterio.windows import Window

    return Survey(classified.classes(Window(0, 0, *classified.size[::-1])), 1)
