"""The trainer for any network that a builder returns."""

import random
from collections.abc import Sequence
from dataclasses import replace

import keras

from keras_rs.classifier.logits import functional, last_activation, with_logits
from keras_rs.classifier.preparation import ScenePreparation
from keras_rs.errors import KerasRSError, first_line, warn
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
from keras_rs.training.recipes import GeneralRecipe
from keras_rs.training.warm_start import copy_features

# About two deviations of the prepared values, which is what `jitter` shifts them by at most.
_SPREADS = {"z_score": 2.0, "0_to_1": 0.4, "0_to_255": 100.0}


def fit(job: Job[GeneralRecipe]) -> Fitted:
    """Trains the builder's network by gradient descent."""
    recipe, preparation = job.recipe, _preparation(job)
    network = _without_activation(_build(job, preparation.output_size), job.multi_label)
    _warn_if_it_cannot_load(network)
    if job.start is not None:
        copy_features(job.start, network)
    fitted = Fitted(preparation, network)
    store = prepare(job.examples, preparation, job.imagery)
    batches = augmented_batches(job, store, job.targets(recipe.label_smoothing), job.seed)
    batches = replace(batches, jitter=(recipe.jitter, _SPREADS[recipe.normalisation] * recipe.jitter))
    fit_epochs(job, GradientDescent(network, recipe, job.strategy), batches, validator(job, fitted))
    return fitted


def _preparation(job: Job[GeneralRecipe]) -> ScenePreparation:
    imagery, recipe = job.imagery, job.recipe
    if recipe.normalisation == "z_score":
        return z_score_normalisation(imagery, *square_size(imagery, recipe.size))
    return min_max_normalisation(imagery, recipe.size, 1 if recipe.normalisation == "0_to_1" else 255)


def _build(job: Job, shape: Sequence[int]) -> keras.Model:
    # Layers without a seed draw one from Python's generator, which is put back as it was.
    name, state = job.checkpoint.identity["model"], random.getstate()
    random.seed(job.seed)
    try:
        network = job.builder(job.class_count, tuple(shape))
        if not isinstance(network, keras.Model):
            raise KerasRSError(f"The builder {name} must return a keras.Model; got {type(network).__name__}.")
        return functional(network, shape, job.class_count)
    except KerasRSError:
        raise
    except Exception as error:  # It is the user's code.
        raise KerasRSError(
            f"The builder failed in {name}({job.class_count}, {tuple(shape)}): "
            f"{type(error).__name__}: {first_line(error)}."
        ) from error
    finally:
        random.setstate(state)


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
