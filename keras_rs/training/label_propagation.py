"""Lets a linear head learn from unlabelled examples, through the labels of their neighbours."""

from dataclasses import replace

import numpy as np
import scipy.sparse
from sklearn.neighbors import kneighbors_graph
from sklearn.preprocessing import normalize

from keras_rs.training.linear_head import LinearHead, grouped_folds, standardisation
from keras_rs.training.ridge import LabelledFeatures, fit_ridge, skipped_with_few_labels

_NEIGHBOURS = 10
_SPREAD = 0.9
_STEPS = 40
# An example that less than this share of the usual amount of any label reaches counts for less.
_FAINT = 0.2
_DECAY = 0.3
_SHARE = 0.6


def with_unlabelled(
    head: LinearHead, labelled: LabelledFeatures, unlabelled: np.ndarray, skippable: int = 0, seed: int = 0
) -> LinearHead:
    """Blends `head`, which `labelled` trained, with a ridge regression on propagated labels.

    The blend keeps a rare class, whose neighbours are mostly of other classes, from being overrun.
    `skippable` is as in `fit_linear_head`.
    """
    skipped = skipped_with_few_labels(unlabelled.shape[1], skippable)
    features = np.concatenate([labelled.features[:, skipped:], unlabelled[:, skipped:]], dtype=np.float32)
    mean, deviation = standardisation(features)
    features -= mean
    features /= deviation
    graph = neighbour_graph(features)
    count = len(labelled.targets)

    def regression(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The kernel and the bias from the labels of these rows."""
        seeds = np.zeros((len(features), labelled.targets.shape[1]), np.float32)
        seeds[rows] = labelled.targets[rows]
        targets, weights = propagate(graph, seeds / _root_sizes(seeds))
        weights[:count] = 0
        weights[rows] = labelled.weights[rows]
        targets[rows] = seeds[rows]
        balanced = weights / (targets @ _root_sizes(weights[:, None] * targets))
        weights = balanced * (weights.sum() / balanced.sum())
        data = LabelledFeatures(features.copy(), targets, weights, np.arange(len(features)), False)
        return fit_ridge(data, _DECAY * features.shape[1])

    kernel, bias = regression(np.arange(count))
    # Scores lie between 0 and 1, so they are stretched to the spread of the head's logits.
    spread = (features[count:] @ kernel + bias).std(axis=1).mean()
    scale = _SHARE * head.logits(unlabelled).std(axis=1).mean() / max(spread, 1e-6)
    held_out = np.full_like(head.held_out_logits, np.nan)
    for fit, held in grouped_folds(labelled.targets.argmax(axis=1), labelled.groups, seed):
        fold_kernel, fold_bias = regression(fit)
        held_out[held] = features[held] @ fold_kernel + fold_bias
    kernel /= deviation[:, None]
    return replace(
        head,
        kernel=(1 - _SHARE) * head.kernel + scale * np.pad(kernel, ((skipped, 0), (0, 0))),
        bias=(1 - _SHARE) * head.bias + scale * (bias - mean @ kernel),
        held_out_logits=(1 - _SHARE) * head.held_out_logits + scale * held_out,
    )


def _root_sizes(targets: np.ndarray) -> np.ndarray:
    """Dividing by these goes half way from the classes' own shares to equal ones."""
    return np.sqrt(targets.sum(axis=0).clip(1e-6))


def neighbour_graph(features: np.ndarray) -> scipy.sparse.csr_array:
    """Links each row to its nearest by cosine, with the weights normalised as in Zhou et al. (2003)."""
    # Between unit vectors, the Euclidean search finds the same rows, without a table of all distances.
    links = kneighbors_graph(normalize(features), min(_NEIGHBOURS, len(features) - 1), mode="distance")
    links.data = (1 - links.data**2 / 2).clip(0) ** 3
    links = scipy.sparse.csr_array(links + links.T)
    scaling = scipy.sparse.diags_array(links.sum(axis=1).clip(1e-12) ** -0.5)
    return scaling @ links @ scaling


def propagate(graph: scipy.sparse.csr_array, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's class as a one-hot target, and a weight from 0 to 1 for how sure that is.

    A row counts little if two classes reach it alike, or if none does, as with a scene of an unknown class.
    """
    amounts = seeds
    for _ in range(_STEPS):
        amounts = _SPREAD * (graph @ amounts) + seeds
    second, first = np.sort(amounts, axis=1)[:, -2:].T
    totals = amounts.sum(axis=1)
    weights = (first - second) / totals.clip(1e-12) * np.minimum(first / (_FAINT * totals.mean()), 1)
    return np.eye(seeds.shape[1], dtype=np.float32)[amounts.argmax(axis=1)], weights.astype(np.float32)
