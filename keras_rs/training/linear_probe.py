"""Fits a network's last dense layer to fixed features."""

import functools
import hashlib
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import keras
import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedGroupKFold
from threadpoolctl import threadpool_limits

from keras_rs.data.scenes.scene_set import records
from keras_rs.data.scenes.splits import related_units
from keras_rs.data.store import ArrayStore
from keras_rs.training.feature_cache import ACTIVE_CACHE
from keras_rs.training.inputs import BatchPredictor, prepare
from keras_rs.training.job import Fitted, Job
from keras_rs.training.lbfgs import LBFGS
from keras_rs.training.losses import loss_for
from keras_rs.training.ridge import Examples, as_logits, choose_ridge, fit_ridge

_DECAYS = (1.0, 0.1, 0.01, 1e-3, 1e-4)
_FALLBACK_DECAY = 0.01
_FOLDS, _MOST_SCENES = 4, 5000


class Probe(NamedTuple):
    """How to fit the classifier.

    Attributes:
        kind: "logistic" or "ridge" regression.
        decay: The weight of half the squared weights in a logistic regression. If it is None,
            cross-validation on the training scenes chooses it.
        iterations: The most that L-BFGS may take for a logistic regression.
        skippable: Ridge regression leaves out so many of the first features, if it does better without.
        is_frozen: The features do not depend on the training scenes, so other trainings may share them.
        columns: The features that the classifier reads. The others get a weight of 0.
    """

    kind: str = "logistic"
    decay: float | None = None
    iterations: int = 300
    skippable: int = 0
    is_frozen: bool = False
    columns: np.ndarray | slice = slice(None)


class _Linear(NamedTuple):
    kernel: np.ndarray
    bias: np.ndarray
    held_out_logits: np.ndarray | None


def fit_probe(job: Job, fitted: Fitted, store: ArrayStore, probe: Probe) -> Fitted:
    """Fits the layer `logits` to the output of the layer `features`."""
    extract = _extractor(job, fitted, probe.is_frozen)
    features = extract(store)
    mean, deviation = standardisation(features[:, probe.columns])

    def standardised(values: np.ndarray) -> np.ndarray:
        return (values[:, probe.columns] - mean) / deviation

    examples = Examples(standardised(features), job.targets(), job.scene_weights(), job.multi_label)
    validation = None
    if job.validation is not None:
        validation = standardised(extract(prepare(job.validation, fitted.preparation, job.imagery)))

    # The folds of the logistic regression are stratified by class, which several labels do not allow.
    is_ridge = probe.decay is None and (probe.kind == "ridge" or job.multi_label)
    linear = _fit_ridge(job, examples, validation, probe.skippable) if is_ridge else None
    linear = linear or _fit_logistic(job, examples, validation, probe)
    kernel = np.zeros((features.shape[1], job.class_count), linear.kernel.dtype)
    kernel[probe.columns] = linear.kernel / deviation[:, None]
    fitted.network.get_layer("logits").set_weights([kernel, linear.bias - mean @ kernel[probe.columns]])
    return replace(fitted, features=features, held_out_logits=linear.held_out_logits)


