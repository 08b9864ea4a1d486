"""Calibrates probabilities, and chooses the thresholds of labels, without a test scene."""

from dataclasses import replace

import numpy as np
import scipy.optimize
import scipy.special
from sklearn.metrics import precision_recall_curve

from keras_rs.classifier.metadata import Metadata
from keras_rs.classifier.novelty import FeatureSummary

_LOG_BOUNDS = (-4.0, 4.0)
# With fewer held-out examples on either side, a label's best threshold is mostly chance.
_FEWEST_EXAMPLES = 10


def probabilities(logits: np.ndarray, multi_label: bool) -> np.ndarray:
    """The sigmoid or the softmax."""
    return scipy.special.expit(logits) if multi_label else scipy.special.softmax(logits, axis=1)


def cross_entropy(logits: np.ndarray, targets: np.ndarray, multi_label: bool) -> np.ndarray:
    """Each row's loss. With several labels, it is the sum over them."""
    if multi_label:
        return (np.logaddexp(0, logits) - targets * logits).sum(axis=1)
    return -(targets * scipy.special.log_softmax(logits, axis=1)).sum(axis=1)


def smoothed(targets: np.ndarray, share: float, multi_label: bool) -> np.ndarray:
    """Label smoothing: `share` of each target is spread evenly."""
    choices = 2 if multi_label else targets.shape[1]
    return targets * np.float32(1 - share) + np.float32(share / choices)


def loss_and_accuracy(
    logits: np.ndarray,
    targets: np.ndarray,
    multi_label: bool,
    weights: np.ndarray | None = None,
    prefix: str = "",
) -> dict[str, float]:
    """As columns of a history."""
    losses = cross_entropy(np.asarray(logits, np.float64), targets, multi_label)
    hits = (logits > 0) == (targets > 0.5) if multi_label else logits.argmax(axis=1) == targets.argmax(axis=1)
    return {
        f"{prefix}loss": float(np.average(losses, weights=weights)),
        f"{prefix}accuracy": float(hits.mean()),
    }


def calibrated(
    metadata: Metadata,
    logits: np.ndarray,
    targets: np.ndarray,
    features: np.ndarray,
    groups: np.ndarray,
    weights: np.ndarray | None = None,
) -> Metadata:
    """The metadata with its temperature, its thresholds and the summary of its features.

    `logits`, `targets` and `weights` are of held-out examples; a row of NaN logits is passed over. `features`
    and `groups` are of the training examples.
    """
    metadata = replace(metadata, novelty=FeatureSummary.of(features, groups, metadata.seed))
    known = np.isfinite(logits).all(axis=1)
    if not known.any():
        return metadata
    weights = None if weights is None else weights[known]
    temperature = fit_temperature(logits[known], targets[known], metadata.multi_label, weights)
    if metadata.multi_label:
        thresholds = choose_thresholds(probabilities(logits[known] / temperature, True), targets[known])
        metadata = replace(metadata, thresholds=thresholds)
    return replace(metadata, temperature=temperature)


def fit_temperature(
    logits: np.ndarray, targets: np.ndarray, multi_label: bool, weights: np.ndarray | None = None
) -> float:
    """The divisor of the logits that gives the least loss (Guo et al. 2017). It changes no scene's class."""
    logits = logits.astype(np.float64)
    # As in Platt's scaling: n scenes cannot show that mistakes are rarer than one in n + 2.
    targets = smoothed(targets, 1 / (len(targets) + 2), multi_label)

    def loss(log_temperature: float) -> float:
        losses = cross_entropy(logits / np.exp(log_temperature), targets, multi_label)
        return float(np.average(losses, weights=weights)) / targets.shape[1]

    best = scipy.optimize.minimize_scalar(loss, bounds=_LOG_BOUNDS, method="bounded")
    return float(np.exp(best.x)) if best.fun < loss(0.0) - 1e-6 else 1.0


def choose_thresholds(scores: np.ndarray, targets: np.ndarray) -> tuple[float, ...]:
    """For each label, the threshold with the best F1 on held-out scenes, or 0.5 if they are too few."""
    thresholds = []
    for score, truth in zip(scores.T, targets.T, strict=True):
        if min(truth.sum(), (1 - truth).sum()) < _FEWEST_EXAMPLES:
            thresholds.append(0.5)
            continue
        precision, recall, levels = precision_recall_curve(truth, score)
        best = np.argmax((precision * recall / np.maximum(precision + recall, 1e-12))[:-1])
        below = score[score < levels[best]].max(initial=0)
        # Every threshold between two neighbouring scenes scores alike, so take the one nearest to a half.
        margin = (levels[best] - below) / 4
        thresholds.append(float(np.clip(0.5, below + margin, levels[best] - margin)))
    return tuple(thresholds)
