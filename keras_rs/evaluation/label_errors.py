"""Finds the scenes that look more like those of another label than like those of their own."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from sklearn.decomposition import PCA
from sklearn.preprocessing import normalize

_NEIGHBOURS, _DIMENSIONS = 5, 64
# Bounds on the work: the scenes that fit the projection or stand for a label, and those compared at once.
_SAMPLE, _CHUNK = 1000, 2048


class Suspect(NamedTuple):
    """A scene, and the class that it seems to be or, if it is multi-label, the label that seems wrong."""

    scene: int
    class_index: int
    margin: float


def find_suspects(features: np.ndarray, targets: np.ndarray, multi_label: bool = False) -> list[Suspect]:
    """The scenes whose labels their nearest neighbours contradict, the most doubtful first.

    `features` has a row per scene, and `targets` is 0 or 1 for scenes x classes.
    """
    usable = np.flatnonzero(np.isfinite(features[:, 0]))
    if len(usable) < 3:
        return []
    points, has = _projected(features, usable), targets[usable] > 0
    inside = np.column_stack([_likeness(points, members) for members in has.T])
    if multi_label:
        outside = np.column_stack([_likeness(points, ~members) for members in has.T])
        margins = np.where(has, outside - inside, inside - outside)
    else:
        margins = inside - inside[has][:, None]
    margins = np.nan_to_num(margins, nan=0.0)  # A label's only scene has nothing to be compared with.
    suspects = [
        Suspect(int(scene), int(row.argmax()), float(row.max()))
        for scene, row in zip(usable, margins, strict=True)
    ]
    return sorted(
        (suspect for suspect in suspects if suspect.margin > 0), key=lambda suspect: -suspect.margin
    )


def _sample(indexes: np.ndarray) -> np.ndarray:
    return indexes[:: 1 + len(indexes) // _SAMPLE]


def _chunks(indexes: np.ndarray) -> Iterator[np.ndarray]:
    return (indexes[start : start + _CHUNK] for start in range(0, len(indexes), _CHUNK))


def _projected(features: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The rows' standardised features, in their main directions and at unit length."""
    sample = features[_sample(rows)].astype(np.float32)
    spread = sample.std(axis=0)
    spread += 0.1 * spread.mean() + 1e-12  # A feature that hardly varies must not become loud.
    with np.errstate(invalid="ignore"):  # Of features that are all alike.
        pca = PCA(min(_DIMENSIONS, *sample.shape), random_state=0).fit(sample / spread)
    return normalize(np.concatenate([pca.transform(features[part] / spread) for part in _chunks(rows)]))


def _likeness(points: np.ndarray, is_member: np.ndarray) -> np.ndarray:
    """Each point's mean cosine with the nearest few members, itself aside."""
    members = _sample(np.flatnonzero(is_member))
    count = min(_NEIGHBOURS, len(members) - 1)
    if count < 1:
        return np.full(len(points), np.nan)
    means = []
    for part in _chunks(np.arange(len(points))):
        cosines = np.where(part[:, None] == members, -np.inf, points[part] @ points[members].T)
        means.append(np.partition(cosines, -count, axis=1)[:, -count:].mean(axis=1))
    return np.concatenate(means)
