"""Learns HCSAE's filters without labels, one level after another."""

import math
import os
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import pandas as pd

from keras_rs.classifier.preparation import ScenePreparation
from keras_rs.errors import KerasRSError
from keras_rs.layers.layout import standard_config
from keras_rs.models.hcsae.layers import ConvolutionalEncoder, SparseAutoEncoder, ZCAWhitening
from keras_rs.models.hcsae.recipes import RECIPES, HCSAERecipe
from keras_rs.raster.read_options import ReadOptions
from keras_rs.scenes.arrays import as_arrays
from keras_rs.scenes.loading import load_files, load_scenes, local_path
from keras_rs.scenes.orientations import dihedral
from keras_rs.scenes.scene_set import SceneSet
from keras_rs.scenes.store import ArrayStore
from keras_rs.training.gradient_descent import squared_error
from keras_rs.training.inputs import BatchPredictor, prepare
from keras_rs.training.lbfgs import LBFGS

_SETTINGS = (
    "patches",
    "patches_per_scene",
    "iterations",
    "sparsity",
    "sparsity_weight",
    "weight_decay",
    "zca_epsilon",
    "input_dropout",
    "hidden_dropout",
)
_CHUNK = 2048
# The activations that L-BFGS evaluates at once. Patches that fit in one chunk need no pass for their mean.
_ACTIVATIONS = 2**23
# Of the patches' mean variance. It keeps the contrast of flat patches from being blown up.
_VARIANCE_FLOOR = 0.02


def fit_levels(network: keras.Model, images: Any, *, seed: int = 0, **settings: Any) -> pd.DataFrame:
    """Learns the filters of an `hcsae` network from images without labels, and freezes them.

    Each level's filters are those of a KL-sparse auto-encoder, which L-BFGS fits to whitened patches of the
    level's input. The features are then standardised, and your own `fit` trains the classifier alone.

    Args:
        network: What `hcsae` returned. It is changed in place.
        images: An array, a `tf.data.Dataset`, a scene set or a folder, with the pixel values that the
            network will get. Labels are not used. Leave out your test scenes.
        seed: For the patches, and the auto-encoders' initial weights.
        **settings: Of HCSAE's recipe, `patches`, `patches_per_scene`, `iterations`, `sparsity`,
            `sparsity_weight`, `weight_decay`, `zca_epsilon`, `input_dropout` and `hidden_dropout`. They
            default to the paper's. Mean pools, which it lacks, get the `sparsity` of `fast` and no dropout.

    Returns:
        The history: each level's `loss` at each `step` of L-BFGS.

    Raises:
        KerasRSError: The network has no levels, the images do not fit it, or a setting is unknown.

    Examples:
        >>> import keras_rs
        >>> network = keras_rs.hcsae(3, (32, 32, 3), units=(8, 8), patch_sizes=(4, 2))
        >>> history = keras_rs.fit_levels(network, "scenes", patches=500, iterations=3)
        >>> history["stage"].unique().tolist(), len(network.trainable_weights)
        (['level 1', 'level 2'], 2)
    """
    encoders = [layer for layer in getattr(network, "layers", ()) if isinstance(layer, ConvolutionalEncoder)]
    if not encoders:
        raise KerasRSError("This network has no levels of its own. Give the model that hcsae returned.")
    if unknown := sorted(settings.keys() - _SETTINGS):
        raise KerasRSError(f"fit_levels has no setting {unknown[0]!r}. Choose from: {', '.join(_SETTINGS)}.")
    recipe = HCSAERecipe()
    if encoders[0].activation:  # Units that are active half of the time average out in a mean pool.
        recipe = HCSAERecipe(sparsity=RECIPES["fast"].sparsity, input_dropout=0.0, hidden_dropout=0.0)
    if "patches" in settings:
        settings = {"patches_per_scene": None} | settings
    recipe = recipe.updated(settings | {"levels": len(encoders), "views": 1}).with_a_value_per_level()

    if isinstance(images, str | os.PathLike):
        images = load_files(local_path(images), ReadOptions(), labelled=False)
    elif not isinstance(images, SceneSet):
        arrays = as_arrays(images, rank=4)[0]
        images = load_scenes(arrays, ["unlabelled"] * len(arrays))
    imagery = images.describe()
    *size, bands = network.input_shape[1:]
    if bands != imagery.band_count:
        raise KerasRSError(f"The network takes {bands} bands, but the images have {imagery.band_count}.")
    size = [side or usual for side, usual in zip(size, imagery.tile_size, strict=True)]
    unchanged = ScenePreparation(size, 1, imagery.mean, [0] * bands, [1] * bands)
    store = prepare(images, unchanged, imagery)
    history = []
    with standard_config():
        for level, encoder in enumerate(encoders):
            history += fit_level(network, level, [store], recipe, seed)
            encoder.trainable = False
        _standardise_features(network, store)
    return pd.DataFrame(history)


