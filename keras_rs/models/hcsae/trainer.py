"""Trains HCSAE: each level without labels, then the softmax."""

import math
from collections.abc import Sequence

import keras
import numpy as np

from keras_rs.classifier.batching import run_batches
from keras_rs.data.scenes.pipeline import dihedral
from keras_rs.data.store import ArrayStore
from keras_rs.models.hcsae.layers import ConvolutionalEncoder, SparseAutoEncoder, ZCAWhitening
from keras_rs.models.hcsae.network import hcsae
from keras_rs.models.hcsae.recipes import HCSAERecipe
from keras_rs.training.gradient_descent import squared_error
from keras_rs.training.inputs import BatchPredictor, chunks, min_max_normalisation, prepare
from keras_rs.training.job import Fitted, Job
from keras_rs.training.lbfgs import LBFGS
from keras_rs.training.linear_probe import fit_probe
from keras_rs.training.warm_start import copy_features

_CHUNK = 2048
# The activations that L-BFGS evaluates at once. Patches that fit in one chunk need no pass for their mean.
_ACTIVATIONS = 2**23
# Of the patches' mean variance. It keeps the contrast of flat patches from being blown up.
_VARIANCE_FLOOR = 0.02


def fit(job: Job[HCSAERecipe]) -> Fitted:
    """Trains the job's network, with a checkpoint after each level."""
    recipe = job.recipe
    preparation = min_max_normalisation(job.imagery, recipe.size, top=1)
    shape = preparation.output_size
    network = hcsae(
        job.class_count, shape, classifier_activation=None, seed=job.seed, **recipe.arguments_of(hcsae)
    )
    if job.start is not None:
        copy_features(job.start, network)
    elif job.checkpoint.done:
        network.set_weights(job.checkpoint.arrays)
    stores = [
        prepare(scenes, preparation, job.imagery)
        for scenes in (job.examples, job.unlabelled)
        if scenes is not None
    ]
    for level in range(job.checkpoint.done, recipe.levels if job.start is None else 0):
        encoder = network.get_layer(f"encoder_{level + 1}")
        _fit_level(job, level, encoder, _sample_patches(job, level, network, stores))
        job.save(level + 1, network.get_weights())
    # The means come first. The covariances vary so much within a class that they would hide other imagery.
    width = sum(recipe.units) if recipe.features == "covariance" else None
    fitted = Fitted(preparation, network, recipe.views, novelty_width=width)
    return fit_probe(job, fitted, stores[0], iterations=recipe.softmax_iterations)


def _sample_patches(
    job: Job[HCSAERecipe], level: int, network: keras.Model, stores: Sequence[ArrayStore]
) -> np.ndarray:
    """Flattened patches of a level's input, from random places."""
    recipe, random = job.recipe, np.random.default_rng([job.seed, level])
    sources = [(store, index) for store in stores for index in range(len(store))]
    if recipe.patches_per_scene:
        each = recipe.patches_per_scene[level]
    else:
        each = math.ceil(recipe.patches[level] / len(sources))
        sources = [
            sources[index] for index in np.sort(random.permutation(len(sources))[: recipe.patches[level]])
        ]
    views = random.integers(8 if recipe.views != 1 else 1, size=len(sources))

    def read(at: int) -> np.ndarray:
        store, index = sources[at]
        return dihedral(store[index], views[at])

    encoder = network.get_layer(f"encoder_{level + 1}")
    below = (
        BatchPredictor(keras.Model(network.input, encoder.input), network.input_shape[1:], "float32")
        if level
        else None
    )
    side, (height, width, channels) = encoder.patch_size, encoder.input.shape[1:]
    patches = np.empty((len(sources), each, side, side, channels), np.float32)
    batches = chunks(read, len(sources), below.batch_size if below else 64, f"Level {level + 1} patches")
    maps = (one for batch in (run_batches(below.function, batches) if below else batches) for one in batch)
    for at, one in enumerate(maps):
        rows = random.integers(height - side + 1, size=(each, 1, 1)) + np.arange(side)[:, None]
        patches[at] = one[rows, random.integers(width - side + 1, size=(each, 1, 1)) + np.arange(side)]
    return patches.reshape(len(sources) * each, -1)


def normalise_patches(patches: np.ndarray, contrast: bool) -> float:
    """Removes each patch's mean and, if asked, its contrast, in place. Returns the floor on the variance."""
    patches -= patches.mean(axis=1, keepdims=True)
    variances = np.einsum("ij,ij->i", patches, patches) / patches.shape[1]
    floor = max(_VARIANCE_FLOOR * float(variances.mean()), 1e-8)
    if contrast:
        patches /= np.sqrt(variances + floor)[:, None]
        variances /= variances + floor
    limit = 3 * math.sqrt(variances.mean())  # Only the filters' learning sees this clipping.
    np.clip(patches, -limit, limit, out=patches)
    return floor


def optimizer_for(autoencoder: SparseAutoEncoder, seed: int = 0) -> LBFGS:
    """L-BFGS on the auto-encoder's cost, in chunks that suit its width."""
    return LBFGS(autoencoder, squared_error, max(_ACTIVATIONS // autoencoder.units, 1), seed)


def _fit_level(job: Job[HCSAERecipe], level: int, encoder: ConvolutionalEncoder, patches: np.ndarray) -> None:
    recipe = job.recipe
    floor = normalise_patches(patches, recipe.contrast)
    whitening = ZCAWhitening(recipe.zca_epsilon[level], dtype="float32")
    whitening.adapt(patches)
    for start in range(0, len(patches), _CHUNK):
        patches[start : start + _CHUNK] = whitening(patches[start : start + _CHUNK])
    autoencoder = SparseAutoEncoder(
        recipe.units[level],
        recipe.sparsity[level],
        recipe.sparsity_weight,
        recipe.weight_decay,
        recipe.input_dropout,
        recipe.hidden_dropout,
        seed=job.seed + level,
        dtype="float32",
    )
    optimizer = optimizer_for(autoencoder, job.seed + level)
    for row in optimizer.fit(patches, patches, recipe.iterations[level], title=f"Level {level + 1}"):
        job.log(f"level {level + 1}", int(row["step"]), loss=row["loss"])
    encoder.fold(whitening, autoencoder, floor)
