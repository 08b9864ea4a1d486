"""`train`: from scenes to a trained model."""

import hashlib
import json
from dataclasses import asdict, replace
from typing import Any

import tensorflow as tf

from keras_rs.classifier.metadata import Metadata
from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.data.raster.bands import ReadOptions
from keras_rs.data.scenes.loading import as_scenes, load_unlabelled
from keras_rs.data.scenes.scene_set import (
    SceneSet,
    class_counts,
    describe,
    fingerprint,
    read_options,
    records,
    with_bands,
)
from keras_rs.data.scenes.splits import hold_out
from keras_rs.errors import KerasRSError, some, warn
from keras_rs.inference.loading import load_model
from keras_rs.models.registry import Architecture, find_model
from keras_rs.outputs import PathLike
from keras_rs.training.checkpoints import Checkpoint
from keras_rs.training.cluster import read_cluster
from keras_rs.training.devices import best_precision
from keras_rs.training.job import Job
from keras_rs.training.recipes import Recipe
from keras_rs.training.strategies import check_agreement, choose_strategy
from keras_rs.training.warm_start import shaped_like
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
    return run_job(plan_job(architecture, chosen, scenes, seed, strategy, validation, unlabelled))


def check_request(architecture: Architecture, seed: int, unlabelled: object) -> None:
    """Refuses what is wrong before any scene is read."""
    if not 0 <= seed < 2**30:
        raise KerasRSError(f"The seed must be from 0 to {2**30 - 1}; got {seed}.")
    if unlabelled is not None and not architecture.takes_unlabelled:
        raise KerasRSError(
            f"{architecture.name} cannot learn from unlabelled scenes. Leave them out, or train hcsae."
        )
    if read_cluster().size > 1 and not architecture.is_distributed:
        raise KerasRSError(f"{architecture.name} trains on one machine. Unset TF_CONFIG.")


def plan_job(
    architecture: Architecture,
    recipe: Recipe,
    scenes: SceneSet,
    seed: int,
    strategy: tf.distribute.Strategy,
    validation: SceneSet | None = None,
    unlabelled: SceneSet | PathLike | None = None,
) -> Job:
    """Checks and measures the training scenes, and resolves the recipe."""
    if validation is None:
        scenes, validation = _set_aside(scenes, recipe.validation_ratio, seed)
    scenes = _with_present_classes(scenes)
    imagery = describe(scenes)
    if validation is not None:
        check_classes_known(validation, scenes, "validation")
        validation = with_bands(replace(validation, class_names=scenes.class_names), imagery)
    if unlabelled is not None:
        unlabelled = load_unlabelled(unlabelled, read_options(scenes), imagery)
    start = None if recipe.start is None else load_model(recipe.start)
    if start is not None:
        recipe = shaped_like(start, architecture, recipe, imagery)
    recipe = recipe.resolved(imagery, len(scenes))
    if recipe.precision == "auto":
        recipe = recipe.updated({"precision": best_precision()})
    parts = {"training": scenes, "validation": validation, "unlabelled": unlabelled}
    identity = {
        "model": architecture.name,
        "seed": int(seed),
        "recipe": json.loads(json.dumps(asdict(recipe))),
        "data": {
            name: {"scenes": len(part), "fingerprint": fingerprint(part)}
            for name, part in parts.items()
            if part
        },
    }
    return Job(
        architecture,
        recipe,
        scenes,
        validation,
        unlabelled,
        imagery,
        int(seed),
        strategy,
        Checkpoint(identity),
        None if start is None else start.network,
    )


def run_job(job: Job) -> SceneClassifier:
    """Trains, from the job's checkpoint on."""
    identity = job.checkpoint.identity
    check_agreement(
        job.strategy, hashlib.sha256(json.dumps([identity, job.checkpoint.done]).encode()).digest()
    )
    try:
        preparation, network, views = job.architecture.trainer(job)
    except (tf.errors.UnavailableError, tf.errors.AbortedError, tf.errors.CancelledError) as error:
        raise KerasRSError(
            "A worker of the cluster was lost. Start every worker again, with --resume."
        ) from error
    except tf.errors.ResourceExhaustedError as error:
        raise KerasRSError(
            "Training ran out of memory. Lower batch_size, or the size of the input."
        ) from error
    metadata = Metadata(
        job.architecture.name,
        tuple(job.scenes.class_names),
        job.imagery,
        identity["recipe"],
        job.seed,
        __version__,
    )
    return SceneClassifier(preparation, network, metadata, views)


def check_classes_known(held: SceneSet, training: SceneSet, part: str) -> None:
    """Refuses held-out scenes of a class that has no training scene."""
    known = {scene.label for scene in records(training)}
    if unknown := sorted({scene.label for scene in records(held)} - known):
        raise KerasRSError(
            f"The classes {some(map(repr, unknown))} have {part} scenes but none for training. "
            "Add some, or remove them."
        )


def _set_aside(scenes: SceneSet, ratio: float, seed: int) -> tuple[SceneSet, SceneSet | None]:
    held = {index for index, scene in enumerate(records(scenes)) if scene.split == "validation"}
    if not 0 < len(held) < len(scenes):
        held = hold_out(records(scenes), 1 - ratio, seed)
    if not held:
        return scenes, None
    return scenes.subset(index for index in range(len(scenes)) if index not in held), scenes.subset(
        sorted(held)
    )


def _with_present_classes(scenes: SceneSet) -> SceneSet:
    counts = class_counts(scenes)
    present = [name for name, count in counts.items() if count]
    if len(present) < 2:
        found = f"only the class {present[0]!r}" if present else "no scenes"
        raise KerasRSError(
            f"Training needs two classes or more, and found {found}. Give each class a folder of its own."
        )
    if len(present) < len(counts):
        warn(
            "Left out, because they have no training scenes: "
            f"the classes {some(repr(n) for n in counts if not counts[n])}."
        )
    return replace(scenes, class_names=present)
