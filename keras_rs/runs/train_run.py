"""`train_run`: split, train, evaluate, and write it all to a folder."""

import json
import platform
import time
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import keras
import numpy as np
import pandas as pd
import rasterio
import tensorflow as tf

from keras_rs.classifier.metadata import FORMAT_VERSION
from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.data.raster.bands import ReadOptions
from keras_rs.data.scenes.loading import as_scenes
from keras_rs.data.scenes.scene_set import SceneSet, class_counts, records
from keras_rs.data.tables import write_csv
from keras_rs.errors import DivergedError, KerasRSError, first_few, warn
from keras_rs.evaluation.evaluate import score, write_results
from keras_rs.evaluation.metrics import Evaluation
from keras_rs.inference.loading import load_model
from keras_rs.models.registry import find_model
from keras_rs.outputs import PathLike, staged
from keras_rs.runs.folder import RUN_FILES, check_run_folder, locked, read_record
from keras_rs.runs.plan import check_request, plan_job
from keras_rs.runs.train import fit_job
from keras_rs.training.checkpoints import CHECKPOINT_NAME, check_same_run, read_checkpoint
from keras_rs.training.cluster import read_cluster
from keras_rs.training.devices import describe_hardware
from keras_rs.training.job import Job
from keras_rs.training.strategies import choose_strategy
from keras_rs.version import __version__

_FEWEST_TEST_SCENES = 5


@dataclass(frozen=True)
class Run:
    """A finished run. It has no evaluation if nothing was held out, or on a worker that is not the chief."""

    folder: Path
    model: SceneClassifier
    evaluation: Evaluation | None


def train_run(
    model: str,
    data: SceneSet | PathLike,
    out: PathLike,
    recipe: str = "fast",
    *,
    train_ratio: float | None = None,
    seed: int = 0,
    unlabelled: SceneSet | PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    bands: Sequence[int] | None = None,
    scale: float = 1.0,
    offset: float = 0.0,
    skip_unreadable: bool = False,
    strategy: tf.distribute.Strategy | None = None,
    **settings: Any,
) -> Run:
    """What `keras-rs train` does: loads `data`, splits, plans, fits, evaluates, and writes to `out`.

    `resume` goes on from the folder's checkpoint. The other arguments are those of `train`,
    `SceneSet.split` and `load_scenes`.
    """
    started, folder, architecture = time.monotonic(), Path(out), find_model(model)
    chosen, is_chief = architecture.recipe(recipe, settings), read_cluster().is_chief
    check_request(architecture, seed, unlabelled)
    if is_chief:
        check_run_folder(folder, resume, overwrite)

    scenes = as_scenes(data, ReadOptions.of(bands, scale, offset, skip_unreadable))
    training, test = scenes.split(train_ratio, seed)
    strategy = strategy or choose_strategy()
    job = plan_job(architecture, chosen, training, seed, strategy, None, unlabelled, test)
    job.started = started
    if train_ratio != 1:
        _warn_of_small_classes(test)
    with locked(folder) if is_chief else nullcontext():
        if is_chief:  # Again, since another run may have ended while the scenes were read.
            check_run_folder(folder, resume, overwrite)
        is_finished = resume and _resume(job, folder)
        trained = load_model(folder) if is_finished else _fit(job, folder) if is_chief else fit_job(job)
        evaluation = score(trained, test) if len(test) and is_chief else None
        if is_chief and not is_finished:
            _write(folder, job, recipe, trained, test, evaluation)
    return Run(folder, trained, evaluation)


def _resume(job: Job, folder: Path) -> bool:
    """Takes up the folder's checkpoint, if it has one. Returns whether its run is finished already."""
    if (folder / CHECKPOINT_NAME).exists():
        earlier = read_checkpoint(folder / CHECKPOINT_NAME)
        check_same_run(earlier.identity, job.checkpoint.identity, folder)
        job.checkpoint = replace(earlier, identity=job.checkpoint.identity)
    elif (folder / "run.json").exists():
        check_same_run(read_record(folder), job.checkpoint.identity, folder)
        warn(f"The run in {folder} is finished already.")
        return True
    return False


def _fit(job: Job, folder: Path) -> SceneClassifier:
    checkpoint = job.checkpoint_path = folder / CHECKPOINT_NAME
    is_new = not checkpoint.exists()
    if is_new:  # Marks the folder as this run's, should it be killed while its files move in.
        job.save(0, ())
    try:
        return fit_job(job)
    except KerasRSError as error:
        # Nothing is lost: there is no finished epoch, or resuming would only diverge again.
        if isinstance(error, DivergedError) or (is_new and not read_checkpoint(checkpoint).done):
            checkpoint.unlink()
        raise


def _warn_of_small_classes(test: SceneSet) -> None:
    counts = class_counts(test)
    if absent := first_few((repr(name) for name, count in counts.items() if not count), 20):
        warn(f"Not evaluated, for lack of test scenes (a class needs two images or groups): {absent}.")
    if small := [f"{name!r} ({count})" for name, count in counts.items() if 0 < count < _FEWEST_TEST_SCENES]:
        warn(f"Too small to evaluate well, with under {_FEWEST_TEST_SCENES} test scenes: {first_few(small)}.")


def _write(
    folder: Path,
    job: Job,
    recipe_name: str,
    model: SceneClassifier,
    test: SceneSet,
    evaluation: Evaluation | None,
) -> None:
    parts = {"train": job.scenes, "validation": job.validation, "test": test}
    rows = [
        (scene.path, scene.label, name) for name, part in parts.items() if part for scene in records(part)
    ]
    history = pd.DataFrame(job.checkpoint.history)
    history = history.reindex(columns=list(dict.fromkeys(["stage", "step", "loss", "accuracy", *history])))
    record = {
        "format_version": FORMAT_VERSION,
        **job.checkpoint.identity,
        "recipe_name": recipe_name,
        "versions": {
            "keras_rs": __version__,
            "python": platform.python_version(),
            **{module.__name__: module.__version__ for module in (tf, keras, np, rasterio)},
        },
        "hardware": describe_hardware() | {"replicas": job.strategy.num_replicas_in_sync},
        "seconds": round(job.seconds, 1),
    }
    with staged(folder) as stage:
        model.save(stage / "model.keras")
        write_csv(pd.DataFrame(rows, columns=["path", "label", "split"]), stage / "split.csv")
        write_csv(history, stage / "history.csv")
        (stage / "run.json").write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")
        write_results(stage, model, test, evaluation, history, record)
        stale = [name for name in RUN_FILES if not (stage / name).exists()]
    for name in (*stale, CHECKPOINT_NAME):  # An overwritten run's metrics must not pass for this model's.
        (folder / name).unlink(missing_ok=True)
