"""The trainer for any network that a builder returns."""

from keras_rs.training.gradient_descent import GradientDescent, fit_epochs
from keras_rs.training.inputs import augmented_batches, prepare, square_size, validator, z_score_normalisation
from keras_rs.training.job import Fitted, Job
from keras_rs.training.recipes import GeneralRecipe


def fit(job: Job[GeneralRecipe]) -> Fitted:
    """Trains the builder's network by gradient descent."""
    preparation = z_score_normalisation(job.imagery, *square_size(job.imagery, job.recipe.size))
    fitted = Fitted(preparation, job.builder(job.class_count, preparation.output_size))
    store, targets = prepare(job.scenes, preparation), job.targets(job.recipe.label_smoothing)
    loop = GradientDescent(fitted.network, job.recipe, job.strategy)
    fit_epochs(job, loop, augmented_batches(job, store, targets, job.seed), validator(job, fitted))
    return fitted
