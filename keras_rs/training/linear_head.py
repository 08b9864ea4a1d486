"""Fits a linear classifier to fixed features, with its cross-validation. It needs no TensorFlow."""

import math
import mmap
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedGroupKFold

from keras_rs.threads import one_blas_thread
from keras_rs.training import ridge
from keras_rs.training.calibration import cross_entropy, loss_and_accuracy
from keras_rs.training.ridge import LabelledFeatures

_DECAYS = (1.0, 0.1, 0.01, 1e-3, 1e-4)
_FALLBACK_DECAY = 0.01
_FOLDS = 4
_MOST_GROUPS = 5000
# The time of a ridge regression's cross-validation grows with the cube of its rows, so it takes a sample.
_MOST_HELD_OUT = 2500
# A ridge regression reads more features than this in parts.
_MOST_VALUES = 2**26
_PART_VALUES = 2**21
_ABSENT_LOGIT = -20.0


@dataclass(frozen=True)
class LinearHead:
    """A fitted classifier. `held_out_logits` come from fits without a row's group, or else are NaN.

    `history` has the loss and the accuracy at each decay, from the strongest to its own.
    """

    kernel: np.ndarray
    bias: np.ndarray
    held_out_logits: np.ndarray
    history: Sequence[dict[str, float]]

    @property
    def decay(self) -> float:
        """The weight of half the squared weights in the mean loss."""
        return self.history[-1]["decay"]

    def logits(self, features: np.ndarray) -> np.ndarray:
        """Rows x classes."""
        return features @ self.kernel + self.bias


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
    columns: np.ndarray | slice = slice(None),
    skippable: int = 0,
) -> LinearHead:
    """Fits a kernel and a bias that take the features as they are given.

    Args:
        features: Rows x features. A ridge regression reads them in parts, so they may be mapped from a file.
        targets: Rows x classes, as 0 and 1 or as probabilities.
        weights: Each row's weight in the loss.
        groups: Each row's group, by number. Cross-validation holds out whole groups.
        kind: "logistic" or "ridge" regression. Ridge needs enough groups to cross-validate.
        decay: Fit a logistic regression with this weight of half the squared weights. None cross-validates.
        iterations: The most that L-BFGS may take for a logistic regression.
        columns: The features that the classifier reads. The others get a weight of 0.
        skippable: Ridge regression leaves out up to so many of the first features, if it does better without.
    """
    count, width = features.shape
    targets = targets.astype(np.float32)
    weights = np.ones(count, np.float32) if weights is None else weights
    groups = np.arange(count) if groups is None else np.unique(groups, return_inverse=True)[1]
    sample = np.sort(np.random.default_rng(seed).permutation(count)[:_MOST_HELD_OUT])
    is_large = count * width > _MOST_VALUES
    part_count = min(math.ceil(count * width / _PART_VALUES), count) if is_large else 1
    parts = np.array_split(np.arange(count), part_count)
    mean, deviation = standardisation(_copied(features, sample if is_large else parts[0])[:, columns])

    def read(rows: np.ndarray, skipped: int = 0) -> LabelledFeatures:
        values = _copied(features, rows)[:, columns]
        values -= mean
        values /= deviation
        return LabelledFeatures(values[:, skipped:], targets[rows], weights[rows], groups[rows], multi_label)

    # The folds of the logistic regression are stratified by class, which several labels do not allow.
    tries_ridge = decay is None and (kind == "ridge" or multi_label)
    if tries_ridge and (path := ridge.choose_ridge(read(sample), skippable)):
        chosen = path[-1]
        skipped = chosen.skipped
        kernel, bias = ridge.fit_ridge_in_parts(lambda rows: read(rows, skipped), parts, chosen.penalty)
        judged = sample[chosen.rows]
        held_out = np.full_like(targets, np.nan)
        held_out[judged] = chosen.logits
        history = []
        for step in path:
            scores = loss_and_accuracy(step.logits, targets[judged], multi_label, weights[judged])
            history.append(scores | {"decay": step.penalty / count})
        head = LinearHead(chosen.scale * kernel, chosen.scale * bias + chosen.biases, held_out, history)
    else:
        skipped = ridge.skipped_with_few_labels(len(mean), skippable) if tries_ridge else 0
        with one_blas_thread():  # With more, SciPy's and NumPy's pools stall each other.
            head = _logistic_head(read(np.arange(count), skipped), seed, decay, iterations)
    kernel = np.zeros((width, targets.shape[1]), np.float32)
    kernel[columns] = np.pad(head.kernel, ((skipped, 0), (0, 0))) / deviation[:, None]
    return replace(head, kernel=kernel, bias=(head.bias - mean @ kernel[columns]).astype(np.float32))


