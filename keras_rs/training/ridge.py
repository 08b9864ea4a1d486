"""A linear classifier by ridge regression, whose cross-validation is exact and costs no further fits."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
from scipy.sparse.linalg import LinearOperator, cg
from sklearn.linear_model import Ridge

from keras_rs.progress import progress
from keras_rs.threads import map_ahead, one_blas_thread
from keras_rs.training.calibration import cross_entropy, probabilities, smoothed

# As shares of a scene's mean squared length, so that they suit any number of features.
_DECAYS = (10.0, 1.0, 0.3, 0.1, 0.03, 0.01, 0.003)
_MOST_PASSES = 100


class LabelledFeatures(NamedTuple):
    """Standardised features, targets, weights and group numbers, a row per example."""

    features: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    groups: np.ndarray
    multi_label: bool

    def subset(self, rows: np.ndarray) -> "LabelledFeatures":
        """A copy of these rows."""
        return LabelledFeatures(
            self.features[rows], self.targets[rows], self.weights[rows], self.groups[rows], self.multi_label
        )


class RidgeChoice(NamedTuple):
    """A ridge regression without the first `skipped` features, judged by the held-out `logits` of `rows`."""

    loss: float
    skipped: int
    penalty: float
    scale: float
    biases: np.ndarray
    rows: np.ndarray
    logits: np.ndarray


def skipped_with_few_labels(width: int, skippable: int) -> int:
    """How many of the first features to leave out when the labels are too few to tell.

    Features run from early blocks to late ones. Those that cannot be skipped are the last block's means, and
    do best together with the late blocks' deviations, which come just before them.
    """
    return max(skippable - 2 * (width - skippable), 0)


def choose_ridge(data: LabelledFeatures, skippable: int = 0) -> list[RidgeChoice]:
    """The penalty, and how many of the `skippable` features to leave out, by leave-one-group-out loss.

    The choice comes last, after the stronger penalties. There is none if the groups are too few to tell.
    """
    features, targets, weights, groups, multi_label = data
    rows = np.arange(len(targets))
    # A scene whose class lies in its own group alone says nothing about the penalty.
    is_shared = np.array([len(set(groups[column > 0.5])) > 1 for column in targets.T])
    judged = np.full(len(rows), len(set(groups)) > 1) if multi_label else is_shared[targets.argmax(axis=1)]
    judged &= weights > 0
    if not judged.any() or (not multi_label and is_shared.sum() < 2):
        return []
    choices = []
    gram = np.zeros((len(rows), len(rows)), np.float32)
    end = features.shape[1]
    for skipped in sorted({skippable, skipped_with_few_labels(end, skippable), 0}, reverse=True):
        gram += features[:, skipped:end] @ features[:, skipped:end].T
        end = skipped
        length = max(float(gram.trace()) / len(rows), 1.0)
        found = held_out_scores(gram / length, targets, weights, groups, _DECAYS)
        for decay, scores in zip(_DECAYS, found, strict=True):
            loss, scale, biases = _calibrate(scores[judged], targets[judged], weights[judged], multi_label)
            logits = scale * scores[judged] + biases
            choices.append(RidgeChoice(loss, skipped, decay * length, scale, biases, rows[judged], logits))
    best = min(choices, key=lambda choice: choice.loss)
    return [each for each in choices if each.skipped == best.skipped and each.penalty >= best.penalty]


def held_out_scores(
    gram: np.ndarray, targets: np.ndarray, weights: np.ndarray, groups: np.ndarray, penalties: Sequence[float]
) -> list[np.ndarray]:
    """Per penalty, each scene's scores from a ridge regression on the other groups. NaN at a weight of 0."""
    roots = np.sqrt(weights)[:, None]
    values, basis = scipy.linalg.eigh((gram + 1) * roots * roots.T, driver="evd")  # The 1 is the bias.
    projected = basis.T @ (roots * targets)
    squares = np.square(basis)
    shared = [np.flatnonzero(groups == group) for group in np.flatnonzero(np.bincount(groups) > 1)]
    found = []
    for penalty in penalties:
        # With A the inverse of the penalised Gram matrix, group g's held-out error is (A_gg)^-1 (A y)_g.
        inverse = 1 / (values.clip(0) + penalty)
        dual = basis @ (inverse[:, None] * projected)
        errors = dual / (squares @ inverse)[:, None]
        for rows in shared:
            errors[rows] = np.linalg.solve((basis[rows] * inverse) @ basis[rows].T, dual[rows])
        found.append(targets - errors / np.where(roots > 0, roots, np.nan))
    return found


