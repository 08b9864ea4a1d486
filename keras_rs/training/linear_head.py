"""Fits a linear classifier to fixed features, with its cross-validation. It needs no TensorFlow."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.optimize
from sklearn.model_selection import StratifiedGroupKFold
from sklearn.utils.extmath import randomized_svd

from keras_rs.progress import progress
from keras_rs.threads import map_ahead, one_blas_thread
from keras_rs.training.calibration import cross_entropy, loss_and_accuracy, probabilities
from keras_rs.training.ridge import (
    LabelledFeatures,
    as_logits,
    choose_ridge,
    fit_ridge,
    skipped_with_few_labels,
)

_DECAYS = (1.0, 0.1, 0.01, 1e-3, 1e-4)
_FALLBACK_DECAY = 0.01
_FOLDS = 4
_MOST_GROUPS = 5000
_STEEP_DIRECTIONS = 100
# A usual second derivative of the loss by a logit.
_CURVATURE = 0.03
# Is told, for each iteration, the kernel, the bias and the row of the history.
_Log = Callable[[np.ndarray, np.ndarray, dict[str, float]], None]


@dataclass(frozen=True)
class LinearHead:
    """A fitted classifier. `held_out_logits` come from fits without a row's group, or else are NaN."""

    kernel: np.ndarray
    bias: np.ndarray
    decay: float
    held_out_logits: np.ndarray
    history: tuple[dict[str, float], ...] = ()

    def logits(self, features: np.ndarray) -> np.ndarray:
        """Rows x classes."""
        return features @ self.kernel + self.bias


class _Preconditioner:
    """Flattens the loss along the features' main components, so that L-BFGS needs far fewer iterations."""

    def __init__(self, features: np.ndarray) -> None:
        count = min(_STEEP_DIRECTIONS, *features.shape)
        _, lengths, directions = randomized_svd(features, count, n_iter=1, random_state=0)
        self._directions = directions.astype(np.float64)
        self._curvatures = _CURVATURE * lengths**2 / len(features)

    def __call__(self, matrix: np.ndarray, decay: float, power: float = 1.0) -> np.ndarray:
        """`matrix` with its kernel shrunk along those components. A power of -1 undoes that."""
        factors = ((self._curvatures[-1] + decay) / (self._curvatures + decay)) ** (power / 2)
        change = self._directions.T @ ((factors - 1)[:, None] * (self._directions @ matrix[:-1]))
        return np.vstack([matrix[:-1] + change, matrix[-1]])


