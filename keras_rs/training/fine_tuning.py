"""Trains a network by gradient descent, and runs its frozen part only once where that pays."""

from dataclasses import replace

import keras
import numpy as np

from keras_rs.classifier.runner import Runner
from keras_rs.classifier.structure import structure_of
from keras_rs.errors import KerasRSError
from keras_rs.scenes.orientations import VIEW_ORDER, dihedral
from keras_rs.scenes.pipeline import Batches
from keras_rs.scenes.store import ArrayStore
from keras_rs.training.gradient_descent import GradientDescent, fit_epochs
from keras_rs.training.inputs import FLOAT16_MAX, augmented_batches, prepare, validator
from keras_rs.training.job import Fitted, Job
from keras_rs.training.own_networks import copied
from keras_rs.training.stages import block_output

_LARGEST_CACHE_BYTES = 16 * 2**30


def fine_tune(job: Job, fitted: Fitted, spread: float) -> None:
    """Trains `fitted.network`, whose layers are frozen as the recipe's `freeze` says.

    `spread` is about two deviations of the prepared values, by which `jitter` shifts them at most.
    """
    if job.recipe.lora_rank is None:
        _descend(job, fitted, spread, getattr(job.recipe, "pretrained_rate", 1.0))
        return
    adapted = _with_low_rank(fitted.network, job.recipe.lora_rank, job.seed)
    _descend(job, replace(fitted, network=adapted), spread, 1.0)
    for layer in fitted.network.layers:
        trained = adapted.get_layer(layer.name)
        layer.set_weights(trained.merged_weights() if _is_block(layer) else trained.get_weights())


def _descend(job: Job, fitted: Fitted, spread: float, pretrained_rate: float) -> None:
    recipe = job.recipe
    network = fitted.network
    structure = structure_of(network)
    ratios = getattr(recipe, "patch_ratio", None)
    store = prepare(job.examples, fitted.preparation, job.imagery)
    batches = augmented_batches(job, store, job.targets(recipe.label_smoothing), job.seed, ratios)
    batches = replace(batches, jitter=(recipe.jitter, spread * recipe.jitter))
    inputs_recur = not (recipe.jitter or ratios or job.redraw)
    if inputs_recur and (halves := _split_at_frozen(job, network, len(store))):
        trunk, network = halves
        batches = _cached(batches, trunk, store, min(recipe.cached_views, batches.views), recipe.precision)

    def factor(layer: keras.Layer) -> float:
        return 1.0 if layer.name in (*structure.added, *structure.classifiers) else pretrained_rate

    loop = GradientDescent(network, recipe, job.strategy, factor=factor)
    fit_epochs(job, loop, batches, validator(job, fitted), fitted)


def _is_block(layer: keras.Layer) -> bool:
    return hasattr(layer, "merged_weights")


def _with_low_rank(network: keras.Model, rank: int, seed: int) -> keras.Model:
    """A copy that trains only its head, and low-rank updates in its unfrozen blocks (Hu et al. 2022)."""
    adapted = [layer for layer in network.layers if _is_block(layer) and layer.trainable]
    if not adapted:
        raise KerasRSError(
            f"{network.name} has no transformer block of ours to train. Leave out `lora_rank`."
        )
    seeds = np.random.default_rng(seed)

    def copy(layer: keras.Layer) -> keras.Layer:
        if layer not in adapted:
            return copied(layer, with_weights=False)
        config = layer.get_config() | {"rank": rank, "seed": int(seeds.integers(2**30))}
        return type(layer).from_config(config)

    clone = keras.models.clone_model(network, copy(network.layers[0]).output, copy)
    structure = structure_of(network)
    for layer in network.layers:
        is_head = layer.name in (*structure.added, *structure.classifiers)
        twin = clone.get_layer(layer.name)
        copies = twin.non_trainable_weights if layer in adapted else twin.weights
        for weight, target in zip(layer.weights, copies, strict=True):
            target.assign(weight)
        if layer.weights and not is_head and layer not in adapted:
            twin.trainable = False
    return clone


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
    turned = (dihedral(store[index], view) for index in range(len(store)) for view in VIEW_ORDER[:views])
    runner = Runner.of(trunk, precision=precision)
    caches = [ArrayStore() for _ in trunk.outputs]
    for outputs in runner(turned, len(store) * views, "Describing the scenes, once for all epochs"):
        for cache, output in zip(caches, outputs, strict=True):
            cache.append(output.clip(-FLOAT16_MAX, FLOAT16_MAX).astype(np.float16))
    return replace(
        batches, read=lambda index, view: tuple(cache[index * views + view] for cache in caches), views=views
    )
