"""Counts how often each class of a map meets each class of a reference, and pairs their names."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from rasterio.windows import Window

from keras_rs.errors import KerasRSError, first_few, warn
from keras_rs.maps.assessment.estimator import Kind, Strata
from keras_rs.maps.assessment.sampling import STRATUM, STRATUM_AREA, Survey
from keras_rs.maps.labels.raster_labels import RasterLabels, finer_grid, open_raster_labels
from keras_rs.maps.labels.shape_labels import ShapeLabels, label_text
from keras_rs.progress import progress
from keras_rs.scenes.class_names import natural_order, spelling_key
from keras_rs.tables import column_key

_LEAST_SAMPLED_SHARE = 0.99


@dataclass(frozen=True)
class Tally:
    """Counts by the map's class and the reference's.

    Attributes:
        spots: A row per point, with both classes, its row and column, and its index among the shapes.
    """

    kind: Kind
    counts: np.ndarray
    map_names: list[str]
    reference_names: list[str]
    reference_legend: dict[int, str] = field(default_factory=dict)
    spots: np.ndarray = field(default_factory=lambda: np.empty((0, 5), int))


@dataclass(frozen=True)
class Matching:
    """The classes of both, and the index among them of each of the map's and the reference's."""

    class_names: list[str]
    of_map: list[int]
    of_reference: list[int]


def tally_shapes(classified: RasterLabels, shapes: ShapeLabels) -> Tally:
    """Each point counts once, even if it shares a pixel. A polygon counts once for each of its pixels."""
    counts = np.zeros((len(classified.class_names), len(shapes.class_names)), np.int64)
    if len(shapes.spots) < len(shapes.shapes):
        _count_pixels(
            counts, classified, lambda window: shapes.classes(window, spots=False), shapes.windows()
        )
    spots = _read_spots(classified, shapes)
    np.add.at(counts, (spots[:, 0], spots[:, 1]), 1)
    kind: Kind = "points" if all(shape.is_point for shape in shapes.shapes) else "polygons"
    return Tally(kind, counts, classified.class_names, shapes.class_names, spots=spots)


def tally_raster(own: RasterLabels, reference: Path, nodata: float | None) -> Tally:
    """Compares at the finer of the two resolutions, so that a coarse map answers for the detail it misses."""
    with open_raster_labels(reference) as truth:
        grid = finer_grid(own.place, truth.place)
    with (
        open_raster_labels(reference, grid, nodata) as truth,
        open_raster_labels(own.path, grid, nodata) as warped,
    ):
        classified = own if grid is own.place else warped
        counts = np.zeros((len(classified.class_names), len(truth.class_names)), np.int64)
        _count_pixels(counts, classified, truth.classes, classified.windows())
        return Tally("raster", counts, classified.class_names, truth.class_names, truth.names)


def _count_pixels(
    counts: np.ndarray,
    classified: RasterLabels,
    read: Callable[[Window], np.ndarray],
    windows: Sequence[Window],
) -> None:
    with progress("Comparing", len(windows)) as advance:
        for window in windows:
            mapped, found = classified.classes(window), read(window)
            pairs = (mapped * counts.shape[1] + found)[(mapped >= 0) & (found >= 0)]
            counts += np.bincount(pairs, minlength=counts.size).reshape(counts.shape)
            advance()


def _read_spots(classified: RasterLabels, shapes: ShapeLabels) -> np.ndarray:
    indexes = np.array(list(shapes.spots), int)
    pixels = np.array(list(shapes.spots.values()), int).reshape(-1, 2)
    mapped = classified.classes_at(pixels)
    if features := dict.fromkeys(shapes.shapes[index].feature for index in indexes[mapped < 0]):
        warn(f"Left out, because the map has no class there: the features {first_few(features)}.")
    return np.column_stack([mapped, shapes.shape_classes[indexes], pixels, indexes])[mapped >= 0]


def drawn_strata(shapes: ShapeLabels, tally: Tally, survey: Survey, matching: Matching) -> Strata | None:
    """The strata that `draw_sample` noted in its points, unless those are this map's own classes."""
    given = [*shapes.shapes, *shapes.outside]
    fields = {column_key(name): name for name in (STRATUM, STRATUM_AREA)}
    rows = [{fields.get(column_key(key)): value for key, value in shape.values.items()} for shape in given]
    drawn = pd.DataFrame(rows, dtype=object)
    if tally.kind != "points" or STRATUM not in drawn:
        return None
    said, found, _, _, used = tally.spots.T
    names = drawn[STRATUM].map(label_text)
    pairs = set(zip(names[used], said, strict=True))
    is_same_partition = len(pairs) == names[used].nunique() == len(set(said))
    if STRATUM_AREA not in drawn:
        if not is_same_partition:
            warn(
                f"The points' {STRATUM} differs from this map. If drawn on another, the figures are "
                f"biased: add the field {STRATUM_AREA}, with the area in m² that their class has on that map."
            )
        return None
    areas = pd.to_numeric(drawn[STRATUM_AREA].map(label_text).str.replace(",", "."), errors="coerce")
    sizes = areas.groupby(names).median()
    is_sound = (names != "") & (areas > 0) & np.isclose(areas, sizes[names], rtol=1e-3)
    if not is_sound.all():
        features = np.array([shape.feature for shape in given])[~is_sound]
        raise KerasRSError(
            f"The features {first_few(features)} lack the {STRATUM} and {STRATUM_AREA} that the sample was "
            "drawn with. Restore those, with the area as a plain number, and remove points added by hand."
        )
    if is_same_partition and all(
        np.isclose(sizes[name], survey.sizes[own], rtol=1e-4) for name, own in pairs
    ):
        return None

    # A stratum counts by the share of its points that lie on this map.
    kept, strata = np.unique(names[used], return_inverse=True)
    sizes = sizes[kept] * np.bincount(strata) / names.value_counts()[kept]
    if (share := areas.groupby(names).median().sum() / survey.sizes.sum()) < _LEAST_SAMPLED_SHARE:
        warn(
            f"The labelled points stand for {share:.0%} of this map's area, and the figures assume that the "
            "rest is alike. Label some in every class of the sample, or draw one on this map."
        )
    points = np.column_stack([strata, np.take(matching.of_map, said), np.take(matching.of_reference, found)])
    return Strata(kept.tolist(), sizes.to_numpy(), points)


