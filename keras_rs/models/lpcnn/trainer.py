"""Trains LPCNN by gradient descent on large patches."""

import functools

from keras_rs.models.lpcnn.network import VARIANTS, lpcnn
from keras_rs.models.lpcnn.recipes import LPCNNRecipe, working_size
from keras_rs.models.variants import build_for_training
from keras_rs.scenes.pipeline import patch_side
from keras_rs.training.gradient_descent import GradientDescent, fit_epochs
from keras_rs.training.inputs import augmented_batches, prepare, validator, z_score_normalisation
from keras_rs.training.job import Fitted, Job
from keras_rs.training.warm_start import copy_features


def fit(job: Job[LPCNNRecipe]) -> Fitted:
    """Trains the job's network."""
    recipe = job.recipe
    preparation = z_score_normalisation(job.imagery, working_size(job.imagery), recipe.downscale)
    height, width, bands = preparation.output_size
    patch_grid, scene_grid = recipe.pool_grids(min(height, width))
    build = functools.partial(build_for_training, job, lpcnn, pool_grid=patch_grid, patch_ratio=None)
    ratios = recipe.patch_ratio
    if VARIANTS[recipe.variant].pools is None:
        network = on_patches = build((None, None, bands))
        if scene_grid != patch_grid:
            network = build((None, None, bands), pool_grid=scene_grid)
    else:  # A fixed input size: one network learns on patches, and its twin reads a scene's centre.
        ratios = (min(ratios),)
        on_patches = build((patch_side(height, ratios[0]), patch_side(width, ratios[0]), bands))
        network = build((height, width, bands), patch_ratio=ratios)

    if job.start is not None:
        copy_features(job.start, on_patches)
    store = prepare(job.examples, preparation, job.imagery)
    targets = job.targets(recipe.label_smoothing)
    batches = augmented_batches(job, store, targets, job.seed, ratios, recipe.patches_per_scene)
    fitted = Fitted(preparation, network, recipe.views)
    score = validator(job, fitted)

    def validate() -> dict[str, float]:
        if network is not on_patches:
            network.set_weights(on_patches.get_weights())
        return score()

    fit_epochs(job, GradientDescent(on_patches, recipe, job.strategy), batches, validate, fitted)
    network.set_weights(on_patches.get_weights())
    return fitted
