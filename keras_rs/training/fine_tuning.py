"""Trains a network by gradient descent, and runs its frozen part only once where that pays."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import keras
import numpy as np
import tensorflow as tf

from keras_rs.classifier.batching import batch_size_for, never_alone, run_batches
from keras_rs.layers.precision import mixed_precision
from keras_rs.scenes.orientations import VIEW_ORDER, dihedral
from keras_rs.scenes.pipeline import Batches
from keras_rs.scenes.store import ArrayStore
from keras_rs.training.gradient_descent import GradientDescent, fit_epochs
from keras_rs.training.inputs import augmented_batches, chunks, prepare, to_half, validator
from keras_rs.training.job import Fitted, Job
from keras_rs.training.stages import block_output

_LARGEST_CACHE_BYTES = 16 * 2**30


def fine_tune(
    job: Job,
    fitted: Fitted,
    spread: float,
    ratios: Sequence[float] | None = None,
    factor: Callable[[keras.Layer], float] = lambda layer: 1.0,
) -> None:
    """Trains `fitted.network`, whose layers are frozen as the recipe's `freeze` says.

    Args:
        spread: About two deviations of the prepared values, by which `jitter` shifts them at most.
        ratios: Train on random patches with these shares of a scene's side.
        factor: From a layer, the factor on its learning rate.
    """
    recipe = job.recipe
    network = fitted.network
    store = prepare(job.examples, fitted.preparation, job.imagery)
    batches = augmented_batches(job, store, job.targets(recipe.label_smoothing), job.seed, ratios)
    batches = replace(batches, jitter=(recipe.jitter, spread * recipe.jitter))
    inputs_recur = not (recipe.jitter or ratios or job.redraw)
    if inputs_recur and (halves := _split_at_frozen(job, network, len(store))):
        trunk, network = halves
        batches = _cached(batches, trunk, store, min(recipe.cached_views, batches.views), recipe.precision)
    loop = GradientDescent(network, recipe, job.strategy, ratios=ratios, factor=factor)
    fit_epochs(job, loop, batches, validator(job, fitted), fitted)


def _split_at_frozen(
    job: Job, network: keras.Model, scene_count: int
) -> tuple[keras.Model, keras.Model] | None:
    """The frozen trunk and the rest, if caching the trunk's output is possible and pays."""
    recipe = job.recipe
    if not isinstance(recipe.freeze, str) or not recipe.cached_views:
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