def _standardise_features(network: keras.Model, store: ArrayStore) -> None:
    """Pooled activations vary by hundredths about their means, which gradient descent is slow to notice."""
    for layer in network.layers:
        if isinstance(layer, keras.layers.Normalization):
            trunk = BatchPredictor(keras.Model(network.input, layer.input), store[0].shape, "float32")
            layer.adapt(trunk(store, "Features"))


def _sample_patches(
    network: keras.Model, level: int, stores: Sequence[ArrayStore], recipe: HCSAERecipe, seed: int
) -> np.ndarray:
    """Flattened patches of a level's input, from random places."""
    random = np.random.default_rng([seed, level])
    sources = [(store, index) for store in stores for index in range(len(store))]
    if recipe.patches_per_scene:
        each = recipe.patches_per_scene[level]
    else:
        each = math.ceil(recipe.patches[level] / len(sources))
        chosen = random.permutation(len(sources))[: recipe.patches[level]]
        sources = [sources[index] for index in np.sort(chosen)]
    views = random.integers(8 if recipe.views != 1 else 1, size=len(sources))

    def read(at: int) -> np.ndarray:
        store, index = sources[at]
        return dihedral(store[index], views[at])

    encoder = network.get_layer(f"encoder_{level + 1}")
    below = keras.Model(network.input, encoder.input)
    predictor = BatchPredictor(below, stores[0][0].shape, "float32")
    shape = below.compute_output_shape((None, *stores[0][0].shape))
    _, height, width, channels = shape
    side = encoder.patch_size
    encoder.compute_output_shape(shape)  # It refuses an input that is too small.
    patches = np.empty((len(sources), each, side, side, channels), np.float32)
    batches = predictor.batches(read, len(sources), f"Level {level + 1} patches")
    for at, one in enumerate(one for batch in batches for one in batch):
        rows = random.integers(height - side + 1, size=(each, 1, 1)) + np.arange(side)[:, None]
        patches[at] = one[rows, random.integers(width - side + 1, size=(each, 1, 1)) + np.arange(side)]
    return patches.reshape(len(sources) * each, -1)


def normalise_patches(patches: np.ndarray, contrast: bool) -> float:
    """Removes each patch's mean and, if asked, its contrast, in place. Returns the floor on the variance."""
    patches -= patches.mean(axis=1, keepdims=True)
    variances = np.einsum("ij,ij->i", patches, patches) / patches.shape[1]
    floor = max(_VARIANCE_FLOOR * float(variances.mean()), 1e-16)
    if contrast:
        patches /= np.sqrt(variances + floor)[:, None]
        variances /= variances + floor
    limit = 3 * math.sqrt(variances.mean())  # Only the filters' learning sees this clipping.
    np.clip(patches, -limit, limit, out=patches)
    return floor


def optimizer_for(autoencoder: SparseAutoEncoder, seed: int = 0) -> LBFGS:
    """L-BFGS on the auto-encoder's cost, in chunks that suit its width."""
    return LBFGS(autoencoder, squared_error, max(_ACTIVATIONS // autoencoder.units, 1), seed)


def fit_level(
    network: keras.Model, level: int, stores: Sequence[ArrayStore], recipe: HCSAERecipe, seed: int
) -> list[dict[str, Any]]:
    """Learns one level's filters. Returns the rows of the history."""
    encoder = network.get_layer(f"encoder_{level + 1}")
    patches = _sample_patches(network, level, stores, recipe, seed)
    floor = normalise_patches(patches, encoder.contrast)
    # Patches without a contrast of 1 are brought to about -1 to 1, so that the settings suit any level.
    scale = 1.0 if encoder.contrast else max(float(patches.max()), -float(patches.min()), 1e-12)
    patches /= scale
    whitening = ZCAWhitening(recipe.zca_epsilon[level], dtype="float32")
    whitening.adapt(patches)
    for start in range(0, len(patches), _CHUNK):
        patches[start : start + _CHUNK] = whitening(patches[start : start + _CHUNK])
    autoencoder = SparseAutoEncoder(
        encoder.units,
        recipe.sparsity[level],
        recipe.sparsity_weight,
        recipe.weight_decay,
        recipe.input_dropout,
        recipe.hidden_dropout,
        seed=seed + level,
        dtype="float32",
    )
    optimizer = optimizer_for(autoencoder, seed + level)
    rows = optimizer.fit(patches, patches, recipe.iterations[level], title=f"Level {level + 1}")
    encoder.fold(whitening, autoencoder, floor)
    encoder.kernel.assign(encoder.kernel / scale)
    return [{"stage": f"level {level + 1}", **row} for row in rows]
