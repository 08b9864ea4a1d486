"""Fits a network's last dense layer to fixed features."""

import functools
import hashlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import keras
import numpy as np

from keras_rs.data.store import ArrayStore
from keras_rs.training.feature_cache import ACTIVE_CACHE
from keras_rs.training.inputs import BatchPredictor, prepare
from keras_rs.training.job import Fitted, Job
from keras_rs.training.label_propagation import with_unlabelled
from keras_rs.training.linear_head import fit_linear_head
from keras_rs.training.ridge import LabelledFeatures


def fit_probe(
    job: Job,
    fitted: Fitted,
    store: ArrayStore,
    *,
    is_frozen: bool = False,
    columns: np.ndarray | slice = slice(None),
    **options: Any,
) -> Fitted:
    """Fits the layer `logits` to the output of the layer `features`, as the recipe's `probe` says.

    Args:
        store: The job's examples, prepared.
        is_frozen: The features do not depend on the training scenes, so other trainings may share them.
        columns: The features that the classifier reads. The others get a weight of 0.
        **options: For `fit_linear_head`.
    """
    extract = _extractor(job, fitted, is_frozen)
    features = extract(store)
    if job.validation is not None:
        held = extract(prepare(job.validation, fitted.preparation, job.imagery))
        options["validation"] = held[:, columns], job.validation.targets
    head = fit_linear_head(
        features[:, columns],
        job.examples.targets,
        job.examples.weights,
        job.examples.groups,
        kind=job.recipe.probe,
        decay=job.recipe.softmax_decay,
        multi_label=job.multi_label,
        seed=job.seed,
        **options,
    )
    if job.unlabelled is not None and job.recipe.is_probe:
        examples = job.examples
        labelled = LabelledFeatures(features, examples.targets, examples.weights, examples.groups, False)
        unlabelled = extract(prepare(job.unlabelled, fitted.preparation, job.imagery))
        head = with_unlabelled(head, labelled, unlabelled, options.get("skippable", 0), job.seed)
    for step, row in enumerate(head.history, 1):
        job.log("softmax", step, **row)
    kernel = np.zeros((features.shape[1], job.class_count), np.float32)
    kernel[columns] = head.kernel
    fitted.network.get_layer("logits").set_weights([kernel, head.bias])
    return replace(fitted, features=features, held_out_logits=head.held_out_logits)


def _extractor(job: Job, fitted: Fitted, is_frozen: bool) -> Callable[[ArrayStore], np.ndarray]:
    """A function from prepared scenes to their features."""
    network, recipe = fitted.network, job.recipe
    features = network.get_layer("features").output
    if len(features.shape) == 4:  # A vector for each cell.
        features = keras.layers.GlobalAveragePooling2D()(features)
    trunk = keras.Model(network.input, features)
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
