"""Knowledge distillation: a student learns a teacher's probabilities, which are computed once."""

import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.errors import KerasRSError, note
from keras_rs.evaluation.evaluate import score
from keras_rs.evaluation.metrics import AnyEvaluation
from keras_rs.inference.saved import Saved
from keras_rs.inference.trained import TrainedModel
from keras_rs.outputs import staged_file
from keras_rs.progress import progress
from keras_rs.runs.fit import fit_job
from keras_rs.runs.folder import Unfinished
from keras_rs.runs.plan import plan_job, with_ground_of
from keras_rs.runs.request import Request
from keras_rs.scenes.arrays import check_pairing
from keras_rs.scenes.scene_set import SceneSet
from keras_rs.training.job import Examples, Job
from keras_rs.training.recipes import example_weights

_TIMED_SCENES = 64


def teach(job: Job, teacher: Request | TrainedModel, steps: Unfinished | None = None) -> TrainedModel:
    """Gives the job the teacher's probabilities as targets, and returns the trained teacher.

    A request is first trained on the job's scenes. `steps` keeps that model and its probabilities.
    """
    if isinstance(teacher, Request):
        teacher = _trained(teacher, job, steps)
    job.seen = with_ground_of(job.seen, teacher, job.scenes)
    sets = [job.scenes, *filter(None, [job.unlabelled])]
    columns = _columns(teacher, job.scenes)

    def answers() -> np.ndarray:
        return np.concatenate([_probabilities(teacher, scenes)[:, columns] for scenes in sets])

    targets = answers() if steps is None else steps.array("probabilities", answers)
    relevance = np.ones(len(targets), np.float32)
    if not job.multi_label:
        # A scene counts by how far the teacher takes it for one of the student's classes.
        relevance = targets.sum(axis=1).clip(1e-6)
        targets = targets.clip(1e-12)
        targets /= targets.sum(axis=1, keepdims=True)
    labelled = slice(len(job.scenes))
    targets[labelled] = (targets[labelled] + job.scenes.targets) / 2
    relevance[labelled] = 1
    weights = relevance * example_weights(job.recipe, job.scenes.class_names, targets.sum(axis=0), targets)
    job.examples = Examples(sets, targets, weights / weights.mean())
    return teacher


def _trained(request: Request, job: Job, steps: Unfinished | None) -> TrainedModel:
    if steps is not None and (steps.folder / "model.keras").exists():
        return TrainedModel(steps.folder / "model.keras", keep=True)
    note(f"Training the teacher, {request.architecture.name}.")
    if request.takes_unlabelled(job.multi_label):
        request = replace(request, unlabelled=job.unlabelled)
    path = None if steps is None else steps.folder / "checkpoint.npz"
    plan = plan_job(request, job.scenes, job.validation, strategy=tf.distribute.get_strategy(), resume=path)
    model = fit_job(plan, path)
    if steps is not None:
        with staged_file(steps.folder / "model.keras") as stage:
            model.save(stage)
    return TrainedModel(model, keep=True)  # A probe has just computed the features that it will be asked for.


def _columns(teacher: TrainedModel, scenes: SceneSet) -> list[int]:
    """For each of the scenes' classes, its place among the teacher's."""
    if teacher.metadata.multi_label != scenes.multi_label:
        raise KerasRSError(
            "Teacher and student must both be multi-label, or neither. Choose another teacher."
        )
    check_pairing(scenes, teacher.class_names, teacher.metadata.label_kind)
    remedy = "Give a model's name as the teacher, such as dinov2, so that it trains on these scenes."
    scenes = scenes.spelled_as(teacher.class_names)
    scenes.numbered_by(teacher.class_names, "The teacher lacks the classes", remedy)
    return [teacher.class_names.index(name) for name in scenes.class_names]


def _probabilities(teacher: TrainedModel, scenes: SceneSet) -> np.ndarray:
    scenes = scenes.with_bands(teacher.metadata.imagery)
    with progress("Asking the teacher", len(scenes)) as advance:

        def read(index: int) -> np.ndarray:
            advance()
            return scenes.pixels(index)

        return np.nan_to_num(teacher(map(read, range(len(scenes)))))


def compare(
    teacher: TrainedModel,
    student: SceneClassifier,
    job: Job,
    test: SceneSet,
    evaluation: AnyEvaluation | None,
) -> dict[str, dict[str, Any]]:
    """The accuracy, the size and the speed of each, for the run's record."""
    key = "mean_average_precision" if job.multi_label else "overall_accuracy"
    rows = {}
    for role, trained in (("teacher", teacher), ("student", TrainedModel(student))):
        result = score(teacher, test) if evaluation is not None and role == "teacher" else evaluation
        rows[role] = {
            "model": trained.metadata.architecture,
            key: getattr(result, key, None),
            "size_bytes": file_size(trained),
            "scenes_per_second": _speed(TrainedModel(trained.source), test or job.scenes),
        }
    return rows


def file_size(trained: TrainedModel) -> int:
    """The bytes of the model's file, or of the file that it would be saved as."""
    if isinstance(trained.source, Saved) and trained.source.format != "head":
        return trained.source.path.stat().st_size
    with tempfile.TemporaryDirectory() as folder:
        trained.model.save(Path(folder, "model.keras"))
        return Path(folder, "model.keras").stat().st_size


def _speed(trained: TrainedModel, scenes: SceneSet) -> float:
    """Scenes a second, on pixels in memory, once the model is loaded and warm."""
    scenes = scenes.subset(range(len(scenes))[:_TIMED_SCENES]).with_bands(trained.metadata.imagery)
    pixels = [scenes.pixels(index) for index in range(len(scenes))]
    trained(pixels)
    started = time.perf_counter()
    trained(pixels)
    return round(len(pixels) / (time.perf_counter() - started), 1)
