"""Finds the scenes that look more like those of another label than like those of their own."""

import numpy as np

from keras_rs.training.active_learning import main_directions

_NEIGHBOURS = 5
# Bounds on the work: the scenes that stand for a label, and those that are compared at once.
_MOST_MEMBERS = 1000
_CHUNK = 2048


def find_suspects(
    features: np.ndarray, targets: np.ndarray, multi_label: bool = False
) -> list[tuple[int, int]]:
    """The scenes whose labels their nearest neighbours contradict, the most doubtful first.

    Each comes with the class that it seems to be or, if it is multi-label, the label that seems wrong.
    `features` has a row per scene, and `targets` is 0 or 1 for scenes x classes.
    """
    usable = np.flatnonzero(np.isfinite(features[:, 0]))
    if len(usable) < 3:
        return []
    points = main_directions(features, usable)
    has = targets[usable] > 0
    inside = np.column_stack([_likeness(points, members) for members in has.T])
    if multi_label:
        outside = np.column_stack([_likeness(points, ~members) for members in has.T])
        margins = np.where(has, outside - inside, inside - outside)
    else:
        margins = inside - inside[has][:, None]
    margins = np.nan_to_num(margins, nan=0.0)  # A label's only scene has nothing to be compared with.
    doubts = margins.max(axis=1)
    order = np.argsort(-doubts, kind="stable")
    return [(int(usable[row]), int(margins[row].argmax())) for row in order if doubts[row] > 0]


def _likeness(points: np.ndarray, is_member: np.ndarray) -> np.ndarray:
    """Each point's mean cosine with the nearest few members, itself aside."""
    members = np.flatnonzero(is_member)
    members = members[:: 1 + len(members) // _MOST_MEMBERS]
    count = min(_NEIGHBOURS, len(members) - 1)
    if count < 1:
        return np.full(len(points), np.nan)
    means = []
    for part in np.array_split(np.arange(len(points)), 1 + len(points) // _CHUNK):
        cosines = np.where(part[:, None] == members, -np.inf, points[part] @ points[members].T)
        means.append(np.partition(cosines, -count, axis=1)[:, -count:].mean(axis=1))
    return np.concatenate(means)
