"""Fits a network's last dense layer to fixed features."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, cast

import keras
import numpy as np

from keras_rs.classifier.frozen import freeze
from keras_rs.raster.resampling import for_model
from keras_rs.scenes.scene_set import SceneSet
from keras_rs.training.devices import has_accelerator
from keras_rs.training.job import Examples, Fitted, Job
from keras_rs.training.label_propagation import with_unlabelled
from keras_rs.training.linear_head import fit_linear_head
from keras_rs.training.ridge import LabelledFeatures


def fit_probe(
    job: Job,
    fitted: Fitted,
    *,
    is_frozen: bool = False,
    columns: np.ndarray | slice = slice(None),
    **options: Any,
) -> Fitted:
    """Fits the layer `logits` to the output of the layer `features`, as the recipe's `probe` says.

    Args:
        is_frozen: The features do not depend on the training scenes, so they are kept in the cache.
        columns: The features that the classifier reads. The others get a weight of 0.
        **options: For `fit_linear_head`.
    """
    extract = _extractor(job, fitted, is_frozen)
    features = extract(job.examples)
    if job.validation is not None:
        held = extract(job.validation)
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
        unlabelled = extract(job.unlabelled)
        head = with_unlabelled(head, labelled, unlabelled, options.get("skippable", 0), job.seed)
    for step, row in enumerate(head.history, 1):
        job.log("softmax", step, **row)
    kernel = np.zeros((features.shape[1], job.class_count), np.float32)
    kernel[columns] = head.kernel
    fitted.network.get_layer("logits").set_weights([kernel, head.bias])
    return replace(fitted, features=features, held_out_logits=head.held_out_logits)


def _extractor(job: Job, fitted: Fitted, is_frozen: bool) -> Callable[[SceneSet | Examples], np.ndarray]:
    """A function from scenes to their features."""
    features = fitted.network.get_layer("features").output
    if len(features.shape) == 4:  # A vector for each cell.
        features = keras.layers.GlobalAveragePooling2D()(features)
    trunk = keras.Model(fitted.network.input, features)
    # A CPU computes them as the trained model will, so that its evaluation shares the graph and the cache.
    precision = job.recipe.precision if has_accelerator() else "float32"
    frozen = freeze(trunk, fitted.preparation, views=fitted.views, precision=precision, keep=is_frozen)

    def extract(scenes: SceneSet | Examples) -> np.ndarray:
        images = (for_model(scenes.pixels(index), job.imagery.tile_size) for index in range(len(scenes)))
        return frozen.stacked(cast(Iterable[np.ndarray], images), len(scenes), "Features")

    return extract