def fit_ridge(data: LabelledFeatures, penalty: float) -> tuple[np.ndarray, np.ndarray]:
    """A kernel and a bias that give scores, not logits. It overwrites the features, to spare a copy."""
    # LAPACK doubts float32 long before a ridge regression's scores suffer.
    with warnings.catch_warnings(action="ignore", category=scipy.linalg.LinAlgWarning):
        ridge = Ridge(penalty, copy_X=False, solver="cholesky").fit(data.features, data.targets, data.weights)
    return np.atleast_2d(ridge.coef_).T, ridge.intercept_


def fit_ridge_in_parts(
    read: Callable[[np.ndarray], LabelledFeatures], parts: Sequence[np.ndarray], penalty: float
) -> tuple[np.ndarray, np.ndarray]:
    """The same for rows that come in parts. Conjugate gradients `read` several anew at each step."""
    first = read(parts[0])
    if len(parts) == 1:
        return fit_ridge(first, penalty)
    shape = (first.features.shape[1] + 1, first.targets.shape[1])  # The bias is the last row.

    def summed(values: Callable[[LabelledFeatures], np.ndarray]) -> np.ndarray:
        """The transposed features times each row's weighted `values`."""

        def product(rows: np.ndarray) -> np.ndarray:
            data = read(rows)
            weighted = np.multiply(data.weights[:, None], values(data), dtype=np.float32)
            return np.vstack([(weighted.T @ data.features).T, weighted.sum(axis=0)])

        return sum(map_ahead(product, parts), np.zeros(shape))

    def normal_product(vector: np.ndarray) -> np.ndarray:
        matrix = vector.reshape(shape).astype(np.float32)
        product = summed(lambda data: data.features @ matrix[:-1] + matrix[-1])
        product[:-1] += penalty * matrix[:-1]
        advance()
        return product.ravel()

    with progress("Fitting the classifier", _MOST_PASSES) as advance, one_blas_thread():
        right = summed(lambda data: data.targets).ravel()
        operator = LinearOperator((len(right), len(right)), normal_product, dtype=np.float64)
        matrix = cg(operator, right, rtol=2e-3, maxiter=_MOST_PASSES)[0].reshape(shape)
    return matrix[:-1], matrix[-1]


def _calibrate(
    scores: np.ndarray, targets: np.ndarray, weights: np.ndarray, multi_label: bool
) -> tuple[float, float, np.ndarray]:
    """Platt's scaling: the least cross-entropy of held-out scores, and the scale and biases that give it."""
    count, classes = targets.shape
    targets = smoothed(targets, 1 / (count + 2), multi_label)  # Keeps the scale finite without mistakes.
    shares = weights / weights.sum(dtype=np.float64)

    def objective(step: np.ndarray) -> tuple[float, np.ndarray]:
        logits = step[0] * (scores - 0.5) + step[1:]
        errors = shares[:, None] * (probabilities(logits, multi_label) - targets)
        biases = step[1:]  # They have a standard normal prior.
        gradient = np.append(np.sum(errors * (scores - 0.5)), errors.sum(axis=0) + biases / count)
        return shares @ cross_entropy(logits, targets, multi_label) + biases @ biases / (2 * count), gradient

    start = np.append(1.0, np.zeros(classes))
    bounds = [(1, None)] + [(None, None)] * classes
    result = scipy.optimize.minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds)
    return float(result.fun), result.x[0], result.x[1:] - result.x[0] / 2
