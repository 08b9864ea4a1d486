"""One method on one split."""

import hashlib
import json
import pickle
import threading
import time
from collections.abc import Callable
from dataclasses import asdict, astuple, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from keras_rs.benchmarking.baseline_names import BASELINES
from keras_rs.benchmarking.baselines import Baseline, baseline_settings
from keras_rs.benchmarking.methods import ComparedMethod, recipe_of
from keras_rs.classifier.runner import reused_work
from keras_rs.errors import KerasRSError, first_line
from keras_rs.evaluation.leaks import unseen
from keras_rs.evaluation.metrics import indicators, measure, measure_labels
from keras_rs.inference.predict import predict_scenes
from keras_rs.inference.trained import TrainedModel
from keras_rs.scenes.scene_set import SceneSet

UNFINISHED = "unfinished"
_VALIDATION_RATIO = 0.2
Figures = dict[str, Any]
Runner = Callable[["Trial", ComparedMethod, SceneSet, Path | None], Figures]
Classify = Callable[[SceneSet], pd.DataFrame]
# A worker's threads would share the seeds and Keras's settings.
_ONE_AT_A_TIME = threading.Lock()
_WORKER_SCENES: dict[str, SceneSet] = {}


@dataclass(frozen=True)
class Trial:
    """What identifies a row of the results. `methods.py` explains `settings` and `revision`.

    `shots` limits the training scenes of each class, `fold` counts from 1 up to `folds`, and `block` is in
    metres. Each is 0 where it does not apply.
    """

    dataset: str
    model: str
    seed: int
    recipe: str
    settings: str
    train_ratio: float
    fingerprint: str
    revision: str = ""
    shots: int = 0
    folds: int = 0
    fold: int = 0
    block: float = 0.0

    @property
    def digest(self) -> str:
        """What names the trial's files."""
        values = list(astuple(self))
        while values[-1] == 0:  # Stored names have no part of the fields that do not apply.
            values.pop()
        return hashlib.sha256(json.dumps(values).encode()).hexdigest()[:16]

    def checkpoint(self, out: Path | None) -> Path | None:
        """The file below `out` that holds this trial while it is unfinished."""
        return out and out / UNFINISHED / f"{self.digest}.npz"

    @property
    def validation(self) -> "Trial":
        """The trial that scores the same method within this one's training scenes."""
        return replace(self, revision=f"{self.revision} validation")


def split_fingerprint(scenes: SceneSet) -> str:
    """A hash of the scenes and of all that settles their splits: renamed files are split differently."""
    places = [(scene.key, scene.split) for scene in scenes.records]
    facts = [scenes.fingerprint(), places, *["multi-label"] * scenes.multi_label]
    ground = scenes.ground_numbers().tolist()
    if ground != scenes.ground_numbers(exact=True).tolist():
        facts.append(ground)
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:16]


def run_trial(trial: Trial, method: ComparedMethod, scenes: SceneSet, out: Path | None) -> Figures:
    """The figures on the test scenes, or the `error`: one failure must not end a benchmark."""
    try:
        return _run(trial, method, *split(trial, scenes), out)
    except Exception as error:
        return {"error": describe_failure(error)}


def run_validation(trial: Trial, method: ComparedMethod, scenes: SceneSet, out: Path | None) -> Figures:
    """Likewise on validation scenes, which are set aside from the training scenes. No test scene is read."""
    try:
        training, validation = split(trial, scenes)[0].set_aside(_VALIDATION_RATIO, trial.seed)
        if validation is None:
            raise KerasRSError("There are too few training scenes to set some aside.")
        return _run(trial.validation, method, training, validation, out)
    except Exception as error:
        return {"error": describe_failure(error)}


def describe_failure(error: BaseException) -> str:
    """An error, for the column `error`."""
    return str(error) if isinstance(error, KerasRSError) else f"{type(error).__name__}: {first_line(error)}"


