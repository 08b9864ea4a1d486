"""Counts how often each class of one raster meets each class of other labels, and pairs their names."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from scipy.optimize import linear_sum_assignment

from keras_rs.errors import KerasRSError, first_few, note
from keras_rs.maps.areas import window_areas
from keras_rs.maps.labels.opening import Labels
from keras_rs.maps.labels.raster_labels import RasterLabels
from keras_rs.maps.labels.shape_labels import ShapeLabels, burn, note_left_out
from keras_rs.progress import progress
from keras_rs.scenes.class_names import natural_order, spelling_key

# "names", "codes", or the first side's name for classes of the second, also as text: "1=water,2=forest".
Pairs = Mapping[str | int, str | int] | str | None
_LEAST_EVIDENCE = 5


class Tally(NamedTuple):
    """Where a map and a reference meet. The arrays' first axis is for unseen ground, and then seen ground.

    Attributes:
        counts, areas: By map class and reference class. Points are counted, even if they share a pixel, and
            have no area. Areas are in square metres, or in pixels if those are unknown.
        mapped: The area of each class of the map.
        spots: Those shapes that lie on the map, with the class that it `said`, and whether each `is_seen`.
    """

    counts: np.ndarray
    areas: np.ndarray
    mapped: np.ndarray
    spots: pd.DataFrame


class Pairing(NamedTuple):
    """The classes of two sides together, and the index among them of each class of either."""

    class_names: list[str]
    first: np.ndarray
    second: np.ndarray

    def paired(self, met: Tally) -> Tally:
        """The tally, with `class_names` on both sides."""
        first, second = (np.eye(len(self.class_names))[side] for side in (self.first, self.second))
        counts = (first.T @ met.counts @ second).astype(np.int64)
        spots = met.spots.assign(said=self.first[met.spots["said"]], truth=self.second[met.spots["truth"]])
        return Tally(counts, first.T @ met.areas @ second, met.mapped @ first, spots)


def tally(classified: RasterLabels, reference: Labels, seen: shapely.Geometry, title: str) -> Tally:
    """Compares a map with labels on its grid. `seen` is the ground that trained it, in pixels."""
    shape = 2, len(classified.class_names) + 1, len(reference.class_names) + 1  # The first is no class.
    counts = np.zeros(shape, np.int64)
    areas = np.zeros(shape)
    windows = classified.windows()
    with progress(title, len(windows)) as advance:
        for window in windows:
            said = classified.classes(window) + 1
            truth = reference.classes(window, spots=False) + 1
            cells = np.ravel((burn(seen, window) * np.int32(shape[1]) + said) * shape[2] + truth)
            counts += np.bincount(cells, minlength=counts.size).reshape(shape)
            pixel_areas = window_areas(classified.place, window).ravel()
            areas += np.bincount(cells, pixel_areas, areas.size).reshape(shape)
            advance()
    if not np.isfinite(areas[:, 1:]).all():
        areas = counts.astype(float)
    counts = counts[:, 1:, 1:]
    spots = pd.DataFrame(columns=["row", "column", "said", "truth", "is_seen"], dtype=int)
    if isinstance(reference, ShapeLabels):
        spots = reference.shapes[reference.shapes["is_spot"]].copy()
        spots["said"] = classified.classes_at(spots[["row", "column"]].to_numpy())
        spots["is_seen"] = shapely.intersects(seen, spots["geometry"].to_numpy())
        note_left_out(spots[spots["said"] < 0], "the map has no class there")
        spots = spots[spots["said"] >= 0]
        np.add.at(counts, tuple(spots[["is_seen", "said", "truth"]].to_numpy(int).T), 1)
    if not counts.any():
        raise KerasRSError(
            f"{classified.name} and {reference.name} share no ground. Check that both show the same place."
        )
    return Tally(counts, areas[:, 1:, 1:], areas[:, 1:].sum(axis=2), spots)


def pair_classes(first: RasterLabels, second: Labels, met: Tally, pairs: Pairs) -> Pairing:
    """Pairs classes by name, or as `pairs` says. It refuses if the tally suggests other pairs."""
    known = list(dict.fromkeys(name for _, name in sorted(first.legend.items())))
    spellings = {_key(name): name for name in reversed(known)} | {name: name for name in known}
    partners = {name: spellings.get(name, spellings.get(_key(name))) for name in second.class_names}
    partners |= _given_pairs(first, second, pairs)
    respelt = {name: partner for name, partner in partners.items() if partner and partner != name}
    if respelt:
        note(f"In {second.name}, read {first_few(f'{name!r} as {respelt[name]!r}' for name in respelt)}.")

    # A bare code takes the name that the other side has for it.
    shown = {code: name for name, code in respelt.items() if _is_code(code) and not _is_code(name)}
    firsts = [shown.get(name, name) for name in first.class_names]
    seconds = [shown.get(partner, partner) if partner else name for name, partner in partners.items()]
    in_order = [shown.get(name, name) for name in known] + natural_order(seconds)
    names = [name for name in dict.fromkeys(in_order) if name in {*firsts, *seconds}]
    pairing = Pairing(names, *(np.array([*map(names.index, side)], int) for side in (firsts, seconds)))

    strangers = [name for name, partner in partners.items() if partner is None]
    spare = [name for name in firsts if name not in seconds]
    is_unclear = pairs not in ("names", "codes") and _may_be_renamed(pairing, met, spare, strangers)
    if is_unclear or (pairs != "names" and not any(partners.values())):
        likeliest = first.class_names[met.counts.sum(0)[:, second.class_names.index(strangers[0])].argmax()]
        raise KerasRSError(
            f"{first.name} has the classes {first_few(known, 12)}, but {second.name} has "
            f"{first_few(second.class_names, 12)}. Say which are the same, as in "
            f"`pairs={strangers[0]}={likeliest},...`; "
            "or pass `pairs=codes` if equal pixel values are, or `pairs=names` if only equal names are."
        )
    if strangers:
        note(f"{first.name} has no class {first_few(map(repr, strangers))}, so the two differ there.")
    return pairing


def _may_be_renamed(pairing: Pairing, met: Tally, spare: list[str], strangers: list[str]) -> bool:
    """Whether classes that only one side has look like those that only the other has."""
    if not (spare and strangers):
        return False
    if len({_is_code(name) for name in (*spare, *strangers)}) > 1:
        return True
    square = pairing.paired(met).counts.sum(axis=0)
    gain = square[linear_sum_assignment(square, maximize=True)].sum() - np.trace(square)
    in_spare = square[np.isin(pairing.class_names, spare)].sum()
    in_strangers = square[:, np.isin(pairing.class_names, strangers)].sum()
    return bool(gain >= max(in_spare / 2, in_strangers / 2, _LEAST_EVIDENCE))


def _given_pairs(first: RasterLabels, second: Labels, pairs: Pairs) -> dict[str, str]:
    """The first side's name for classes of the second."""
    if pairs is None or pairs == "names":
        return {}
    if pairs == "codes":
        codes = {name: int(_key(name)) for name in second.class_names if _is_code(name)}
        codes |= second.codes if isinstance(second, RasterLabels) else {}
        return {name: first.legend[code] for name, code in codes.items() if code in first.legend}
    items = re.findall(r"\s*(.+?)=([^,=]+)(?:,|$)", pairs) if isinstance(pairs, str) else list(pairs.items())
    firsts = {_key(name): name for name in first.legend.values()}
    seconds = {_key(name): name for name in second.class_names}
    given = {}
    for item in items or [(pairs, "")]:
        left, right = (_key(str(name)) for name in item)
        if right not in firsts and right != left:
            raise KerasRSError(
                f"`pairs` takes codes, names, or CLASS=CLASS with a class of {second.name} and then one of "
                f"{first.name} ({first_few(firsts.values(), 12)}); got {item[0]}={item[1]}."
            )
        if left in seconds:
            given[seconds[left]] = firsts.get(right, seconds[left])
    return given


def _key(name: str) -> str:
    key = spelling_key(name)
    return str(int(key)) if _is_code(key) else key


def _is_code(name: str) -> bool:
    return re.fullmatch(r"[-+]?[0-9]+", spelling_key(name)) is not None
