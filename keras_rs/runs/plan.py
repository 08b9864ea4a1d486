"""Plans a training: checks and measures its scenes, and resolves its recipe."""

import json
import math
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.errors import KerasRSError, first_few, warn
from keras_rs.evaluation.leaks import warn_of_starting_point
from keras_rs.inference.loading import as_model
from keras_rs.raster.imagery import Imagery
from keras_rs.runs.folder import check_same_run
from keras_rs.runs.request import Request
from keras_rs.scenes.copies import are_copies
from keras_rs.scenes.loading import load_unlabelled
from keras_rs.scenes.scene_set import (
    SceneSet,
    catalogue_name,
    class_counts,
    describe,
    fingerprint,
    has_text_labels,
    held_out_from,
    left_out_by_shots,
    read_options,
    records,
    set_aside,
    with_bands,
)
from keras_rs.training.checkpoints import Checkpoint, read_checkpoint
from keras_rs.training.devices import best_precision, choose_strategy
from keras_rs.training.job import Examples, Job
from keras_rs.training.recipes import GradientDescentRecipe, Recipe, example_weights
from keras_rs.training.settings import setting_text
from keras_rs.upgrades.stored_runs import class_order


def plan_job(
    request: Request,
    scenes: SceneSet,
    validation: SceneSet | None = None,
    test: SceneSet | None = None,
    strategy: tf.distribute.Strategy | None = None,
    resume: Path | None = None,
) -> Job:
    """Checks and measures the training scenes, and resolves the recipe.

    `test` is only kept out of the job. If the checkpoint or `run.json` at `resume` exists, the job goes on
    from it, with the recipe stored there.
    """
    strategy = strategy or choose_strategy()
    recipe = request.recipe(catalogue_name(scenes))
    checkpoint = read_checkpoint(resume) if resume and resume.exists() else Checkpoint({})
    earlier = checkpoint.identity
    if earlier.get("model") == request.architecture.name:
        recipe = _stored_recipe(earlier, recipe, request)
        names = class_order(earlier, scenes.class_names, has_text_labels(scenes))
        scenes = replace(scenes, class_names=names)
    if test:
        _check_classes_known(test, scenes, "test")
        warn_of_starting_point(request.settings, test)
    if validation is None:
        scenes, validation = set_aside(scenes, recipe.validation_ratio, request.seed)
    elif test:
        validation = _without_test_scenes(validation, test)
    scenes = _with_present_classes(scenes)
    imagery, unlabelled = describe(scenes), None
    if validation is not None:
        _check_classes_known(validation, scenes, "validation")
        validation = with_bands(replace(validation, class_names=scenes.class_names), imagery)
    if request.unlabelled is not None:
        unlabelled = _unlabelled(request, scenes, validation, imagery)
    start = None if request.start is None or recipe.start is None else as_model(request.start)
    if start is not None:
        recipe = _with_architecture_of(start, request, recipe, imagery)
    taught = len(unlabelled or ()) if request.teacher else 0
    recipe = recipe.resolved(imagery, len(scenes) + taught)
    if recipe.precision == "auto":
        recipe = recipe.updated({"precision": best_precision()})
    if isinstance(recipe, GradientDescentRecipe) and request.settings.get("batch_size") is None:
        devices = strategy.num_replicas_in_sync
        recipe = recipe.updated({"batch_size": math.ceil(recipe.batch_size / devices) * devices})

    parts = {"training": scenes, "validation": validation, "unlabelled": unlabelled, "test": test}
    identity = {
        "model": request.architecture.name,
        "seed": int(request.seed),
        "data": {k: {"scenes": len(v), "fingerprint": fingerprint(v)} for k, v in parts.items() if v},
        "classes": list(scenes.class_names),
        "teacher": request.teacher_identity(),
        "recipe_name": request.recipe_name,
        "recipe": json.loads(json.dumps(asdict(recipe))),
    }
    if resume and earlier:
        check_same_run(identity | earlier, identity, resume.parent)
    checkpoint.identity = identity | {"settings": sorted(request.settings)}
    targets = scenes.targets
    weights = example_weights(recipe, scenes.class_names, targets.sum(axis=0), targets)
    return Job(
        request.architecture.builder,
        request.architecture.trainer,
        recipe,
        scenes,
        Examples([scenes], targets, weights),
        validation,
        unlabelled,
        imagery,
        int(request.seed),
        strategy,
        checkpoint,
        start=None if start is None else start.network,
        callbacks=request.callbacks,
    )


