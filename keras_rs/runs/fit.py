"""Fits a planned job, from its checkpoint on, and completes the trained model."""

import functools
import hashlib
import json
from pathlib import Path

import numpy as np
import tensorflow as tf

from keras_rs.classifier.metadata import Metadata
from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.errors import DivergedError, KerasRSError, note
from keras_rs.layers.layout import standard_config
from keras_rs.training.calibration import calibrated
from keras_rs.training.checkpoints import read_checkpoint
from keras_rs.training.devices import check_agreement, describe_device
from keras_rs.training.inputs import BatchPredictor, prepare, zoomed_out
from keras_rs.training.job import Fitted, Job
from keras_rs.training.recipes import example_weights

# Fewer validation scenes say less about the temperature than the training scenes do.
_FEWEST_HELD_OUT = 50
_MOST_STAND_INS = 1000


def fit_job(job: Job, path: Path | None = None) -> SceneClassifier:
    """Trains, from the job's checkpoint on. One is written to `path` after each epoch, level or round."""
    state = json.dumps([job.checkpoint.identity, job.checkpoint.done])
    check_agreement(job.strategy, hashlib.sha256(state.encode()).digest())
    job.checkpoint_path = path
    is_new = path is not None and not path.exists()
    if is_new:  # Marks the folder as this run's, should it be killed while its files move in.
        job.save(0, ())
    note(f"Training on {describe_device()} in {job.recipe.precision}.")
    try:
        return _fit(job)
    except KerasRSError as error:
        # Nothing is lost: there is no finished epoch, or resuming would only diverge again.
        if path and (isinstance(error, DivergedError) or (is_new and not read_checkpoint(path).done)):
            path.unlink()
        raise


def _fit(job: Job) -> SceneClassifier:
    try:
        with standard_config():
            fitted = job.trainer(job)
            return SceneClassifier(fitted.preparation, fitted.network, _describe(job, fitted), fitted.views)
    except (tf.errors.UnavailableError, tf.errors.AbortedError, tf.errors.CancelledError) as error:
        raise KerasRSError(
            "A worker of the cluster was lost. Start every worker again, with `resume=True`."
        ) from error
    except tf.errors.ResourceExhaustedError as error:
        raise KerasRSError("Training ran out of memory. Lower `batch_size`, or the input's size.") from error


def _describe(job: Job, fitted: Fitted) -> Metadata:
    """What the model records: its scenes, its recipe and history, its calibration, and its features."""
    shape = fitted.preparation.output_size
    predict = BatchPredictor(
        fitted.network, shape, job.recipe.precision, fitted.views, final=True, with_features=True
    )
    store = functools.cache(lambda: prepare(job.scenes, fitted.preparation, job.imagery))
    features = fitted.features
    if features is None:
        features = predict(store(), "Recording what the training scenes look like")[1]
    job.features = features[: len(job.scenes)]

    logits = fitted.held_out_logits
    targets = job.scenes.targets
    if logits is None or np.isnan(logits).all():
        if job.validation is not None and len(job.validation) >= _FEWEST_HELD_OUT:
            held = prepare(job.validation, fitted.preparation, job.imagery)
            targets = job.validation.targets
        else:
            # The network knows its training scenes by heart. Zoomed out, they are about as hard as new ones.
            chosen = np.sort(np.random.default_rng(job.seed).permutation(len(targets))[:_MOST_STAND_INS])
            held = zoomed_out(store(), chosen)
            targets = targets[chosen]
        logits = predict(held, "Calibrating the confidence")[0]
    weights = example_weights(job.recipe, job.scenes.class_names, job.scenes.targets.sum(axis=0), targets)
    features = job.features[:, : fitted.novelty_width]
    return calibrated(job.metadata(), logits, targets, features, job.scenes.ground_numbers(), weights)
