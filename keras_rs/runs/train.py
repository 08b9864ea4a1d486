"""`train`: from scenes to a trained model."""

import hashlib
import json
from typing import Any

import tensorflow as tf

from keras_rs.classifier.metadata import Metadata
from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.data.raster.bands import ReadOptions
from keras_rs.data.scenes.loading import as_scenes
from keras_rs.data.scenes.scene_set import SceneSet, records
from keras_rs.errors import KerasRSError, warn
from keras_rs.models.registry import find_model
from keras_rs.outputs import PathLike
from keras_rs.runs.plan import check_request, plan_job
from keras_rs.training.job import Job
from keras_rs.training.strategies import check_agreement, choose_strategy
from keras_rs.version import __version__


def train(
    model: str,
    scenes: SceneSet | PathLike,
    recipe: str = "fast",
    *,
    seed: int = 0,
    validation: SceneSet | None = None,
    unlabelled: SceneSet | PathLike | None = None,
    strategy: tf.distribute.Strategy | None = None,
    **settings: Any,
) -> SceneClassifier:
    """Trains a model of the zoo. `train_run` also splits, evaluates, saves and resumes.

    Args:
        model: The model's name, such as "lpcnn".
        scenes: The training scenes. Any that a given split marks as test scenes are left out.
        recipe: "fast" or "paper".
        seed: Settles the initial weights, the order of the scenes and every other draw.
        validation: Scenes to score during training. By default those that a given split marks so.
        unlabelled: More scenes, or a folder of them, for HCSAE's unsupervised levels.
        strategy: By default the cluster in `TF_CONFIG`, else all local GPUs.
        **settings: Any field of the recipe, such as `epochs=20`.
    """
    architecture = find_model(model)
    chosen = architecture.recipe(recipe, settings)
    check_request(architecture, seed, unlabelled)
    strategy = strategy or choose_strategy()
    scenes = as_scenes(scenes, ReadOptions())
    if {scene.split for scene in records(scenes)} > {"test"}:
        warn("The scenes that the given split marks as test scenes are left out of training.")
        scenes = scenes.split()[0]
    return fit_job(plan_job(architecture, chosen, scenes, seed, strategy, validation, unlabelled))


def fit_job(job: Job) -> SceneClassifier:
    """Trains, from the job's checkpoint on."""
    identity = job.checkpoint.identity
    check_agreement(
        job.strategy, hashlib.sha256(json.dumps([identity, job.checkpoint.done]).encode()).digest()
    )
    try:
        preparation, network, views = job.trainer(job)
    except (tf.errors.UnavailableError, tf.errors.AbortedError, tf.errors.CancelledError) as error:
        raise KerasRSError(
            "A worker of the cluster was lost. Start every worker again, with --resume."
        ) from error
    except tf.errors.ResourceExhaustedError as error:
        raise KerasRSError(
            "Training ran out of memory. Lower batch_size, or the size of the input."
        ) from error
    classes = tuple(job.scenes.class_names)
    metadata = Metadata(identity["model"], classes, job.imagery, identity["recipe"], job.seed, __version__)
    return SceneClassifier(preparation, network, metadata, views)
