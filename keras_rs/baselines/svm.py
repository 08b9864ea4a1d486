"""The baselines' classifier: a support vector machine, whose cost may be chosen by cross-validation."""

from typing import Any

import numpy as np
import scipy.spatial.distance
from sklearn.model_selection import GridSearchCV, KFold, StratifiedKFold
from sklearn.multiclass import OneVsRestClassifier
from sklearn.preprocessing import normalize
from sklearn.svm import SVC, LinearSVC

from keras_rs.errors import warn

COSTS, _USUAL_COST, _FOLDS = (1.0, 10.0, 100.0, 1000.0), 10.0, 3
# A kernel's time and memory grow with the square of the scenes.
MOST_KERNEL_SCENES = 6000


def intersection_kernel(first: np.ndarray, second: np.ndarray | None = None) -> np.ndarray:
    """The sum of the smaller entries, for each pair of rows. Without `second`, those of `first`."""
    if second is None:
        gaps = scipy.spatial.distance.squareform(scipy.spatial.distance.pdist(first, "cityblock"))
        second = first
    else:
        gaps = scipy.spatial.distance.cdist(first, second, "cityblock")
    return (first.sum(axis=1)[:, None] + second.sum(axis=1) - gaps) / 2


class SupportVectorMachine:
    """Fitted to `features`. A `cost` of None is chosen among `COSTS`, on folds of these same scenes.

    `labels` are class indexes, or 0 and 1 for scenes x labels.
    """

    def __init__(
        self, features: np.ndarray, labels: np.ndarray, kernel: str, cost: float | None, seed: int
    ) -> None:
        if kernel == "intersection" and len(features) > MOST_KERNEL_SCENES:
            warn(f"The intersection kernel is too slow past {MOST_KERNEL_SCENES} scenes, so it is linear.")
            kernel = "linear"
        self.histograms = normalize(features, "l1") if kernel == "intersection" else None
        if self.histograms is None:
            inputs, machine = _rooted(features), LinearSVC(random_state=seed)
        else:
            inputs, machine = intersection_kernel(self.histograms), SVC(kernel="precomputed")
        machine, key = (machine, "C") if labels.ndim == 1 else (OneVsRestClassifier(machine), "estimator__C")
        self.cost = cost or _best_cost(machine, key, inputs, labels, seed)
        self.machine = machine.set_params(**{key: self.cost}).fit(inputs, labels)

    def predict(self, features: np.ndarray) -> np.ndarray:
        """Each row's class index."""
        return self.machine.predict(self._inputs(features))

    def margins(self, features: np.ndarray) -> np.ndarray:
        """Rows x labels. A margin above 0 gives the label."""
        return self.machine.decision_function(self._inputs(features))

    def _inputs(self, features: np.ndarray) -> np.ndarray:
        if self.histograms is None:
            return _rooted(features)
        return intersection_kernel(normalize(features, "l1"), self.histograms)


def _rooted(features: np.ndarray) -> np.ndarray:
    return normalize(np.sign(features) * np.sqrt(np.abs(features)))


def _best_cost(machine: Any, key: str, inputs: np.ndarray, labels: np.ndarray, seed: int) -> float:
    if labels.ndim == 1:
        fewest, kind, scoring = np.unique(labels, return_counts=True)[1].min(), StratifiedKFold, "accuracy"
    else:
        fewest, kind, scoring = len(labels), KFold, "f1_micro"
    if fewest < _FOLDS:
        return _USUAL_COST
    folds = kind(_FOLDS, shuffle=True, random_state=seed)
    search = GridSearchCV(machine, {key: COSTS}, scoring=scoring, cv=folds, refit=False)
    return search.fit(inputs, labels).best_params_[key]