def match_classes(
    map_names: Sequence[str],
    map_legend: Mapping[int, str],
    reference_names: Sequence[str],
    reference_legend: Mapping[int, str],
) -> Matching:
    """Matches by name if both have words for names, else by code. A legend gives each pixel value's name."""
    if _has_words(map_legend.values()) and _has_words(reference_names):
        known = {spelling_key(name): name for name in map_legend.values()}
        pairs = {name: known.get(spelling_key(name)) for name in reference_names}
    else:
        pairs = _pairs_by_code(map_legend, reference_names, reference_legend)
    if not any(pairs.values()):
        raise KerasRSError(
            f"The map has the classes {first_few(map_names, 12)}, but the reference has "
            f"{first_few(reference_names, 12)}. Name a field with the map's names or codes with --field."
        )
    if unknown := [name for name, match in pairs.items() if match is None]:
        warn(
            f"The map has no class {first_few(map(repr, unknown))}, so it is wrong wherever the reference "
            f"says so. Its classes are {first_few(map_names, 12)}."
        )

    # A plain code takes the name that the reference has for it.
    renamed = {
        match: name
        for name, match in pairs.items()
        if match and _has_words([name]) and not _has_words([match])
    }
    mapped = [renamed.get(name, name) for name in map_names]
    found = [renamed.get(match, match) if match else name for name, match in pairs.items()]
    in_order = [renamed.get(name, name) for _, name in sorted(map_legend.items())] + natural_order(found)
    names = [name for name in dict.fromkeys(in_order) if name in {*mapped, *found}]
    return Matching(names, [names.index(name) for name in mapped], [names.index(name) for name in found])


def _pairs_by_code(
    map_legend: Mapping[int, str], reference_names: Sequence[str], reference_legend: Mapping[int, str]
) -> dict[str, str | None]:
    # A class that is called 10 has the code 10, whichever pixel value stands for it.
    by_code = {value: name for value, name in map_legend.items() if _code(name) is None}
    by_code |= {code: name for name in map_legend.values() if (code := _code(name)) is not None}
    values = {name: value for value, name in reference_legend.items()}
    codes = {name: values.get(name) if _code(name) is None else _code(name) for name in reference_names}
    pairs = {name: None if code is None else by_code.get(code) for name, code in codes.items()}
    if guesses := [
        f"{name} is {match}" for name, match in pairs.items() if match and _has_words([name, match])
    ]:
        warn(
            f"Only one side names its classes, so they are matched by pixel value: {first_few(guesses, 12)}."
        )
    return pairs


def _code(name: str) -> int | None:
    text = spelling_key(name)
    return int(text) if re.fullmatch(r"[-+]?[0-9]+", text) else None


def _has_words(names: Iterable[str]) -> bool:
    return any(_code(name) is None for name in names)
