"""The one trainer of backbones and of users' builders: a linear probe, fine-tuning, or both."""

from dataclasses import replace
from typing import Any

import keras
import numpy as np

from keras_rs.classifier.logits import functional, last_activation, with_logits
from keras_rs.classifier.preparation import ScenePreparation
from keras_rs.classifier.structure import ImageInput, has_record, structure_of, with_structure
from keras_rs.errors import KerasRSError, note, warn
from keras_rs.raster.imagery import Imagery
from keras_rs.scenes.scene_set import SceneSet
from keras_rs.training.fine_tuning import fine_tune
from keras_rs.training.inputs import min_max_normalisation
from keras_rs.training.job import Fitted, Job
from keras_rs.training.linear_probe import feature_extractor, fit_probe
from keras_rs.training.own_networks import Builder, fresh_network, is_pretrained
from keras_rs.training.recipes import GeneralRecipe
from keras_rs.training.stages import extra_count, flattened, freeze_layers, frozen_features, with_probe
from keras_rs.training.warm_start import copy_features

_SPREAD_OF_8_BITS = 100.0


def fit(job: Job) -> Fitted:
    """Trains the job's network. Fine-tuning saves a checkpoint after each epoch."""
    is_own = isinstance(job.recipe, GeneralRecipe)
    if is_own:
        network = _own_network(job)
        preparation, spread = _preparation(job.imagery, job.recipe)
    else:
        network, preparation = _backbone(job.builder, job.recipe, job.imagery, job.class_count, job.seed)
        spread = _SPREAD_OF_8_BITS
    recipe = job.recipe
    is_ready = not is_own and has_record(network)
    if not is_ready:
        network = _without_activation(network, job.multi_label)
        _warn_if_it_cannot_load(network)
        if recipe.has_probe and not recipe.is_probe:
            raise KerasRSError(f"A refit would replace the head of {network.name}. Set `refit=false`.")
    if job.start is not None:
        copy_features(job.start, network)
    if not is_ready and (recipe.is_probe or recipe.freeze or recipe.lora_rank):
        network = freeze_layers(_with_stages(network), recipe.freeze)
    fitted = Fitted(preparation, network, recipe.views)
    if recipe.is_probe:
        if not is_ready:
            fitted.network = with_probe(network, recipe.features)
        return fit_probe(job, fitted, is_frozen=True, skippable=extra_count(fitted.network))
    fine_tune(job, fitted, spread)
    return _refitted(job, fitted) if recipe.has_probe else fitted


def probe_features(builder: Builder, recipe: Any, scenes: SceneSet, imagery: Imagery) -> np.ndarray:
    """The last block's features under a backbone's resolved recipe. They share the cache with its probe."""
    network, preparation = _backbone(builder, recipe, imagery, class_count=2, seed=0)
    fitted = Fitted(preparation, network, recipe.views)
    extract = feature_extractor(fitted, imagery, recipe.precision, keep=True)
    return np.array(extract(scenes)[:, extra_count(network) :])


def _backbone(
    builder: Builder, recipe: Any, imagery: Imagery, class_count: int, seed: int
) -> tuple[keras.Model, ScenePreparation]:
    """The network of a recipe that gives its builder arguments, and what brings scenes to 0 to 255."""
    rgb = [band - 1 for band in recipe.rgb_bands]
    preparation = min_max_normalisation(imagery, recipe.size, top=255, together=rgb)
    arguments = recipe.builder_arguments()
    arguments |= recipe.input_arguments(imagery, preparation.centre, preparation.spread)
    # A classifier that is to be fitted again leaves the earlier blocks until then, so that the frozen
    # part's output can be cached.
    arguments["features"] = "last" if recipe.refit and not recipe.is_probe else recipe.features
    shape = (recipe.size, recipe.size, imagery.band_count)
    network = builder(class_count, shape, classifier_activation=None, seed=seed, **arguments)
    if not has_record(network):  # A variant's may be of any kind.
        network = functional(network, shape, class_count)
    return network, preparation


def _own_network(job: Job[GeneralRecipe]) -> keras.Model:
    """A user's network. Unless the user chose one, the range that it takes goes into the job's recipe."""
    side = None if job.recipe.patch_ratio else job.recipe.size
    shape = (side, side, job.imagery.band_count)
    network = fresh_network(job.builder, job.checkpoint.identity["model"], job.class_count, shape, job.seed)
    if job.recipe.normalisation is None:
        job.recipe = job.recipe.updated({"normalisation": _range_of(network)})
        job.checkpoint.identity["recipe"]["normalisation"] = job.recipe.normalisation
    return network


def _refitted(job: Job, tuned: Fitted) -> Fitted:
    """The fine-tuned network under a probe."""
    tuned_kernel, tuned_bias = tuned.network.get_layer("logits").get_weights()
    fitted = replace(tuned, network=with_probe(tuned.network, job.recipe.features))
    # The features have learnt from every scene, so none is truly held out. That is also why the
    # cross-validation may not drop the earlier blocks here: it would always prefer the last.
    if job.recipe.refit == "frozen" and len(columns := frozen_features(fitted.network)):
        fitted = fit_probe(job, fitted, columns=columns)
        classifier = fitted.network.get_layer("logits")
        kernel, bias = classifier.get_weights()
        kernel[-len(tuned_kernel) :] += tuned_kernel  # The fine-tuned classifier read the last features.
        classifier.set_weights([kernel / 2, (bias + tuned_bias) / 2])
    else:
        fitted = fit_probe(job, fitted)
    return replace(fitted, held_out_logits=None)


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


def _range_of(network: keras.Model) -> str:
    if pixels := structure_of(network).pixels:
        return pixels
    assumed = "so it gets z-scores. `normalisation` may also be 0_to_1, -1_to_1 or 0_to_255."
    if is_pretrained(network):
        warn(f"The network is pretrained on pixel values of an unknown range, {assumed}")
    else:
        note(f"The network asks for no range of pixel values, {assumed}")
    return "z_score"


def _preparation(imagery: Imagery, recipe: GeneralRecipe) -> tuple[ScenePreparation, float]:
    """The preparation, and about two deviations of its values, by which `jitter` shifts them at most."""
    if recipe.normalisation == "0_to_255":
        return min_max_normalisation(imagery, recipe.size, 255), _SPREAD_OF_8_BITS
    unit = min_max_normalisation(imagery, recipe.size, 1)
    ranges: dict[str, tuple[Any, Any, float]] = {
        "z_score": (imagery.mean, [std or 1.0 for std in imagery.std], 2.0),
        "stored": (0 * unit.centre, np.ones_like(unit.centre), 2 * float(np.mean(imagery.std))),
        "0_to_1": (unit.centre, unit.spread, 0.4),
        "-1_to_1": (unit.centre + unit.spread / 2, unit.spread / 2, 0.8),
    }
    centre, spread, two_deviations = ranges[recipe.normalisation]
    return ScenePreparation(unit.size, unit.downscale, imagery.mean, centre, spread), two_deviations


def _without_activation(network: keras.Model, multi_label: bool) -> keras.Model:
    last = network.layers[-1]
    is_output = last.output is network.output
    activation = getattr(last, "activation", None)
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
