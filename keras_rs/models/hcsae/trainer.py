"""Trains HCSAE: each level without labels, then the softmax."""

from keras_rs.models.hcsae.levels import fit_level
from keras_rs.models.hcsae.network import hcsae
from keras_rs.models.hcsae.recipes import HCSAERecipe
from keras_rs.models.variants import build_for_training
from keras_rs.training.inputs import min_max_normalisation, prepare
from keras_rs.training.job import Fitted, Job
from keras_rs.training.linear_probe import fit_probe
from keras_rs.training.warm_start import copy_features


def fit(job: Job[HCSAERecipe]) -> Fitted:
    """Trains the job's network, with a checkpoint after each level."""
    recipe = job.recipe
    largest = max(recipe.zooms)  # Scenes are prepared for it, so that zooming in shows real detail.
    preparation = min_max_normalisation(job.imagery, round(recipe.size * largest), top=1)
    zooms = [zoom / largest for zoom in recipe.zooms]
    network = build_for_training(job, hcsae, preparation.output_size, zooms=zooms)
    if job.start is not None:
        copy_features(job.start, network)
    else:
        if job.checkpoint.done:
            network.set_weights(job.checkpoint.arrays)
        stores = [prepare(part, preparation, job.imagery) for part in (job.examples, job.unlabelled) if part]
        for level in range(job.checkpoint.done, recipe.levels):
            job.checkpoint.history += fit_level(network, level, stores, recipe, job.seed)
            job.save(level + 1, network.get_weights())
    # The means come first. The covariances vary so much within a class that they would hide other imagery.
    width = sum(recipe.units) if recipe.features == "covariance" else None
    fitted = Fitted(preparation, network, recipe.views, novelty_width=width)
    return fit_probe(job, fitted, iterations=recipe.softmax_iterations)
