"""One method on one split."""

import hashlib
import json
import pickle
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from dataclasses import asdict, astuple, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from keras_rs.benchmarking.baseline_names import BASELINES
from keras_rs.benchmarking.baselines import Baseline, baseline_settings
from keras_rs.benchmarking.methods import ComparedMethod
from keras_rs.classifier.frozen import reused_work
from keras_rs.errors import KerasRSError, KerasRSWarning, first_line
from keras_rs.evaluation.leaks import warn_of_starting_point
from keras_rs.evaluation.metrics import indicators, measure, measure_labels
from keras_rs.inference.predict import predict_scenes
from keras_rs.inference.predictor import Predictor
from keras_rs.scenes.loading import matched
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

    `shots` limits the training scenes of each class. 0 takes all.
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

    @property
    def digest(self) -> str:
        """What names the trial's files."""
        values = astuple(self) if self.shots else astuple(self)[:-1]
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
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:16]


def run_trial(trial: Trial, method: ComparedMethod, scenes: SceneSet, out: Path | None) -> Figures:
    """The figures on the test scenes, or the `error`: one failure must not end a benchmark."""
    try:
        with warnings.catch_warnings(record=True, action="always", category=KerasRSWarning) as leaks:
            training, test = _split(trial, scenes)
            warn_of_starting_point(json.loads(trial.settings or "{}"), test)
        doubts = [str(leak.message) for leak in leaks if leak.category is KerasRSWarning]
        return _run(trial, method, training, test, out) | {"warning": " ".join(doubts)}
    except Exception as error:
        return {"error": describe_failure(error)}


def run_validation(trial: Trial, method: ComparedMethod, scenes: SceneSet, out: Path | None) -> Figures:
    """Likewise on validation scenes, which are set aside from the training scenes. No test scene is read."""
    try:
        with warnings.catch_warnings(action="ignore", category=KerasRSWarning):  # The trial has given them.
            training, validation = _split(trial, scenes)[0].set_aside(_VALIDATION_RATIO, trial.seed)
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


def _split(trial: Trial, scenes: SceneSet) -> tuple[SceneSet, SceneSet]:
    ratio = None if scenes.has_given_split else trial.train_ratio
    return scenes.split(ratio, trial.seed, shots=trial.shots or None)


def _run(
    trial: Trial, method: ComparedMethod, training: SceneSet, test: SceneSet, out: Path | None
) -> Figures:
    if isinstance(method.model, str) and method.model in BASELINES:
        classify, costs = _fit_baseline(trial, training)
    else:
        classify, costs = _fit_model(trial, method, training, trial.checkpoint(out))
    return _score(classify, test) | costs | {"train_scenes": len(training), "error": ""}


def _fit_baseline(trial: Trial, training: SceneSet) -> tuple[Classify, Figures]:
    settings = baseline_settings(trial.model).updated(json.loads(trial.settings or "{}"))
    started = time.monotonic()
    baseline = Baseline(trial.model, settings, training, trial.seed)
    seconds = time.monotonic() - started
    size = len(pickle.dumps(baseline))  # Only to be measured; never loaded.
    return baseline.predict, {"train_seconds": round(seconds, 1), "size_bytes": size}


def _fit_model(
    trial: Trial, method: ComparedMethod, training: SceneSet, checkpoint: Path | None
) -> tuple[Classify, Figures]:
    from keras_rs.runs.train import train_resumably  # It starts TensorFlow.

    settings = json.loads(trial.settings or "{}")
    for callback in method.callbacks:
        callback.trial = asdict(trial)
    with tempfile.TemporaryDirectory() as folder, reused_work() as reused:
        checkpoint = checkpoint or Path(folder, "checkpoint.npz")
        trained, seconds = train_resumably(
            method.model, training, trial.recipe, trial.seed, settings, checkpoint, method.callbacks
        )
        seconds += reused.saved_seconds  # What this run would have taken alone.
        trained.save(Path(folder, "model.keras"))
        size = Path(folder, "model.keras").stat().st_size
    costs = {"train_seconds": round(seconds, 1), "size_bytes": size, "history_table": trained.history}
    # Only a probe's features serve another trial.
    predictor = Predictor(trained, keep=trained.recipe.get("method") == "probe")
    return lambda test: predict_scenes(predictor, matched(test, trained.metadata.imagery)), costs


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