def _copied(features: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """These rows in float32. A mapped file gives its pages back, which would else count as our memory."""
    values = np.asarray(features[rows], np.float32)
    if isinstance(features.base, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        features.base.madvise(mmap.MADV_DONTNEED)
    return values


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


def _logistic_head(data: LabelledFeatures, seed: int, decay: float | None, iterations: int) -> LinearHead:
    held_out = np.full_like(data.targets, np.nan)
    if decay is None and not data.multi_label:
        decay, held_out = _choose_decay(data, grouped_folds(data.targets.argmax(axis=1), data.groups, seed))
    decay = decay or _FALLBACK_DECAY
    decays = [*(stronger for stronger in _DECAYS if stronger > decay), decay]
    history = []
    for step, (kernel, bias) in zip(decays, _logistic_path(data, decays, iterations, 1e-5), strict=True):
        logits = data.features @ kernel + bias
        scores = loss_and_accuracy(logits, data.targets, data.multi_label, data.weights)
        scores["loss"] += step / 2 * float(np.square(kernel).sum())  # What the fit minimised.
        history.append(scores | {"decay": step})
    return LinearHead(kernel, bias, held_out, history)


def _choose_decay(
    data: LabelledFeatures, folds: list[tuple[np.ndarray, np.ndarray]]
) -> tuple[float | None, np.ndarray]:
    """The decay with the least cross-validated loss, and the held-out logits that it gives."""
    best = None
    best_logits = np.full_like(data.targets, np.nan)
    least = np.inf
    paths = [_logistic_path(data.subset(fit), _DECAYS, 100, 1e-4) for fit, _ in folds]
    for decay, fits in zip(_DECAYS, zip(*paths, strict=True), strict=False):
        logits = np.full_like(data.targets, np.nan)
        for (_, held), (kernel, bias) in zip(folds, fits, strict=True):
            logits[held] = data.features[held] @ kernel + bias
        loss = np.nansum(data.weights * cross_entropy(logits, data.targets, multi_label=False))
        if loss >= least:
            break
        least = loss
        best = decay
        best_logits = logits
    return best, best_logits


def _logistic_path(
    data: LabelledFeatures, decays: Sequence[float], iterations: int, tolerance: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each decay, the kernel and the bias of a logistic regression that starts from the one before."""
    if data.multi_label:  # A label is a choice between two classes, each with half of its weights.
        choices = [data._replace(targets=np.c_[1 - has, has], multi_label=False) for has in data.targets.T]
        doubled = [2 * decay for decay in decays]
        paths = [_logistic_path(each, doubled, iterations, tolerance) for each in choices]
        for fits in zip(*paths, strict=True):
            kernels, biases = zip(*fits, strict=True)
            yield np.diff(kernels)[..., 0].T, np.diff(biases)[:, 0]
        return
    rows, labels = np.nonzero(data.targets)  # A soft target counts as each of its classes, by its share.
    weights = data.weights[rows] * data.targets[rows, labels]
    is_one_hot = np.array_equal(rows, np.arange(len(data.targets)))
    features = data.features if is_one_hot else data.features[rows]
    classes = np.unique(labels)
    # For two classes, scikit-learn fits the difference of their logits.
    halves = np.array([[-0.5], [0.5]], np.float32) if len(classes) == 2 else np.ones(1, np.float32)
    model = LogisticRegression(tol=tolerance, max_iter=iterations, warm_start=True)
    for decay in decays:
        kernel = np.zeros((features.shape[1], data.targets.shape[1]), np.float32)
        bias = np.full(data.targets.shape[1], _ABSENT_LOGIT, np.float32)
        bias[classes] = 0
        if len(classes) > 1:
            # It warns of few scenes to a class, of a fit that `iterations` ends, and from 1.10 on of `C`.
            with warnings.catch_warnings(action="ignore"):
                model.set_params(C=len(halves) / (decay * weights.sum())).fit(features, labels, weights)
            kernel[:, classes] = (halves * model.coef_).T
            bias[classes] = halves.ravel() * model.intercept_
        yield kernel, bias
