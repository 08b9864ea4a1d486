"""Chooses the examples whose labels would teach the most.

The choice covers the unlabelled examples with similar labelled ones, and weighs each by how unsure the
classifier is of it. That is the idea of uncertainty herding: Bae, Oliveira and Sutherland 2024,
https://arxiv.org/abs/2412.20644.
"""

import math

import numpy as np
from scipy.special import softmax
from scipy.stats import rankdata
from sklearn.decomposition import PCA
from sklearn.preprocessing import normalize

from keras_rs.training.linear_head import fit_linear_head, standardisation

# Time and memory grow with the square of the candidates.
MOST_CANDIDATES = 5000
_DIMENSIONS = 64
# So many rows fit the directions, and are read at once.
_PART = 1000
# Similarity falls to 1/e over this much of the cosine, and an example's weight over this share of the ranks.
_SIMILARITY_WIDTH = 0.5
_UNSURE_SHARE = 0.3


def choose_to_label(
    features: np.ndarray,
    labels: np.ndarray,
    count: int,
    *,
    probabilities: np.ndarray | None = None,
    seed: int = 0,
) -> np.ndarray:
    """The rows of at most `count` unlabelled examples, the most useful first.

    Args:
        features: A row for each example, labelled or not.
        labels: Each one's class index, or -1 if it has none.
        count: How many to choose.
        probabilities: A model's, for each row. By default those of `guess_classes`.
        seed: Settles which candidates are looked at, if there are very many.
    """
    candidates = np.random.default_rng(seed).permutation(np.flatnonzero(labels < 0))
    candidates = np.sort(candidates[: max(MOST_CANDIDATES, count)])
    if len(candidates) < 2:
        return candidates[:count]
    if probabilities is None:
        probabilities = guess_classes(features, labels, seed)
    weights = np.ones(len(candidates), np.float32)
    if probabilities is not None and probabilities.shape[1] > 1:
        second, first = np.sort(probabilities[candidates], axis=1)[:, -2:].T
        # By rank, since a classifier with few labels does not know how sure it should be.
        ranks = rankdata(-second / first) / len(candidates)
        weights = np.exp(-ranks / _UNSURE_SHARE).astype(np.float32)

    points = main_directions(features, np.concatenate([candidates, np.flatnonzero(labels >= 0)]), seed)
    unlabelled, labelled = np.split(points, [len(candidates)])
    covered = _similarity(labelled, unlabelled).max(axis=0, initial=0)
    return candidates[_cover(unlabelled, weights, covered, min(count, len(candidates)))]


def guess_classes(features: np.ndarray, labels: np.ndarray, seed: int = 0) -> np.ndarray | None:
    """Each row's probabilities, by a linear head on the labelled rows. None with fewer than two classes."""
    is_labelled = labels >= 0
    if len(np.unique(labels[is_labelled])) < 2:
        return None
    targets = np.eye(labels.max() + 1)[labels[is_labelled]]
    head = fit_linear_head(features[is_labelled], targets, kind="ridge", seed=seed)
    return softmax(head.logits(features), axis=1)


def main_directions(features: np.ndarray, rows: np.ndarray, seed: int = 0) -> np.ndarray:
    """These rows' standardised features in their main directions, at unit length."""
    part_count = math.ceil(len(rows) / _PART)
    sample = features[rows[::part_count]].astype(np.float32, copy=False)
    _, deviation = standardisation(sample)
    sample /= deviation
    # Nearness needs no exact directions, and each further power reads the features twice.
    pca = PCA(min(_DIMENSIONS, *sample.shape), svd_solver="randomized", iterated_power=2, random_state=seed)
    with np.errstate(invalid="ignore"):  # Of features that are all alike.
        pca.fit(sample)
    axes = (pca.components_ / deviation).T
    points = np.concatenate([features[part] @ axes for part in np.array_split(rows, part_count)])
    return normalize(points - pca.mean_ @ pca.components_.T).astype(np.float32)


def _similarity(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.exp((points @ others.T - 1) / _SIMILARITY_WIDTH)


def _cover(points: np.ndarray, weights: np.ndarray, covered: np.ndarray, count: int) -> list[int]:
    """Takes, one by one, the point that most raises the weighted similarity of all to their nearest label."""
    # A gain only ever falls, so an earlier one is a bound, and only the largest needs to be made anew.
    gains = np.full(len(points), np.inf)
    chosen: list[int] = []
    while len(chosen) < count:
        best = int(gains.argmax())
        similarity = _similarity(points[best], points)
        gains[best] = weights @ np.maximum(similarity - covered, 0)
        if gains[best] >= gains.max():
            chosen.append(best)
            gains[best] = -np.inf
            covered = np.maximum(covered, similarity)
    return chosen
