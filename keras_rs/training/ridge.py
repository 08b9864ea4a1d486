"""A linear classifier by ridge regression, whose cross-validation is exact and costs no further fits."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.special
from sklearn.linear_model import Ridge

# As shares of a scene's mean squared length, so that they suit any number of features.
_DECAYS = (10.0, 1.0, 0.3, 0.1, 0.03, 0.01, 0.003)
# The cross-validation's time grows with the cube of its scenes, so it takes a sample of more.
_MOST_SCENES = 2500


class Examples(NamedTuple):
    """Standardised features, 0/1 targets and weights, a row per scene."""

    features: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    multi_label: bool


class Choice(NamedTuple):
    """A ridge regression, judged on held-out scenes. It leaves out the first `skipped` features.

    `steps` are the iterations that fitted the scale and the biases which turn its scores into logits.
    """

    loss: float
    skipped: int
    penalty: float
    rows: np.ndarray
    scores: np.ndarray
    steps: list[np.ndarray]


def choose_ridge(
    examples: Examples, units: Sequence[Sequence[int]], seed: int, skippable: int = 0
) -> Choice | None:
    """The penalty, with or without the first `skippable` features, of least leave-one-unit-out loss.

    None if the units are too few to tell.
    """
    unit_of = np.empty(len(examples.features), int)
    for number, unit in enumerate(units):
        unit_of[list(unit)] = number
    rows = np.sort(np.random.default_rng(seed).permutation(len(unit_of))[:_MOST_SCENES])
    groups = unit_of[rows]
    targets, weights = examples.targets[rows], examples.weights[rows]
    # A scene whose class lies in its own unit alone says nothing about the penalty.
    holders = np.array([len(set(groups[column > 0])) for column in targets.T])
    judged = np.full(len(rows), len(set(groups)) > 1) if examples.multi_label else targets @ holders > 1
    if not judged.any() or (not examples.multi_label and np.sum(holders > 1) < 2):
        return None
    choices = []
    for skipped in sorted({skippable, 0}, reverse=True):
        features = examples.features[rows, skipped:]
        gram = features @ features.T
        length = max(float(gram.trace()) / len(rows), 1.0)
        found = held_out_scores(gram / length, targets, weights, groups, _DECAYS)
        for decay, scores in zip(_DECAYS, found, strict=True):
            loss, steps = _calibrate(scores[judged], targets[judged], weights[judged], examples.multi_label)
            choices.append(Choice(loss, skipped, decay * length, rows[judged], scores[judged], steps))
    return min(choices, key=lambda choice: choice.loss)


def held_out_scores(
    gram: np.ndarray, targets: np.ndarray, weights: np.ndarray, groups: np.ndarray, penalties: Sequence[float]
) -> list[np.ndarray]:
    """Per penalty, each scene's scores from a ridge regression on the other groups' scenes."""
    roots = np.sqrt(weights)[:, None]
    values, basis = scipy.linalg.eigh((gram + 1) * roots * roots.T, driver="evd")  # The 1 is the bias.
    projected, squares = basis.T @ (roots * targets), np.square(basis)
    shared = [np.flatnonzero(groups == group) for group in np.flatnonzero(np.bincount(groups) > 1)]
    found = []
    for penalty in penalties:
        # With A the inverse of the penalised Gram matrix, group g's held-out error is (A_gg)^-1 (A y)_g.
        inverse = 1 / (values.clip(0) + penalty)
        dual = basis @ (inverse[:, None] * projected)
        errors = dual / (squares @ inverse)[:, None]
        for rows in shared:
            errors[rows] = np.linalg.solve((basis[rows] * inverse) @ basis[rows].T, dual[rows])
        found.append(targets - errors / roots)
    return found


def fit_ridge(examples: Examples, choice: Choice) -> tuple[np.ndarray, np.ndarray]:
    """The kernel and the bias of the chosen regression on all scenes. They give scores, not logits."""
    ridge = Ridge(choice.penalty, solver="cholesky")
    ridge.fit(examples.features[:, choice.skipped :], examples.targets, examples.weights)
    return np.pad(ridge.coef_.T, ((choice.skipped, 0), (0, 0))), ridge.intercept_


def as_logits(scores: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Scores, which lie about 0 and 1, as logits. `step` holds their scale, then a bias per class."""
    return step[0] * (scores - 0.5) + step[1:]


def _calibrate(
    scores: np.ndarray, targets: np.ndarray, weights: np.ndarray, multi_label: bool
) -> tuple[float, list[np.ndarray]]:
    """Platt's scaling: the least cross-entropy of held-out scores, and the iterations that reach it."""
    count, classes = targets.shape
    doubt = 1 / (count + 2)  # Keeps the scale finite when every scene is classified rightly.
    targets = targets * (1 - doubt) + doubt / (2 if multi_label else classes)
    shares = (weights / weights.sum(dtype=np.float64))[:, None]

    def objective(step: np.ndarray) -> tuple[float, np.ndarray]:
        logits, biases = as_logits(scores, step), step[1:]
        if multi_label:
            losses, chances = np.logaddexp(0, logits) - targets * logits, scipy.special.expit(logits)
        else:
            logs = scipy.special.log_softmax(logits, axis=1)
            losses, chances = -targets * logs, np.exp(logs)
        errors = shares * (chances - targets)
        # The biases have a standard normal prior.
        gradient = np.append(np.sum(errors * (scores - 0.5)), errors.sum(axis=0) + biases / count)
        return float(np.sum(shares * losses) + biases @ biases / (2 * count)), gradient

    steps = [np.append(1.0, np.zeros(classes))]
    bounds = [(1, None)] + [(None, None)] * classes
    result = scipy.optimize.minimize(
        objective,
        steps[0],
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        callback=lambda x: steps.append(x.copy()),
    )
    return float(result.fun), steps