def _stored_recipe(earlier: dict[str, Any], requested: Recipe, request: Request) -> Recipe:
    """The recipe that a run began with. What the user named, then or now, stays, so that a change shows."""
    named = {*earlier["settings"], *request.settings}
    stored = requested.updated({key: value for key, value in earlier["recipe"].items() if key not in named})
    changed = [
        f"{key}={setting_text(getattr(stored, key))}"
        for key, value in vars(requested).items()
        if value not in (None, "auto", getattr(stored, key))
    ]
    if changed and "recipe_name" not in earlier:  # With its name, another recipe is refused.
        warn(f"The run goes on as it began, not with the recipe {request.recipe_name}: {first_few(changed)}.")
    return stored


def _check_classes_known(held: SceneSet, training: SceneSet, part: str) -> None:
    """Refuses held-out scenes of a class that has no training scene."""
    known = class_counts(training)
    if unknown := [name for name, count in class_counts(held).items() if count and not known.get(name)]:
        raise KerasRSError(
            f"The classes {first_few(map(repr, unknown))} have {part} scenes but none for training. "
            "Add some, or remove them."
        )


def _without_test_scenes(validation: SceneSet, test: SceneSet) -> SceneSet | None:
    """Validation scenes stop a training and calibrate it, so none may be a test scene."""
    digests = {scene.digest for scene in records(test)}
    kept = [index for index, scene in enumerate(records(validation)) if scene.digest not in digests]
    if len(kept) < len(validation):
        warn(f"Left out {len(validation) - len(kept)} validation scene(s), because they are test scenes.")
    return validation.subset(kept) if kept else None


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
    start: SceneClassifier, request: Request, recipe: Recipe, imagery: Imagery
) -> Recipe:
    """The recipe, with the settings that shape the network taken from `start`."""
    theirs, architecture = start.metadata, request.architecture
    if theirs.architecture != architecture.name:
        raise KerasRSError(
            f"{recipe.start} is {theirs.architecture}, not {architecture.name}. Train {theirs.architecture}."
        )
    if theirs.imagery.band_count != imagery.band_count:
        raise KerasRSError(
            f"{recipe.start} takes {theirs.imagery.band_count} bands, but the scenes have "
            f"{imagery.band_count}. Use --bands."
        )
    shaped = recipe.with_architecture_of(theirs.recipe)
    for key in request.settings:
        if getattr(recipe, key) not in (None, getattr(shaped, key)):
            raise KerasRSError(
                f"{recipe.start} has {key}={setting_text(getattr(shaped, key))}, which a new training "
                f"must keep; got {setting_text(getattr(recipe, key))}. Leave out {key}, or start."
            )
    return shaped


def _unlabelled(
    request: Request, scenes: SceneSet, validation: SceneSet | None, imagery: Imagery
) -> SceneSet | None:
    """The unlabelled scenes, without any that were held out for testing."""
    if not request.takes_unlabelled(scenes.multi_label):
        raise KerasRSError(
            "A probe learns from unlabelled scenes only if each scene has one class. Leave them out."
        )
    source = request.unlabelled
    if isinstance(source, str) and source == "rest":
        source = left_out_by_shots(scenes)
        if source is None and not Path("rest").exists():
            raise KerasRSError("--unlabelled rest means the scenes that --shots leaves out. Add --shots.")
    unlabelled = load_unlabelled("rest" if source is None else source, read_options(scenes), imagery)
    is_left_out = are_copies(unlabelled, held_out_from(scenes))
    if is_left_out.any():
        warn(f"Left out {is_left_out.sum()} unlabelled scene(s) that are test scenes, or copies of them.")
    if not request.architecture.takes_unlabelled:  # They are about to get labels, and these have theirs.
        known = {scene.digest for part in (scenes, validation) if part for scene in records(part)}
        is_left_out |= [scene.digest in known for scene in records(unlabelled)]
    if is_left_out.all():
        warn("No unlabelled scene is left that is not a labelled one too, so training goes on without any.")
        return None
    return unlabelled.subset(np.flatnonzero(~is_left_out).tolist())