def fit_linear_head(
    features: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray | None = None,
    groups: np.ndarray | None = None,
    *,
    kind: str = "logistic",
    decay: float | None = None,
    multi_label: bool = False,
    seed: int = 0,
    iterations: int = 300,
    skippable: int = 0,
    validation: tuple[np.ndarray, np.ndarray] | None = None,
) -> LinearHead:
    """Fits a kernel and a bias that take the features as they are given.

    Args:
        targets: Rows x classes, as 0 and 1 or as probabilities.
        weights: Each row's weight in the loss.
        groups: Each row's group, by number. Cross-validation holds out whole groups.
        kind: "logistic" or "ridge" regression. Ridge needs enough groups to cross-validate.
        decay: Fit a logistic regression with this weight of half the squared weights. None cross-validates.
        iterations: The most that L-BFGS may take for a logistic regression.
        skippable: Ridge regression leaves out up to so many of the first features, if it does better without.
        validation: Features and targets to score in the history.
    """
    mean, deviation = standardisation(features)
    standardised = np.subtract(features, mean, dtype=np.float32)
    standardised /= deviation
    data = LabelledFeatures(
        standardised,
        targets.astype(np.float32),
        np.ones(len(targets), np.float32) if weights is None else weights,
        np.arange(len(targets)) if groups is None else np.unique(groups, return_inverse=True)[1],
        multi_label,
    )
    history = []

    def unstandardised(kernel: np.ndarray, bias: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        kernel = kernel / deviation[:, None]
        return kernel.astype(np.float32), (bias - mean @ kernel).astype(np.float32)

    def log(kernel: np.ndarray, bias: np.ndarray, row: dict[str, float]) -> None:
        if validation is not None:
            kernel, bias = unstandardised(kernel, bias)
            row |= loss_and_accuracy(validation[0] @ kernel + bias, validation[1], multi_label, prefix="val_")
        history.append(row)

    head = None
    # The folds of the logistic regression are stratified by class, which several labels do not allow.
    if decay is None and (kind == "ridge" or multi_label):
        head = _ridge_head(data, seed, skippable, log)
        if head is None:
            standardised[:, : skipped_with_few_labels(len(mean), skippable)] = 0
    head = head or _logistic_head(data, seed, decay, iterations, log)
    kernel, bias = unstandardised(head.kernel, head.bias)
    return replace(head, kernel=kernel, bias=bias, history=tuple(history))


def standardisation(features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each feature's mean and deviation."""
    mean = features.mean(axis=0)
    deviation = features.std(axis=0)
    # The floor keeps a feature that hardly varies in training from swamping the rest later.
    return mean, np.maximum(deviation, max(0.05 * deviation.mean(), 1e-3 * np.abs(mean).mean()) + 1e-6)


def grouped_folds(labels: np.ndarray, groups: np.ndarray, seed: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Per fold, the rows to fit and the rows to judge. A group's rows share a fold."""
    numbers, groups = np.unique(groups, return_inverse=True)
    ranks = np.random.default_rng(seed).permutation(len(numbers)).argsort()[groups]
    rows = np.flatnonzero(ranks < _MOST_GROUPS)
    count = min(_FOLDS, len(numbers), np.bincount(labels[rows]).max())
    if count < 2:
        return []
    folds = []
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # Of classes smaller than `count`.
        for fit, held in StratifiedGroupKFold(count).split(rows, labels[rows], ranks[rows]):
            known = np.unique(labels[rows[fit]])
            judged = rows[held][np.isin(labels[rows[held]], known)]
            if len(judged) and len(known) > 1:
                folds.append((rows[fit], judged))
    return folds


def _ridge_head(data: LabelledFeatures, seed: int, skippable: int, log: _Log) -> LinearHead | None:
    choice = choose_ridge(data, seed, skippable)
    if choice is None:
        return None
    kernel, bias = fit_ridge(data, choice.penalty, choice.skipped)
    decay = choice.penalty / len(data.targets)
    held_out = np.full_like(data.targets, np.nan)
    for step in choice.steps:
        held_out[choice.rows] = logits = as_logits(choice.scores, step)
        row = loss_and_accuracy(
            logits, data.targets[choice.rows], data.multi_label, data.weights[choice.rows]
        )
        head = LinearHead(step[0] * kernel, as_logits(bias, step), decay, held_out)
        log(head.kernel, head.bias, row | {"decay": decay})
    return head


def _logistic_head(
    data: LabelledFeatures, seed: int, decay: float | None, iterations: int, log: _Log
) -> LinearHead:
    precondition = _Preconditioner(data.features)
    is_searched = decay is None and not data.multi_label
    folds = grouped_folds(data.targets.argmax(axis=1), data.groups, seed) if is_searched else []
    with one_blas_thread():  # With more, SciPy's and NumPy's pools stall each other.
        chosen, held_out = _choose_decay(data, folds, precondition)
    chosen = decay or chosen

    def record(matrix: np.ndarray, loss: float) -> None:
        scores = loss_and_accuracy(_logits(data.features, matrix), data.targets, data.multi_label)
        log(matrix[:-1], matrix[-1], scores | {"loss": loss, "decay": chosen})
        advance(note=f"loss {loss:.4g}")

    with progress("Softmax", iterations) as advance, one_blas_thread():
        matrix = _minimise(data, chosen, precondition, None, record, maxiter=iterations, gtol=1e-7)
    return LinearHead(matrix[:-1], matrix[-1], chosen, held_out)


def _choose_decay(
    data: LabelledFeatures, folds: list[tuple[np.ndarray, np.ndarray]], precondition: _Preconditioner
) -> tuple[float, np.ndarray]:
    """The decay with the least cross-validated loss, and the held-out logits that it gives."""
    best = _FALLBACK_DECAY, np.full_like(data.targets, np.nan)
    matrices: dict[int, np.ndarray] = {}

    def held_out_logits(decay: float, number: int) -> np.ndarray:
        fit, held = folds[number]
        start = matrices.get(number)
        matrices[number] = _minimise(data.subset(fit), decay, precondition, start, maxiter=100, gtol=1e-4)
        return _logits(data.features[held], matrices[number])

    least = np.inf
    for decay in _DECAYS if folds else ():
        logits = np.full_like(data.targets, np.nan)
        found = map_ahead(functools.partial(held_out_logits, decay), range(len(folds)), threads=2)
        for (_, held), rows in zip(folds, found, strict=True):
            logits[held] = rows
        loss = np.nansum(data.weights * cross_entropy(logits, data.targets, multi_label=False))
        if loss >= least:
            break
        least = loss
        best = decay, logits
    return best


def _minimise(
    data: LabelledFeatures,
    decay: float,
    precondition: _Preconditioner,
    start: np.ndarray | None,
    record: Callable[[np.ndarray, float], None] | None = None,
    **options: Any,
) -> np.ndarray:
    """A logistic regression by L-BFGS: the kernel, with the bias as a last row."""
    shape = (data.features.shape[1] + 1, data.targets.shape[1])
    shares = data.weights / data.weights.sum(dtype=np.float64)
    # With a column after another in memory, NumPy sums over a few classes several times as fast.
    targets = np.asfortranarray(data.targets)

    def matrix_at(point: np.ndarray) -> np.ndarray:
        return precondition(point.reshape(shape), decay)

    def cost(point: np.ndarray) -> tuple[float, np.ndarray]:
        matrix = matrix_at(point)
        kernel = matrix[:-1]
        logits = np.asfortranarray(_logits(data.features, matrix), np.float64)
        errors = shares[:, None] * (probabilities(logits, data.multi_label) - targets)
        slopes = (errors.T.astype(np.float32) @ data.features).T + decay * kernel
        gradient = precondition(np.vstack([slopes, errors.sum(axis=0)]), decay)
        loss = shares @ cross_entropy(logits, targets, data.multi_label)
        return loss + decay / 2 * np.vdot(kernel, kernel), gradient.ravel()

    def callback(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        if record is not None:
            record(matrix_at(intermediate_result.x), float(intermediate_result.fun))

    first = np.zeros(shape) if start is None else precondition(start, decay, power=-1)
    result = scipy.optimize.minimize(
        cost, first.ravel(), method="L-BFGS-B", jac=True, callback=callback, options=options
    )
    return matrix_at(result.x)


def _logits(features: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return features @ matrix[:-1].astype(np.float32) + matrix[-1]
