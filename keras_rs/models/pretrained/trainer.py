"""Trains a pretrained backbone: a linear probe, or fine-tuning."""

import functools
from dataclasses import replace

import keras
import numpy as np
import tensorflow as tf

from keras_rs.classifier.batching import batch_size_for, never_alone, run_batches
from keras_rs.classifier.scene_classifier import VIEW_ORDER
from keras_rs.classifier.structure import structure_of
from keras_rs.data.scenes.pipeline import Batches, dihedral
from keras_rs.data.store import ArrayStore
from keras_rs.layers.precision import mixed_precision
from keras_rs.models.pretrained.recipes import TransferRecipe
from keras_rs.training.gradient_descent import GradientDescent, fit_epochs
from keras_rs.training.inputs import (
    augmented_batches,
    chunks,
    min_max_normalisation,
    prepare,
    to_half,
    validator,
)
from keras_rs.training.job import Fitted, Job
from keras_rs.training.linear_probe import fit_probe
from keras_rs.training.stages import block_output, extra_count, frozen_features
from keras_rs.training.warm_start import copy_features

_LARGEST_CACHE_BYTES = 16 * 2**30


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
    store = prepare(job.examples, preparation, job.imagery)
    if recipe.method == "probe":
        return fit_probe(job, fitted, store, is_frozen=True, skippable=extra_count(network))
    _fine_tune(job, fitted, store)
    if not is_refitted:
        return fitted
    if recipe.features != "last":
        fitted.network = build(features=recipe.features)
        copy_features(network, fitted.network)
    # The features have learnt from every scene, so none is truly held out. That is also why the
    # cross-validation may not drop the earlier blocks here: it would always prefer the last.
    if recipe.refit == "frozen" and len(columns := frozen_features(fitted.network)):
        fitted = fit_probe(job, fitted, store, columns=columns)
        _average_classifiers(fitted.network, network)
    else:
        fitted = fit_probe(job, fitted, store)
    return replace(fitted, held_out_logits=None)


def _average_classifiers(network: keras.Model, tuned: keras.Model) -> None:
    """Makes the logits the mean of both networks'. `tuned` has only the last of `network`'s features."""
    (kernel, bias), (tuned_kernel, tuned_bias) = (
        model.get_layer("logits").get_weights() for model in (network, tuned)
    )
    kernel[-len(tuned_kernel) :] += tuned_kernel
    network.get_layer("logits").set_weights([kernel / 2, (bias + tuned_bias) / 2])


def _fine_tune(job: Job[TransferRecipe], fitted: Fitted, store: ArrayStore) -> None:
    recipe, network = job.recipe, fitted.network
    batches = augmented_batches(job, store, job.targets(recipe.label_smoothing), job.seed)
    batches = replace(batches, jitter=(recipe.jitter, 100 * recipe.jitter))  # These pixels run to 255.
    if job.redraw is None and (halves := _split_at_frozen(network, recipe, len(store))):
        trunk, network = halves
        batches = _cached(batches, trunk, store, min(recipe.cached_views, batches.views), recipe.precision)
    rates = dict.fromkeys(structure_of(fitted.network).added, 1.0)
    loop = GradientDescent(
        network, recipe, job.strategy, factor=lambda layer: rates.get(layer.name, recipe.pretrained_rate)
    )
    fit_epochs(job, loop, batches, validator(job, fitted), fitted)


def _split_at_frozen(
    network: keras.Model, recipe: TransferRecipe, scene_count: int
) -> tuple[keras.Model, keras.Model] | None:
    """The frozen trunk and the rest, if caching the trunk's output is possible and pays."""
    if not isinstance(recipe.freeze, str) or not recipe.cached_views or recipe.jitter:
        return None
    boundary = [block_output(network, recipe.freeze)]
    boundary += [layer.output for layer in network.layers if layer.name == "other_bands"]
    views = recipe.cached_views if recipe.flips else 1
    size = 2 * scene_count * views * sum(int(np.prod(tensor.shape[1:])) for tensor in boundary)
    if views >= recipe.epochs or size > _LARGEST_CACHE_BYTES:
        return None
    try:
        return keras.Model(network.input, boundary), keras.Model(
            boundary if len(boundary) > 1 else boundary[0], network.output
        )
    except ValueError:  # The layer lies inside a block, so other paths lead around it.
        return None


def _cached(batches: Batches, trunk: keras.Model, store: ArrayStore, views: int, precision: str) -> Batches:
    @tf.function(input_signature=[tf.TensorSpec((None, *store[0].shape), tf.float16)], autograph=False)
    def run(images: tf.Tensor) -> list[tf.Tensor]:
        with mixed_precision(trunk, precision):
            return [to_half(output) for output in keras.tree.flatten(trunk(tf.cast(images, tf.float32)))]

    def read(at: int) -> np.ndarray:
        return dihedral(store[at // views], VIEW_ORDER[at % views])

    caches = [ArrayStore() for _ in trunk.outputs]
    images = chunks(read, len(store) * views, batch_size_for(trunk, store[0].shape), "Frozen trunk")
    for parts in run_batches(never_alone(run), images):
        for cache, outputs in zip(caches, parts, strict=True):
            for output in outputs:
                cache.append(output)
    return replace(
        batches, read=lambda index, view: tuple(cache[index * views + view] for cache in caches), views=views
    )
