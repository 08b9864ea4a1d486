"""Trains a pretrained backbone: a linear probe, or fine-tuning."""

import functools
from dataclasses import replace

import keras

from keras_rs.backbones.recipes import TransferRecipe
from keras_rs.classifier.structure import structure_of
from keras_rs.training.fine_tuning import fine_tune
from keras_rs.training.inputs import (
    min_max_normalisation,
)
from keras_rs.training.job import Fitted, Job
from keras_rs.training.linear_probe import fit_probe
from keras_rs.training.stages import extra_count, frozen_features
from keras_rs.training.warm_start import copy_features


def fit(job: Job[TransferRecipe]) -> Fitted:
    """Trains the job's network. Fine-tuning saves a checkpoint after each epoch."""
    recipe = job.recipe
    rgb = [band - 1 for band in recipe.rgb_bands]
    preparation = min_max_normalisation(job.imagery, recipe.size, top=255, together=rgb)
    build = functools.partial(
        job.builder,
        job.class_count,
        (recipe.size, recipe.size, job.imagery.band_count),
        weights=recipe.weights,
        rgb_bands=recipe.rgb_bands,
        freeze=recipe.freeze,
        dropout=recipe.dropout,
        classifier_activation=None,
        seed=job.seed,
        **recipe.builder_arguments(),
        **recipe.input_arguments(job.imagery, preparation.centre, preparation.spread),
    )
    # A classifier that is to be fitted again leaves the earlier blocks until then, so that the frozen
    # part's output can be cached.
    is_refitted = recipe.method == "finetune" and recipe.refit
    network = build(features="last" if is_refitted else recipe.features)
    if job.start is not None:
        copy_features(job.start, network)
    fitted = Fitted(preparation, network, recipe.views)
    if recipe.method == "probe":
        return fit_probe(job, fitted, is_frozen=True, skippable=extra_count(network))
    rates = dict.fromkeys(structure_of(network).added, 1.0)
    fine_tune(job, fitted, spread=100, factor=lambda layer: rates.get(layer.name, recipe.pretrained_rate))
    if not is_refitted:
        return fitted
    if recipe.features != "last":
        fitted.network = build(features=recipe.features)
        copy_features(network, fitted.network)
    # The features have learnt from every scene, so none is truly held out. That is also why the
    # cross-validation may not drop the earlier blocks here: it would always prefer the last.
    if recipe.refit == "frozen" and len(columns := frozen_features(fitted.network)):
        fitted = fit_probe(job, fitted, columns=columns)
        _average_classifiers(fitted.network, network)
    else:
        fitted = fit_probe(job, fitted)
    return replace(fitted, held_out_logits=None)


def _average_classifiers(network: keras.Model, tuned: keras.Model) -> None:
    """Makes the logits the mean of both networks'. `tuned` has only the last of `network`'s features."""
    (kernel, bias), (tuned_kernel, tuned_bias) = (
        model.get_layer("logits").get_weights() for model in (network, tuned)
    )
    kernel[-len(tuned_kernel) :] += tuned_kernel
    network.get_layer("logits").set_weights([kernel / 2, (bias + tuned_bias) / 2])