def standardisation(features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each feature's mean and deviation."""
    mean, deviation = features.mean(axis=0), features.std(axis=0)
    # The floor keeps a feature that hardly varies in training from swamping the rest later.
    return mean, np.maximum(deviation, max(0.05 * deviation.mean(), 1e-3 * np.abs(mean).mean()) + 1e-6)


def _extractor(job: Job, fitted: Fitted, is_frozen: bool) -> Callable[[ArrayStore], np.ndarray]:
    """A function from prepared scenes to their features."""
    network, recipe = fitted.network, job.recipe
    trunk = keras.Model(network.input, network.get_layer("features").output)
    predict = BatchPredictor(
        trunk, fitted.preparation.output_size, recipe.precision, fitted.views, final=True
    )
    extract = functools.partial(predict, title="Features")
    if not is_frozen or (cache := ACTIVE_CACHE.get()) is None:
        return extract
    digest = hashlib.sha256(repr(recipe).encode())
    for weights in trunk.get_weights():
        digest.update(weights.tobytes())
    return lambda store: cache.features(digest.digest(), store, extract)


def _fit_ridge(job: Job, examples: Examples, validation: np.ndarray | None, skippable: int) -> _Linear | None:
    choice = choose_ridge(examples, related_units(records(job.scenes)), job.seed, skippable)
    if choice is None:
        return None
    kernel, bias = fit_ridge(examples, choice)
    judged, weights = job.scenes.subset(choice.rows.tolist()), examples.weights[choice.rows]
    for number, step in enumerate(choice.steps, 1):
        row = job.scores(as_logits(choice.scores, step), judged, weights=weights)
        row["decay"] = choice.penalty / len(examples.features)
        if job.validation is not None:
            row |= job.scores(as_logits(validation @ kernel + bias, step), job.validation, "val_")
        job.log("softmax", number, **row)
    last, held_out = choice.steps[-1], np.full_like(examples.targets, np.nan)
    held_out[choice.rows] = as_logits(choice.scores, last)
    return _Linear(last[0] * kernel, as_logits(bias, last), held_out)


def _fit_logistic(job: Job, examples: Examples, validation: np.ndarray | None, probe: Probe) -> _Linear:
    features, targets, weights, _ = examples
    decay, held_out = probe.decay or _FALLBACK_DECAY, None
    if probe.decay is None and not job.multi_label:
        units = related_units(records(job.scenes))
        decay, held_out = choose_decay(features, job.scenes.labels, weights, units, job.seed)
    penalty = keras.regularizers.L2(decay / 2)
    dense = keras.layers.Dense(
        job.class_count, kernel_initializer="zeros", kernel_regularizer=penalty, dtype="float32"
    )

    def metrics() -> dict[str, float]:
        row = {"accuracy": job.scores(dense(features).numpy(), job.scenes)["accuracy"], "decay": decay}
        if job.validation is not None:
            row |= job.scores(dense(validation).numpy(), job.validation, "val_")
        return row

    optimizer = LBFGS(keras.Sequential([keras.Input(features.shape[1:]), dense]), loss_for(job.multi_label))
    for row in optimizer.fit(
        features, targets, probe.iterations, sample_weight=weights, callback=metrics, title="Softmax"
    ):
        job.log("softmax", int(row.pop("step")), **row)
    return _Linear(dense.kernel.numpy(), dense.bias.numpy(), held_out)


@contextmanager
def logistic_fitting() -> Iterator[None]:
    """For scikit-learn's L-BFGS. With more than one thread, SciPy's and NumPy's pools stall each other."""
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        yield


def choose_decay(
    features: np.ndarray, labels: np.ndarray, weights: np.ndarray, units: list[list[int]], seed: int
) -> tuple[float, np.ndarray | None]:
    """The decay with the least cross-validated loss, and the held-out logits that it gives."""
    folds = [
        (fit, held, LogisticRegression(warm_start=True, max_iter=100))
        for fit, held in grouped_folds(labels, units, seed)
    ]
    if not folds:
        return _FALLBACK_DECAY, None
    best: tuple[float, float, np.ndarray | None] = (np.inf, _FALLBACK_DECAY, None)
    with logistic_fitting():
        for decay in _DECAYS:
            loss, logits = 0.0, np.full((len(labels), labels.max() + 1), np.nan, np.float32)
            for fit, held, model in folds:
                model.set_params(C=1 / (decay * weights[fit].sum()))
                chances = np.zeros(logits[held].shape)
                model.fit(features[fit], labels[fit], weights[fit])
                chances[:, model.classes_] = model.predict_proba(features[held])
                logits[held] = np.log(chances.clip(1e-12))
                loss -= float(weights[held] @ logits[held, labels[held]])
            if loss >= best[0]:
                break
            best = loss, decay, logits
    return best[1:]


def grouped_folds(
    labels: np.ndarray, units: list[list[int]], seed: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The rows to fit and the rows to judge. Related scenes share a fold."""
    chosen = [units[index] for index in np.random.default_rng(seed).permutation(len(units))[:_MOST_SCENES]]
    groups, rows = np.array([(number, row) for number, unit in enumerate(chosen) for row in unit]).T
    count, folds = min(_FOLDS, len(chosen), np.bincount(labels[rows]).max()), []
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # Of classes smaller than `count`.
        for fit, held in StratifiedGroupKFold(count).split(rows, labels[rows], groups) if count > 1 else ():
            fit, held = rows[fit], rows[held][np.isin(labels[rows[held]], labels[rows[fit]])]
            if len(held) and len(set(labels[fit])) > 1:
                folds.append((fit, held))
    return folds
