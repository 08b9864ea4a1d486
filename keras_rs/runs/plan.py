"""Plans a training: checks and measures its scenes, and resolves its recipe."""

import json
from dataclasses import asdict, replace

import tensorflow as tf

from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.data.raster.imagery import Imagery
from keras_rs.data.scenes.loading import load_unlabelled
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
from keras_rs.errors import KerasRSError, first_few, warn
from keras_rs.inference.loading import load_model
from keras_rs.models.registry import Architecture
from keras_rs.outputs import PathLike
from keras_rs.training.checkpoints import Checkpoint
from keras_rs.training.cluster import read_cluster
from keras_rs.training.devices import best_precision
from keras_rs.training.job import Job
from keras_rs.training.recipes import Recipe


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
    test: SceneSet | None = None,
) -> Job:
    """Checks and measures the training scenes, and resolves the recipe. `test` is only kept out of it."""
    if test:
        _check_classes_known(test, scenes, "test")
    if validation is None:
        scenes, validation = _set_aside(scenes, recipe.validation_ratio, seed)
    scenes = _with_present_classes(scenes)
    imagery = describe(scenes)
    if validation is not None:
        _check_classes_known(validation, scenes, "validation")
        validation = with_bands(replace(validation, class_names=scenes.class_names), imagery)
    if unlabelled is not None:
        unlabelled = _without(load_unlabelled(unlabelled, read_options(scenes), imagery), test)
    start = None if recipe.start is None else load_model(recipe.start)
    if start is not None:
        recipe = _with_architecture_of(start, architecture, recipe, imagery)
    recipe = recipe.resolved(imagery, len(scenes))
    if recipe.precision == "auto":
        recipe = recipe.updated({"precision": best_precision()})
    parts = {"training": scenes, "validation": validation, "unlabelled": unlabelled, "test": test}
    data = {
        key: {"scenes": len(part), "fingerprint": fingerprint(part)} for key, part in parts.items() if part
    }
    settings, seed = json.loads(json.dumps(asdict(recipe))), int(seed)
    checkpoint = Checkpoint({"model": architecture.name, "seed": seed, "recipe": settings, "data": data})
    builder, trainer = architecture.builder, architecture.trainer
    network = None if start is None else start.network
    return Job(
        builder, trainer, recipe, scenes, validation, unlabelled, imagery, seed, strategy, checkpoint, network
    )


def _check_classes_known(held: SceneSet, training: SceneSet, part: str) -> None:
    """Refuses held-out scenes of a class that has no training scene."""
    known = {scene.label for scene in records(training)}
    if unknown := sorted({scene.label for scene in records(held)} - known):
        raise KerasRSError(
            f"The classes {first_few(map(repr, unknown))} have {part} scenes but none for training. "
            "Add some, or remove them."
        )


def _set_aside(scenes: SceneSet, ratio: float, seed: int) -> tuple[SceneSet, SceneSet | None]:
    held = {index for index, scene in enumerate(records(scenes)) if scene.split == "validation"}
    if not 0 < len(held) < len(scenes):
        held = hold_out(records(scenes), 1 - ratio, seed)
    kept = scenes.subset(index for index in range(len(scenes)) if index not in held)
    return kept, scenes.subset(sorted(held)) if held else None


def _with_present_classes(scenes: SceneSet) -> SceneSet:
    counts = class_counts(scenes)
    present = [name for name, count in counts.items() if count]
    if len(present) < 2:
        found = f"only the class {present[0]!r}" if present else "no scenes"
        raise KerasRSError(
            f"Training needs two classes or more, and found {found}. Give each class a folder of its own."
        )
    if absent := first_few(repr(name) for name in counts if name not in present):
        warn(f"Left out, because they have no training scenes: the classes {absent}.")
    return replace(scenes, class_names=present)


def _with_architecture_of(
    start: SceneClassifier, architecture: Architecture, recipe: Recipe, imagery: Imagery
) -> Recipe:
    """The recipe, with the settings that shape the network taken from `start`."""
    theirs = start.metadata
    if theirs.architecture != architecture.name:
        raise KerasRSError(
            f"{recipe.start} is {theirs.architecture}, not {architecture.name}. Train {theirs.architecture}."
        )
    if theirs.imagery.band_count != imagery.band_count:
        raise KerasRSError(
            f"{recipe.start} takes {theirs.imagery.band_count} bands, but the scenes have "
            f"{imagery.band_count}. Use --bands."
        )
    return recipe.with_architecture_of(theirs.recipe)


def _without(unlabelled: SceneSet, test: SceneSet | None) -> SceneSet | None:
    held = {scene.digest for scene in records(test)} if test else set()
    kept = [index for index, scene in enumerate(records(unlabelled)) if scene.digest not in held]
    if len(kept) < len(unlabelled):
        warn(f"Left out {len(unlabelled) - len(kept)} unlabelled scene(s), because they are test scenes.")
    return unlabelled.subset(kept) if kept else None
