"""Writes a finished run's folder."""

import json
import platform
import shutil
from pathlib import Path
from typing import Any

import keras
import numpy as np
import pandas as pd
import rasterio
import tensorflow as tf

from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.evaluation.metrics import AnyEvaluation
from keras_rs.evaluation.report import write_results
from keras_rs.inference.trained import TrainedModel
from keras_rs.outputs import staged
from keras_rs.runs.folder import RUN_FILES, TEACHING
from keras_rs.scenes.scene_set import SceneSet
from keras_rs.tables import write_csv
from keras_rs.training.checkpoints import CHECKPOINT_NAME
from keras_rs.training.devices import describe_hardware
from keras_rs.training.job import Job
from keras_rs.upgrades import FORMAT_VERSION
from keras_rs.version import __version__


def write_run(
    folder: Path,
    job: Job,
    model: SceneClassifier,
    test: SceneSet,
    evaluation: AnyEvaluation | None,
    comparison: dict[str, Any] | None = None,
) -> None:
    """Writes the folder's files together, and removes its checkpoints."""
    parts = {"train": job.scenes, "validation": job.validation, "test": test}
    rows = [(scene.path, scene.label, name) for name, part in parts.items() if part for scene in part.records]
    history = pd.DataFrame(job.checkpoint.history)
    history = history.reindex(columns=list(dict.fromkeys(["stage", "step", "loss", "accuracy", *history])))
    record = {
        "format_version": FORMAT_VERSION,
        **job.checkpoint.identity,
        "pretrained": model.pretrained_weights,
        "versions": {
            "keras_rs": __version__,
            "python": platform.python_version(),
            **{module.__name__: module.__version__ for module in (tf, keras, np, rasterio)},
        },
        "hardware": describe_hardware() | {"replicas": job.strategy.num_replicas_in_sync},
        "seconds": round(job.seconds, 1),
    }
    if comparison is not None:
        record["teacher_and_student"] = comparison
    with staged(folder) as stage:
        model.save(stage / "model.keras")
        write_csv(pd.DataFrame(rows, columns=["path", "label", "split"]), stage / "split.csv")
        write_csv(history, stage / "history.csv")
        (stage / "run.json").write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")
        training = None if job.features is None else (job.scenes, job.features)
        write_results(stage, TrainedModel(model), test, evaluation, history, record, training)
        stale = [name for name in RUN_FILES if not (stage / name).exists()]
    for name in (*stale, CHECKPOINT_NAME):  # An overwritten run's metrics must not pass for this model's.
        (folder / name).unlink(missing_ok=True)
    shutil.rmtree(folder / TEACHING, ignore_errors=True)
