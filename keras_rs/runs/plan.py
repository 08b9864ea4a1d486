"""Plans a training: checks and measures its scenes, and resolves its recipe."""

import json
import math
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.errors import KerasRSError, first_few, note, warn
from keras_rs.evaluation.leaks import seen_by
from keras_rs.inference.load_model import as_model
from keras_rs.inference.trained import TrainedModel
from keras_rs.models.registry import MODELS
from keras_rs.raster.imagery import Imagery
from keras_rs.runs.folder import check_same_run
from keras_rs.runs.request import Request
from keras_rs.scenes.arrays import check_pairing
from keras_rs.scenes.ground import Ground
from keras_rs.scenes.loading import load_unlabelled
from keras_rs.scenes.scene_set import SceneSet
from keras_rs.training.checkpoints import Checkpoint, read_checkpoint
from keras_rs.training.devices import best_precision, choose_strategy
from keras_rs.training.job import Examples, Job
from keras_rs.training.own_networks import builder_digest
from keras_rs.training.recipes import GradientDescentRecipe, Recipe, example_weights
from keras_rs.training.settings import setting_text
from keras_rs.upgrades import class_order

_ADD_SOME = "Add some, or remove them."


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
    recipe = request.recipe(scenes.published.name if scenes.published else None)
    checkpoint = read_checkpoint(resume) if resume and resume.exists() else Checkpoint({})
    earlier = checkpoint.identity
    if earlier.get("model") == request.architecture.name:
        recipe = _stored_recipe(earlier, recipe, request)
        names = class_order(earlier, scenes.class_names, scenes.label_kind == "text")
        scenes = replace(scenes, class_names=names, links_exactly=earlier.get("links_exactly", False))
    if test:
        trained = [name for name, count in scenes.class_counts().items() if count]
        test.numbered_by(trained, "These classes have test scenes but none for training:", _ADD_SOME)
    if validation is None:
        scenes, validation = scenes.set_aside(recipe.validation_ratio, request.seed)
    scenes = _with_present_classes(scenes)
    imagery = scenes.describe()
    if validation is not None:
        validation = _checked_validation(validation, scenes, test, imagery)
    unlabelled = None if request.unlabelled is None else _unlabelled(request, scenes, validation, imagery)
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
        "data": {k: {"scenes": len(v), "fingerprint": v.fingerprint()} for k, v in parts.items() if v},
        "links_exactly": scenes.links_exactly,
        "classes": list(scenes.class_names),
        "teacher": request.teacher_identity(),
        "recipe_name": request.recipe_name,
        "recipe": json.loads(json.dumps(asdict(recipe))),
    }
    if test is not None and request.architecture.name not in MODELS and request.architecture.source is None:
        identity["network"] = _network_identity(request, recipe, imagery, scenes, earlier)
    if resume and earlier:
        idle = {key: identity["recipe"].get(key) for key in recipe.unused()}
        check_same_run(identity | earlier | {"recipe": earlier["recipe"] | idle}, identity, resume.parent)
    checkpoint.identity = identity | {"settings": sorted(request.settings)}
    learnt_from = [scene for part in (scenes, validation, unlabelled) if part for scene in part.records]
    seen = Ground.of(learnt_from, to_keep=True)
    if start is not None and request.start is not None:
        seen = with_ground_of(seen, TrainedModel(request.start), scenes)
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
        seen,
        start=None if start is None else start.network,
        callbacks=request.callbacks,
    )


def with_ground_of(seen: Ground, model: TrainedModel, scenes: SceneSet) -> Ground:
    """Adds what another model has seen, from which the training on `scenes` learns."""
    ground = seen_by(model.source)
    if ground is not None:
        return seen + ground
    if any(scenes.held_out):
        warn(
            f"This training learns from a {model.metadata.architecture} that does not record what it has "
            "seen. If that included the test scenes, the accuracy is too high."
        )
    return seen


def _network_identity(
    request: Request, recipe: Recipe, imagery: Imagery, scenes: SceneSet, earlier: dict[str, Any]
) -> dict[str, str]:
    """What tells that a user's builder was edited. Other versions of the libraries trace other graphs."""
    libraries = f"Keras {keras.__version__}, TensorFlow {tf.__version__}"
    if "network" in earlier and earlier["network"]["libraries"] != libraries:
        return earlier["network"]
    class_count = len(scenes.class_names)
    digest = builder_digest(request.architecture, recipe, imagery, class_count, with_weights=False)
    return {"libraries": libraries, "builder's hash": digest[:12]}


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
        note(f"The run goes on as it began, not with the recipe {request.recipe_name}: {first_few(changed)}.")
    return stored


def _checked_validation(
    validation: SceneSet, scenes: SceneSet, test: SceneSet | None, imagery: Imagery
) -> SceneSet | None:
    """Validation scenes stop a training and calibrate it, so they share no ground with the other parts."""
    check_pairing(validation, scenes.class_names, scenes.label_kind)
    lack = "These classes have validation scenes but none for training:"
    validation = validation.numbered_by(scenes.class_names, lack, _ADD_SOME)
    tests = test.records if test else ()
    if scenes.links_exactly:
        digests = {scene.digest for scene in tests}
        is_new = [scene.digest not in digests for scene in validation.records]
        kept = validation.subset(np.flatnonzero(is_new))
    else:
        kept = validation.without(Ground.of([*scenes.records, *tests]))
    if count := len(validation) - len(kept):
        note(f"Left out {count} validation scene(s) that are the same ground as training or test scenes.")
    return kept.with_bands(imagery) if kept else None


def _with_present_classes(scenes: SceneSet) -> SceneSet:
    counts = scenes.class_counts()
    present = [name for name, count in counts.items() if count]
    if len(present) < 2:
        found = f"only the class {present[0]!r}" if present else "no scenes"
        raise KerasRSError(
            f"Training needs two classes or more, and found {found}. Give each class a folder of its own."
        )
    if absent := first_few(repr(name) for name in counts if name not in present):
        note(f"Left out, because they have no training scenes: the classes {absent}.")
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
            f"{imagery.band_count}. Choose them with `bands`."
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
        source = scenes.rest
        if source is None and not Path("rest").exists():
            raise KerasRSError("`unlabelled=rest` means the scenes that `shots` leaves out. Add `shots`.")
    unlabelled = load_unlabelled("rest" if source is None else source, scenes.options, imagery)
    test_ground = Ground.of([scene for test in scenes.held_out for scene in test.records])
    is_left_out = test_ground.holds(unlabelled.records)
    if is_left_out.any():
        note(f"Left out {is_left_out.sum()} unlabelled scene(s) that are the same ground as test scenes.")
    if not request.architecture.takes_unlabelled:  # They are about to get labels, and these have theirs.
        known = {scene.digest for part in (scenes, validation) if part for scene in part.records}
        is_left_out |= [scene.digest in known for scene in unlabelled.records]
    if is_left_out.all():
        note("No unlabelled scene is left that is not a labelled one too, so training goes on without any.")
        return None
    return unlabelled.subset(np.flatnonzero(~is_left_out).tolist())
