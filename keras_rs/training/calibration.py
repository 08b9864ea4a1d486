"""Calibrates probabilities, and chooses the thresholds of labels, without a test scene."""

import numpy as np
import scipy.optimize
import scipy.special
from sklearn.metrics import precision_recall_curve

_LOG_BOUNDS = (-4.0, 4.0)
# With fewer held-out examples on either side, a label's best threshold is mostly chance.
_FEWEST_EXAMPLES = 10


def probabilities(logits: np.ndarray, multi_label: bool) -> np.ndarray:
    """The sigmoid or the softmax."""
    return scipy.special.expit(logits) if multi_label else scipy.special.softmax(logits, axis=1)


def fit_temperature(
    logits: np.ndarray, targets: np.ndarray, multi_label: bool, weights: np.ndarray | None = None
) -> float:
    """The divisor of the logits that gives the least loss (Guo et al. 2017). It changes no scene's class."""
    logits = logits.astype(np.float64)
    # As in Platt's scaling: n scenes cannot show that mistakes are rarer than one in n + 2.
    doubt, choices = 1 / (len(targets) + 2), 2 if multi_label else targets.shape[1]
    targets = targets * (1 - doubt) + doubt / choices

    def loss(log_temperature: float) -> float:
        scaled = logits / np.exp(log_temperature)
        if multi_label:
            losses = np.logaddexp(0, scaled) - targets * scaled
        else:
            losses = -targets * scipy.special.log_softmax(scaled, axis=1)
        return float(np.average(losses.mean(axis=1), weights=weights))

    best = scipy.optimize.minimize_scalar(loss, bounds=_LOG_BOUNDS, method="bounded")
    return float(np.exp(best.x)) if best.fun < loss(0.0) - 1e-6 else 1.0


def choose_thresholds(chances: np.ndarray, targets: np.ndarray) -> tuple[float, ...]:
    """For each label, the threshold with the best F1 on held-out scenes, or 0.5 if they are too few."""
    thresholds = []
    for chance, truth in zip(chances.T, targets.T, strict=True):
        if min(truth.sum(), (1 - truth).sum()) < _FEWEST_EXAMPLES:
            thresholds.append(0.5)
            continue
        precision, recall, levels = precision_recall_curve(truth, chance)
        best = np.argmax((precision * recall / np.maximum(precision + recall, 1e-12))[:-1])
        below = chance[chance < levels[best]].max(initial=0)
        # Every threshold between two neighbouring scenes scores alike, so take the one nearest to a half.
        margin = (levels[best] - below) / 4
        thresholds.append(float(np.clip(0.5, below + margin, levels[best] - margin)))
    return tuple(thresholds)
