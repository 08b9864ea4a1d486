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
from keras_rs.data.scenes.loading import as_scenes, load_unlabelled
from keras_rs.data.scenes.scene_set import (
    SceneSet,
    class_counts,
    describe,
    fingerprint,
    read_options,
    records,
)
from keras_rs.data.tables import write_csv
from keras_rs.errors import DivergedError, KerasRSError, some, warn
from keras_rs.evaluation.evaluate import score, write_results
from keras_rs.evaluation.metrics import Evaluation
from keras_rs.inference.loading import load_model
from keras_rs.models.registry import find_model
from keras_rs.outputs import PathLike, staged
from keras_rs.runs.folder import RUN_FILES, check_run_folder, locked, read_record
from keras_rs.runs.train import check_classes_known, check_request, plan_job, run_job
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
    """What `keras-rs train` does: splits `data`, trains, evaluates, and writes the run's files to `out`.

    `resume` goes on from the folder's checkpoint. The other arguments are those of `train`,
    `SceneSet.split` and `load_scenes`.
    """
    started, folder, architecture = time.monotonic(), Path(out), find_model(model)
    chosen = architecture.recipe(recipe, settings)
    check_request(architecture, seed, unlabelled)
    is_chief = read_cluster().is_chief
    if is_chief:
        check_run_folder(folder, resume, overwrite)
    training, test = as_scenes(data, ReadOptions.of(bands, scale, offset, skip_unreadable)).split(
        train_ratio, seed
    )
    check_classes_known(test, training, "test")
    if unlabelled is not None:
        unlabelled = _without(load_unlabelled(unlabelled, read_options(training), describe(training)), test)
    job = plan_job(architecture, chosen, training, seed, strategy or choose_strategy(), unlabelled=unlabelled)
    job.started = started
    if len(test):
        job.checkpoint.identity["data"]["test"] = {"scenes": len(test), "fingerprint": fingerprint(test)}
    if train_ratio != 1:
        _warn_of_small_classes(test)

    with locked(folder) if is_chief else nullcontext():
        path = folder / CHECKPOINT_NAME
        if is_chief:  # Again, since another run may have ended while the scenes were read.
            check_run_folder(folder, resume, overwrite)
        if resume and path.exists():
            earlier = read_checkpoint(path)
            check_same_run(earlier.identity, job.checkpoint.identity, folder)
            job.checkpoint = replace(earlier, identity=job.checkpoint.identity)
        elif resume and (folder / "run.json").exists():
            check_same_run(read_record(folder), job.checkpoint.identity, folder)
            warn(f"The run in {folder} is finished already.")
            trained = load_model(folder)
            return Run(folder, trained, score(trained, test) if len(test) else None)
        if not is_chief:
            return Run(folder, run_job(job), None)

        job.checkpoint_path = path
        trained = _train(job, path)
        evaluation = score(trained, test) if len(test) else None
        _write(folder, job, recipe, trained, test, evaluation)
        path.unlink(missing_ok=True)
    return Run(folder, trained, evaluation)


def _train(job: Job, checkpoint: Path) -> SceneClassifier:
    is_new = not checkpoint.exists()
    if is_new:  # Marks the folder as this run's, should it be killed while its files move in.
        job.save(0, ())
    try:
        return run_job(job)
    except KerasRSError as error:
        # Nothing is lost: there is no finished epoch, or resuming would only diverge again.
        if isinstance(error, DivergedError) or (is_new and not read_checkpoint(checkpoint).done):
            checkpoint.unlink()
        raise


def _without(unlabelled: SceneSet, test: SceneSet) -> SceneSet | None:
    held = {scene.digest for scene in records(test)}
    kept = [index for index, scene in enumerate(records(unlabelled)) if scene.digest not in held]
    if len(kept) < len(unlabelled):
        warn(f"Left out {len(unlabelled) - len(kept)} unlabelled scene(s), because they are test scenes.")
    return unlabelled.subset(kept) if kept else None


def _warn_of_small_classes(test: SceneSet) -> None:
    counts = class_counts(test)
    if absent := [repr(name) for name, count in counts.items() if not count]:
        warn(
            "Not evaluated, for lack of test scenes (a class needs two images or groups): "
            f"{some(absent, 20)}."
        )
    if small := [f"{name!r} ({count})" for name, count in counts.items() if 0 < count < _FEWEST_TEST_SCENES]:
        warn(f"Too small to evaluate well, with fewer than {_FEWEST_TEST_SCENES} test scenes: {some(small)}.")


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
    history = history.reindex(
        columns=list(dict.fromkeys(["stage", "step", "loss", "accuracy", *history.columns]))
    )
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
    for name in stale:  # An overwritten run's metrics must not pass for this model's.
        (folder / name).unlink(missing_ok=True)
