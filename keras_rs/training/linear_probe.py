"""Fits a network's last dense layer to fixed features."""

import warnings

import keras
import numpy as np
import tensorflow as tf
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from keras_rs.data.scenes.scene_set import records
from keras_rs.data.scenes.splits import related_units
from keras_rs.data.store import ArrayStore
from keras_rs.training.inputs import Forward, prepare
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
    forward = Forward(extractor, preparation.output_size, job.recipe.precision, views, final=True)
    features = forward(store, "Features")
    mean, deviation = features.mean(axis=0), features.std(axis=0)
    # The floor keeps a feature that hardly varies in training from swamping the rest later.
    deviation = np.maximum(deviation, 0.05 * deviation.mean() + 1e-6)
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
    held = (
        None
        if job.validation is None
        else (forward(prepare(job.validation, preparation), "Features") - mean) / deviation
    )

    def figures() -> dict[str, float]:
        row = {"accuracy": scores(dense(features).numpy(), labels)["accuracy"], "decay": decay}
        return (
            row
            if job.validation is None
            else row | scores(dense(held).numpy(), job.validation.labels, "val_")
        )

    model = keras.Sequential([keras.Input(features.shape[1:]), dense])
    optimizer = LBFGS(model, lambda y, logits: tf.nn.softmax_cross_entropy_with_logits(y, logits))
    for row in optimizer.fit(
        features, job.targets(), iterations, sample_weight=weights, callback=figures, title="Softmax"
    ):
        job.log("softmax", int(row.pop("step")), **row)
    kernel = dense.kernel.numpy() / deviation[:, None]
    network.get_layer("logits").set_weights([kernel, dense.bias.numpy() - mean @ kernel])


def choose_decay(
    features: np.ndarray, labels: np.ndarray, weights: np.ndarray, units: list[list[int]], seed: int
) -> float:
    """The decay with the least cross-validated loss. Related scenes share a fold."""
    order = np.random.default_rng(seed).permutation(len(units))[:_MOST_SCENES]
    folds = np.full(len(labels), -1)
    for place, unit in enumerate(sorted((units[index] for index in order), key=lambda unit: labels[unit[0]])):
        folds[unit] = place % _FOLDS
    trials = []
    for fold in range(_FOLDS):
        fit = (folds >= 0) & (folds != fold)
        held = (folds == fold) & np.isin(labels, labels[fit])
        if held.any() and len(set(labels[fit])) > 1:
            trials.append((fit, held, LogisticRegression(warm_start=True, max_iter=100)))
    if not trials:
        return _FALLBACK_DECAY

    losses: dict[float, float] = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        for decay in _DECAYS:
            losses[decay] = 0.0
            for fit, held, model in trials:
                model.set_params(C=1 / (decay * weights[fit].sum())).fit(
                    features[fit], labels[fit], weights[fit]
                )
                chances = model.predict_proba(features[held])[
                    np.arange(held.sum()), np.searchsorted(model.classes_, labels[held])
                ]
                losses[decay] -= float(weights[held] @ np.log(chances.clip(1e-12)))
            if losses[decay] > min(losses.values()):
                break
    return min(losses, key=lambda decay: losses[decay])
