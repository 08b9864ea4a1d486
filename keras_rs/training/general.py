"""The trainer for any network that a builder returns."""

import keras
import numpy as np

from keras_rs.classifier.logits import last_activation, with_logits
from keras_rs.classifier.preparation import ScenePreparation
from keras_rs.classifier.structure import ImageInput, structure_of, with_structure
from keras_rs.errors import KerasRSError, warn
from keras_rs.progress import status
from keras_rs.raster.imagery import Imagery
from keras_rs.training.fine_tuning import fine_tune
from keras_rs.training.inputs import (
    min_max_normalisation,
    square_size,
    z_score_normalisation,
)
from keras_rs.training.job import Fitted, Job
from keras_rs.training.linear_probe import fit_probe
from keras_rs.training.own_networks import fresh_network, is_pretrained
from keras_rs.training.recipes import GeneralRecipe
from keras_rs.training.stages import extra_count, flattened, freeze_layers, joined, pooled_stages
from keras_rs.training.warm_start import copy_features


def fit(job: Job[GeneralRecipe]) -> Fitted:
    """Trains the builder's network by gradient descent, or fits a probe to its stages."""
    side = None if job.recipe.patch_ratio else job.recipe.size
    shape = (side, side, job.imagery.band_count)
    network = fresh_network(job.builder, job.checkpoint.identity["model"], job.class_count, shape, job.seed)
    _settle_normalisation(job, network)
    recipe = job.recipe
    preparation, spread = _preparation(job.imagery, recipe)
    network = _without_activation(network, job.multi_label)
    _warn_if_it_cannot_load(network)
    if job.start is not None:
        copy_features(job.start, network)
    if recipe.is_probe:
        network = _with_probe(_with_stages(network), recipe.features, job.class_count)
        fitted = Fitted(preparation, network, recipe.views)
        return fit_probe(job, fitted, is_frozen=True, skippable=extra_count(network))
    if recipe.freeze:
        network = freeze_layers(_with_stages(network), recipe.freeze)
    fitted = Fitted(preparation, network, recipe.views)
    fine_tune(job, fitted, spread, recipe.patch_ratio)
    return fitted


def _with_stages(network: keras.Model) -> keras.Model:
    """The same network, with its stages as layers of its own."""
    image = ImageInput(shape=network.input_shape[1:], name="image").output
    logits, structure = flattened(network, image)
    if not structure.stages:
        raise KerasRSError(
            f"{network.name} has no stage to probe or to freeze. That needs a Sequential or Functional model "
            "with convolutions."
        )
    return with_structure(keras.Model(image, logits, name=network.name), structure)


def _with_probe(network: keras.Model, features: str, class_count: int) -> keras.Model:
    """The network's stages under a linear classifier, in place of its own head."""
    structure = structure_of(network)._replace(classifiers=["logits"])
    x = joined(pooled_stages(network, features), "features")
    logits = keras.layers.Dense(class_count, kernel_initializer="zeros", dtype="float32", name="logits")(x)
    return with_structure(keras.Model(network.input, logits, name=network.name), structure)


def _settle_normalisation(job: Job[GeneralRecipe], network: keras.Model) -> None:
    """Unless the user chose one, puts the range that the network takes into the job's recipe."""
    if job.recipe.normalisation is not None:
        return
    pixels = structure_of(network).pixels
    if pixels is None:
        assumed = (
            "so it gets z-scores. If it needs another, set normalisation to 0_to_1, -1_to_1 or 0_to_255."
        )
        if is_pretrained(network):
            warn(f"The network is pretrained on pixel values of an unknown range, {assumed}")
        else:
            status(f"The network asks for no range of pixel values, {assumed}")
    job.recipe = job.recipe.updated({"normalisation": pixels or "z_score"})
    job.checkpoint.identity["recipe"]["normalisation"] = job.recipe.normalisation


def _preparation(imagery: Imagery, recipe: GeneralRecipe) -> tuple[ScenePreparation, float]:
    """The preparation, and about two deviations of its values, by which `jitter` shifts them at most."""
    size = square_size(imagery, recipe.size)
    if recipe.normalisation == "z_score":
        return z_score_normalisation(imagery, *size), 2.0
    if recipe.normalisation == "stored":
        zeros = np.zeros(imagery.band_count)
        return ScenePreparation(*size, imagery.mean, zeros.tolist(), (zeros + 1).tolist()), 2 * float(
            np.mean(imagery.std)
        )
    if recipe.normalisation == "0_to_255":
        return min_max_normalisation(imagery, recipe.size, 255), 100.0
    unit = min_max_normalisation(imagery, recipe.size, 1)
    if recipe.normalisation == "0_to_1":
        return unit, 0.4
    half = unit.spread / 2
    return ScenePreparation(*size, imagery.mean, (unit.centre + half).tolist(), half.tolist()), 0.8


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