def run_on_worker(
    run: Runner, trial: Trial, method: ComparedMethod, read: Callable[[], SceneSet], out: Path | None
) -> Figures:
    """`run` on a Dask worker, which reads the scenes itself, and may not see the folder `out`."""
    with _ONE_AT_A_TIME:
        if trial.fingerprint not in _WORKER_SCENES:
            _WORKER_SCENES.clear()
            scenes = read()
            if split_fingerprint(scenes) != trial.fingerprint:
                raise KerasRSError(
                    "A worker has other scenes at that path. Give every worker the same files."
                )
            _WORKER_SCENES[trial.fingerprint] = scenes
        return run(trial, method, _WORKER_SCENES[trial.fingerprint], out if out and out.is_dir() else None)


def split(trial: Trial, scenes: SceneSet) -> tuple[SceneSet, SceneSet]:
    """The trial's training scenes and test scenes."""
    options: dict[str, Any] = {"shots": trial.shots or None, "block": trial.block or None}
    if trial.folds:
        return scenes.folds(trial.folds, trial.seed, **options)[trial.fold - 1]
    is_given = scenes.has_given_split and not trial.block
    return scenes.split(None if is_given else trial.train_ratio, trial.seed, **options)


def _run(
    trial: Trial, method: ComparedMethod, training: SceneSet, test: SceneSet, out: Path | None
) -> Figures:
    if method.model in BASELINES:
        classify, costs = _fit_baseline(trial, method, training)
    else:
        trained, costs = _fit_model(trial, method, training, trial.checkpoint(out))
        classify = partial(predict_scenes, trained)
        test = unseen(test, trained.metadata.seen)  # The model in `start` may know some.
    counts = {"train_scenes": len(training), "left_out": test.left_out or None}
    return _score(classify, test) | costs | counts | {"error": ""}


def _fit_baseline(trial: Trial, method: ComparedMethod, training: SceneSet) -> tuple[Classify, Figures]:
    name = str(method.model)
    settings = baseline_settings(name).updated(method.used_settings)
    started = time.monotonic()
    baseline = Baseline(name, settings, training, trial.seed)
    seconds = time.monotonic() - started
    size = len(pickle.dumps(baseline))  # Only to be measured; never loaded.
    return baseline.predict, {"train_seconds": round(seconds, 1), "size_bytes": size}


def _fit_model(
    trial: Trial, method: ComparedMethod, training: SceneSet, checkpoint: Path | None
) -> tuple[TrainedModel, Figures]:
    from keras_rs.runs.teaching import file_size  # These start TensorFlow.
    from keras_rs.runs.train import train_resumably

    builder: Any = method.model
    for callback in method.callbacks:
        callback.trial = asdict(trial)
    with reused_work() as reused:
        model, seconds = train_resumably(
            builder, training, trial.recipe, trial.seed, method.used_settings, checkpoint, method.callbacks
        )
    seconds += reused.saved_seconds  # What this run would have taken alone.
    # Only a probe's features serve another trial.
    trained = TrainedModel(model, keep=model.recipe.get("method") == "probe")
    costs = {"train_seconds": round(seconds, 1), "size_bytes": file_size(trained)}
    recipe = recipe_of(method.model, trial.recipe).updated(model.recipe)
    unused = recipe.unused()  # type: ignore[attr-defined]
    used = {key: value for key, value in model.recipe.items() if key not in unused}
    return trained, costs | {"training": json.dumps(used), "history_table": model.history}


def _score(classify: Classify, test: SceneSet) -> Figures:
    started = time.monotonic()
    with reused_work() as reused:
        table = classify(test)
    seconds = time.monotonic() - started + reused.saved_seconds
    # A class without training scenes is never predicted.
    table = table.assign(**{f"p_{name}": 0.0 for name in test.class_names if f"p_{name}" not in table})
    table["label"] = [scene.label for scene in test.records]
    figures = (measure_labels if test.multi_label else measure)(table, test.class_names).to_dict()
    hits = (indicators(table["predicted"], test.class_names, test.multi_label) == test.targets).all(axis=1)
    return figures | {
        "per_class": json.dumps(figures["per_class"], ensure_ascii=False) if test.multi_label else "",
        "predict_seconds": round(seconds, 1),
        "test_scenes": len(test),
        # One bit per test scene, for paired tests. The prefix keeps it text in a spreadsheet.
        "hits": "x" + np.packbits(hits).tobytes().hex(),
    }
