"""Draws a stratified random sample of a map's pixels, and finds the strata of one that was labelled."""

import itertools
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from keras_rs.errors import KerasRSError, note
from keras_rs.maps.areas import window_areas
from keras_rs.maps.assessment.comparison import Tally, tally
from keras_rs.maps.assessment.estimator import Strata
from keras_rs.maps.labels.raster_labels import RasterLabels
from keras_rs.maps.labels.shape_labels import ShapeLabels, feature_list, label_text
from keras_rs.maps.labels.vector import read_layer, write_layer
from keras_rs.raster.georeferencing import Georeferencing
from keras_rs.tables import column_key, write_csv

# The share of a map that a reference must stand for, to stand for all of it.
WHOLE = 0.99
# Olofsson et al. advise 50 to 100 points for a rare class, and the rest in proportion to area.
_RARE_CLASS_POINTS = 50
# The `column_key` of the fields that we fill in, on points that are to be labelled.
_OUR_FIELDS = ("id", "mapclass", "maparea", "reason", "confidence", "novelty")
# Points are not random if they lie so many standard deviations from what so many random samples give.
_DEVIATIONS = 4
_TRIALS = 60
_FEWEST_TESTED = 100
_PROBES = 1000
_DEPTHS = (1, 2, 4, 8, 16)


def draw_points(classified: RasterLabels, total: int, seed: int) -> pd.DataFrame:
    """Points at pixel centres, in random order, as `draw_sample` returns them."""
    measured = tally(classified, classified, shapely.Polygon(), "Measuring the map's areas")
    pixels = np.diag(measured.counts[0])
    sizes = measured.mapped[0]
    least = np.minimum(pixels, 2).sum()
    if not (least <= total <= pixels.sum() and total == int(total)):
        raise KerasRSError(f"A sample has {least} (two points a class) to {pixels.sum():,}; got {total}.")
    counts = np.minimum(pixels, min(_RARE_CLASS_POINTS, int(total) // len(pixels)))
    for _ in range(int(total) - counts.sum()):  # Each goes to the class with the most area to a point.
        counts[np.where(counts < pixels, sizes / (counts + 0.5), -1).argmax()] += 1

    random = np.random.default_rng(seed)
    pixels = _draw_pixels(classified, counts, random)
    order = random.permutation(counts.sum())
    rows, columns = pixels[order].T
    xs, ys = classified.place.to_world(columns + 0.5, rows + 0.5)
    strata = np.repeat(np.arange(len(counts)), counts)[order]
    points = pd.DataFrame({"id": np.arange(len(xs)) + 1, "x": xs, "y": ys})
    # A Shapefile would cut longer names.
    return points.assign(map_class=np.take(classified.class_names, strata), label="", map_area=sizes[strata])


def _draw_pixels(classified: RasterLabels, counts: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The row and column of so many pixels of each class, class after class."""
    # Each pixel draws a waiting time, and the first of each class are taken. A larger pixel waits less.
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
    return np.vstack(first)[:, 1:].astype(int)


def lie_at_random(classified: RasterLabels, spots: pd.DataFrame) -> bool:
    """Compares points with as many random ones in each class. Chosen ones bunch, or avoid classes' edges."""
    if len(spots) < _FEWEST_TESTED or "reason" in spots:  # Points with a reason were suggested for training.
        return False
    random = np.random.default_rng(0)
    counts = np.bincount(spots["said"], minlength=len(classified.class_names))
    pool = _draw_pixels(classified, (_PROBES + 10 * counts) * (counts > 0), random)
    pixels = np.vstack([pool, spots[["row", "column"]]])
    steps = np.array([(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0)]) * np.reshape(_DEPTHS, (-1, 1, 1))
    around = (pixels[:, None, None] + steps).clip(0, np.subtract(classified.size, 1))
    classes = classified.classes_at(around.reshape(-1, 2)).reshape(around.shape[:3])
    depths = (classes == classes[..., :1]).all(axis=2).sum(axis=1)
    probes = random.permutation(pool)[:_PROBES] + 0.5

    def gap_and_depth(rows: np.ndarray) -> tuple[float, float]:
        return KDTree(pixels[rows]).query(probes)[0].mean(), depths[rows].mean()

    pools = [np.flatnonzero(classes[: len(pool), 0, 0] == index) for index in range(len(counts))]
    samples = [np.concatenate([*map(random.choice, pools, counts)]) for _ in range(_TRIALS)]
    trials = np.array([*map(gap_and_depth, samples)])
    limits = trials.mean(axis=0) + _DEVIATIONS * trials.std(axis=0)
    is_random = bool((gap_and_depth(np.arange(len(pool), len(pixels))) <= limits + 1e-9).all())
    if is_random:
        note("The points lie as random ones do. If someone chose them, pass `probability_sample=False`.")
    return is_random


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
        entries = table[[field for field in table if column_key(field) not in _OUR_FIELDS]].to_numpy()
        if not any(map(label_text, entries.flat)):
            return
    names = (path.with_stem(f"{path.stem}_kept_{number}") for number in itertools.count(1))
    kept = path.rename(next(name for name in names if not name.exists()))
    note(f"{path.name} holds someone's labels, and is kept as {kept.name}.")


def find_strata(shapes: ShapeLabels, met: Tally, is_random: bool) -> Strata | None:
    """The strata of points that carry theirs, or that are known to be random. Others are no sample."""
    fields = pd.concat([shapes.shapes, shapes.outside], ignore_index=True)
    said = met.spots["said"].to_numpy()
    mapped = met.mapped.sum(axis=0)
    classes = np.eye(len(mapped), dtype=bool)
    if "mapclass" not in fields:
        # Some of the points may have trained the map, so those on seen ground stand for that ground alone.
        strata = said + len(mapped) * met.spots["is_seen"].to_numpy()
        seen = met.mapped[1] * np.isin(np.arange(len(mapped)) + len(mapped), strata)
        return Strata(strata, np.append(mapped - seen, seen), np.tile(classes, (2, 1))) if is_random else None

    names = fields["mapclass"].fillna("")
    strata, labels = names.factorize(sort=True)
    on_map = strata[met.spots.index]
    is_this_map = len(set(zip(on_map, said, strict=True))) == len(set(on_map)) == len(set(said))
    if is_this_map and "maparea" not in fields:
        return Strata(said, mapped, classes)
    texts = fields.reindex(columns=["maparea"])["maparea"].astype(str)
    areas = pd.to_numeric(texts.str.replace(",", "."), errors="coerce")
    sizes = areas.groupby(strata).median().to_numpy()
    is_sound = (names != "") & (areas > 0) & np.isclose(areas, sizes[strata], rtol=1e-3)
    if not is_sound.all():
        raise KerasRSError(
            "Each point of a sample needs the map_class that it was drawn in, and that class's map_area in "
            f"m². They are lost in {feature_list(fields[~is_sound])}. Restore them, or remove the points."
        )
    if is_this_map and np.allclose(sizes[on_map], mapped[said], rtol=1e-4):
        return Strata(said, mapped, classes)
    if sizes.sum() < WHOLE * mapped.sum():
        note(f"The labelled points stand for only {sizes.sum() / mapped.sum():.0%} of the map.")
        return None
    counts = np.bincount(on_map, minlength=len(sizes))
    may_hold = np.ones((len(sizes), len(mapped)), bool)
    return Strata(on_map, sizes * counts / np.bincount(strata), may_hold, list(labels))
