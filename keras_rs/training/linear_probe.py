"""Fits a network's last dense layer to fixed features."""

import warnings

import keras
import numpy as np
import tensorflow as tf
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedGroupKFold

from keras_rs.data.scenes.scene_set import records
from keras_rs.data.scenes.splits import related_units
from keras_rs.data.store import ArrayStore
from keras_rs.training.inputs import BatchPredictor, prepare
from keras_rs.training.job import Fitted, Job, scores
from keras_rs.training.lbfgs import LBFGS

_DECAYS = (1.0, 0.1, 0.01, 1e-3, 1e-4)
_FALLBACK_DECAY = 0.01
_FOLDS, _MOST_SCENES = 4, 5000


def fit_softmax(
    job: Job, fitted: Fitted, store: ArrayStore, decay: float | None, iterations: int = 300
) -> None:
    """Fits the layer `logits` to the output of the layer `features`, by L-BFGS.

    `decay` weighs half the squared weights, on standardised features. If it is None, cross-validation on
    the training scenes chooses it.
    """
    preparation, network, views = fitted
    extractor = keras.Model(network.input, network.get_layer("features").output)
    predict = BatchPredictor(extractor, preparation.output_size, job.recipe.precision, views, final=True)
    features = predict(store, "Features")
    mean, deviation = features.mean(axis=0), features.std(axis=0)
    # The floor keeps a feature that hardly varies in training from swamping the rest later.
    deviation = np.maximum(deviation, max(0.05 * deviation.mean(), 1e-3 * np.abs(mean).mean()) + 1e-6)
    features = (features - mean) / deviation
    labels, weights = job.scenes.labels, job.scene_weights()
    decay = decay or choose_decay(features, labels, weights, related_units(records(job.scenes)), job.seed)

    dense = keras.layers.Dense(
        job.class_count,
        kernel_initializer="zeros",
        kernel_regularizer=keras.regularizers.L2(decay / 2),
        dtype="float32",
    )
    dense.build(features.shape)
    held = job.validation and (predict(prepare(job.validation, preparation), "Features") - mean) / deviation

    def metrics() -> dict[str, float]:
        row = {"accuracy": scores(dense(features).numpy(), labels)["accuracy"], "decay": decay}
        return row | scores(dense(held).numpy(), job.validation.labels, "val_") if job.validation else row

    model = keras.Sequential([keras.Input(features.shape[1:]), dense])
    optimizer = LBFGS(model, lambda y, logits: tf.nn.softmax_cross_entropy_with_logits(y, logits))
    for row in optimizer.fit(
        features, job.targets(), iterations, sample_weight=weights, callback=metrics, title="Softmax"
    ):
        job.log("softmax", int(row.pop("step")), **row)
    kernel = dense.kernel.numpy() / deviation[:, None]
    network.get_layer("logits").set_weights([kernel, dense.bias.numpy() - mean @ kernel])


def choose_decay(
    features: np.ndarray, labels: np.ndarray, weights: np.ndarray, units: list[list[int]], seed: int
) -> float:
    """The decay with the least cross-validated loss. Related scenes share a fold."""
    chosen = [units[index] for index in np.random.default_rng(seed).permutation(len(units))[:_MOST_SCENES]]
    groups, rows = np.array([(number, row) for number, unit in enumerate(chosen) for row in unit]).T
    count, trials = min(_FOLDS, len(chosen), np.bincount(labels[rows]).max()), []
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # Of classes smaller than `count`.
        for fit, held in StratifiedGroupKFold(count).split(rows, labels[rows], groups) if count > 1 else ():
            fit, held = rows[fit], rows[held][np.isin(labels[rows[held]], labels[rows[fit]])]
            if len(held) and len(set(labels[fit])) > 1:
                trials.append((fit, held, LogisticRegression(warm_start=True, max_iter=100)))
    if not trials:
        return _FALLBACK_DECAY

    losses: dict[float, float] = {}
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        for decay in _DECAYS:
            losses[decay] = 0.0
            for fit, held, model in trials:
                model.set_params(C=1 / (decay * weights[fit].sum()))
                chances = model.fit(features[fit], labels[fit], weights[fit]).predict_proba(features[held])
                truth = chances[np.arange(len(held)), np.searchsorted(model.classes_, labels[held])]
                losses[decay] -= float(weights[held] @ np.log(truth.clip(1e-12)))
            if losses[decay] > min(losses.values()):
                break
    return min(losses, key=lambda decay: losses[decay])
