"""The trainer for any network that a builder returns."""

from dataclasses import replace

import keras
import numpy as np

from keras_rs.classifier.logits import last_activation, with_logits
from keras_rs.classifier.preparation import ScenePreparation
from keras_rs.classifier.structure import structure_of
from keras_rs.data.raster.imagery import Imagery
from keras_rs.errors import KerasRSError, warn
from keras_rs.progress import status
from keras_rs.training.gradient_descent import GradientDescent, fit_epochs
from keras_rs.training.inputs import (
    augmented_batches,
    min_max_normalisation,
    prepare,
    square_size,
    validator,
    z_score_normalisation,
)
from keras_rs.training.job import Fitted, Job
from keras_rs.training.own_networks import fresh_network, is_pretrained
from keras_rs.training.recipes import GeneralRecipe
from keras_rs.training.warm_start import copy_features


def fit(job: Job[GeneralRecipe]) -> Fitted:
    """Trains the builder's network by gradient descent."""
    shape = (job.recipe.size, job.recipe.size, job.imagery.band_count)
    network = fresh_network(job.builder, job.checkpoint.identity["model"], job.class_count, shape, job.seed)
    _settle_normalisation(job, network)
    recipe = job.recipe
    preparation, spread = _preparation(job.imagery, recipe)
    network = _without_activation(network, job.multi_label)
    _warn_if_it_cannot_load(network)
    if job.start is not None:
        copy_features(job.start, network)
    fitted = Fitted(preparation, network)
    store = prepare(job.examples, preparation, job.imagery)
    batches = augmented_batches(job, store, job.targets(recipe.label_smoothing), job.seed)
    batches = replace(batches, jitter=(recipe.jitter, spread * recipe.jitter))
    fit_epochs(job, GradientDescent(network, recipe, job.strategy), batches, validator(job, fitted), fitted)
    return fitted


def _settle_normalisation(job: Job[GeneralRecipe], network: keras.Model) -> None:
    """Unless the user chose one, puts the range that the network takes into the job's recipe."""
    if job.recipe.normalisation is not None:
        return
    pixels = structure_of(network).pixels
    if pixels is None:
        assumed = (
            "so it gets z-scores. If it needs another, set normalisation to 0_to_1, -1_to_1 or 0_to_255."
        )
        if is_pretrained(network):
            warn(f"The network is pretrained on pixel values of an unknown range, {assumed}")
        else:
            status(f"The network asks for no range of pixel values, {assumed}")
    job.recipe = job.recipe.updated({"normalisation": pixels or "z_score"})
    job.checkpoint.identity["recipe"]["normalisation"] = job.recipe.normalisation


def _preparation(imagery: Imagery, recipe: GeneralRecipe) -> tuple[ScenePreparation, float]:
    """The preparation, and about two deviations of its values, by which `jitter` shifts them at most."""
    size = square_size(imagery, recipe.size)
    if recipe.normalisation == "z_score":
        return z_score_normalisation(imagery, *size), 2.0
    if recipe.normalisation == "stored":
        zeros = np.zeros(imagery.band_count)
        return ScenePreparation(*size, imagery.mean, zeros.tolist(), (zeros + 1).tolist()), 2 * float(
            np.mean(imagery.std)
        )
    if recipe.normalisation == "0_to_255":
        return min_max_normalisation(imagery, recipe.size, 255), 100.0
    unit = min_max_normalisation(imagery, recipe.size, 1)
    if recipe.normalisation == "0_to_1":
        return unit, 0.4
    half = unit.spread / 2
    return ScenePreparation(*size, imagery.mean, (unit.centre + half).tolist(), half.tolist()), 0.8


def _without_activation(network: keras.Model, multi_label: bool) -> keras.Model:
    last = network.layers[-1]
    is_output, activation = last.output is network.output, getattr(last, "activation", None)
    if is_output and isinstance(last, keras.layers.Softmax):
        network = keras.Model(network.input, last.input, name=network.name)
    elif is_output and activation in (keras.activations.softmax, keras.activations.sigmoid):
        last.activation = keras.activations.linear
    left = last_activation(network, [side or 128 for side in network.input_shape[1:]])
    if multi_label and (left == "softmax" or network.output_shape[-1] == 1):
        raise KerasRSError("A multi-label network must give a logit or a sigmoid per label.")
    return with_logits(network, left)


def _warn_if_it_cannot_load(network: keras.Model) -> None:
    try:
        keras.saving.deserialize_keras_object(keras.saving.serialize_keras_object(network), safe_mode=True)
    except Exception:  # Keras raises many kinds.
        warn(
            "A file with this network will not load again. Replace Lambda layers, and give each class of "
            "your own a get_config and @keras.saving.register_keras_serializable()."
        )
