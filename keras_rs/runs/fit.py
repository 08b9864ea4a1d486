"""Fits a planned job, from its checkpoint on, and completes the trained model."""

import functools
import hashlib
import json
from pathlib import Path

import numpy as np
import tensorflow as tf

from keras_rs.classifier.metadata import Metadata
from keras_rs.classifier.novelty import FeatureSummary
from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.data.scenes.scene_set import records
from keras_rs.data.scenes.splits import related_units
from keras_rs.errors import DivergedError, KerasRSError
from keras_rs.layers.layout import channels_last
from keras_rs.progress import status
from keras_rs.training.calibration import choose_thresholds, fit_temperature, probabilities
from keras_rs.training.checkpoints import read_checkpoint
from keras_rs.training.devices import describe_device
from keras_rs.training.inputs import BatchPredictor, prepare, zoomed_out
from keras_rs.training.job import Fitted, Job
from keras_rs.training.strategies import check_agreement
from keras_rs.version import __version__

# Fewer validation scenes say less about the temperature than the training scenes do.
_FEWEST_HELD_OUT = 50
_MOST_STAND_INS = 1000


def fit_job(job: Job) -> SceneClassifier:
    """Trains, from the job's checkpoint on."""
    identity = job.checkpoint.identity
    check_agreement(
        job.strategy, hashlib.sha256(json.dumps([identity, job.checkpoint.done]).encode()).digest()
    )
    status(f"Training on {describe_device()} in {job.recipe.precision}.")
    try:
        with channels_last():
            fitted = job.trainer(job)
            metadata = _describe(job, fitted)
    except (tf.errors.UnavailableError, tf.errors.AbortedError, tf.errors.CancelledError) as error:
        raise KerasRSError(
            "A worker of the cluster was lost. Start every worker again, with --resume."
        ) from error
    except tf.errors.ResourceExhaustedError as error:
        raise KerasRSError(
            "Training ran out of memory. Lower batch_size, or the size of the input."
        ) from error
    return SceneClassifier(fitted.preparation, fitted.network, metadata, fitted.views)


def fit_with_checkpoints(job: Job, path: Path) -> SceneClassifier:
    """`fit_job`, with a checkpoint at `path` after each epoch, level or round."""
    job.checkpoint_path, is_new = path, not path.exists()
    if is_new:  # Marks the folder as this run's, should it be killed while its files move in.
        job.save(0, ())
    try:
        return fit_job(job)
    except KerasRSError as error:
        # Nothing is lost: there is no finished epoch, or resuming would only diverge again.
        if isinstance(error, DivergedError) or (is_new and not read_checkpoint(path).done):
            path.unlink()
        raise


def _describe(job: Job, fitted: Fitted) -> Metadata:
    """What the model records: its scenes, its recipe and history, its calibration, and its features."""
    shape, precision = fitted.preparation.output_size, job.recipe.precision
    predict = BatchPredictor(fitted.network, shape, precision, fitted.views, final=True, with_features=True)
    store = functools.cache(lambda: prepare(job.scenes, fitted.preparation, job.imagery))
    job.features = predict(store(), "Summarising")[1] if fitted.features is None else fitted.features

    logits, targets = fitted.held_out_logits, job.scenes.targets
    if logits is not None and (known := np.isfinite(logits).all(axis=1)).any():
        logits, targets = logits[known], targets[known]
    elif job.validation is not None and len(job.validation) >= _FEWEST_HELD_OUT:
        scenes = prepare(job.validation, fitted.preparation, job.imagery)
        logits, targets = predict(scenes, "Calibrating")[0], job.validation.targets
    else:
        # The network knows its training scenes by heart. Zoomed out, they are about as hard as new ones.
        chosen = np.sort(np.random.default_rng(job.seed).permutation(len(targets))[:_MOST_STAND_INS])
        logits, targets = predict(zoomed_out(store(), chosen), "Calibrating")[0], targets[chosen]
    temperature = fit_temperature(logits, targets, job.multi_label, job.scene_weights(targets))
    thresholds = choose_thresholds(probabilities(logits / temperature, job.multi_label), targets)
    identity = job.checkpoint.identity
    return Metadata(
        identity["model"],
        tuple(job.scenes.class_names),
        job.imagery,
        identity["recipe"],
        job.seed,
        __version__,
        job.multi_label,
        thresholds if job.multi_label else None,
        temperature,
        FeatureSummary.of(
            job.features[:, : fitted.novelty_width], related_units(records(job.scenes)), job.seed
        ),
        tuple(json.loads(json.dumps(job.checkpoint.history))),
    )
