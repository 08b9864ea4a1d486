"""One method on one split."""

import functools
import hashlib
import json
import pickle
import tempfile
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from sklearn import metrics

from keras_rs.baselines import BASELINES
from keras_rs.baselines.methods import Baseline, BaselineSettings
from keras_rs.data.raster.bands import ReadOptions
from keras_rs.data.scenes.loading import as_scenes
from keras_rs.data.scenes.scene_set import SceneSet, fingerprint, has_given_split, records
from keras_rs.errors import KerasRSError, first_line
from keras_rs.models.registry import MODELS
from keras_rs.training.settings import Settings


def settings_of(model: str, recipe: str) -> Settings:
    """A model's recipe, or a baseline's settings."""
    if model in BASELINES:
        return BaselineSettings()
    if model not in MODELS:
        raise KerasRSError(f"There is no model {model!r}. Choose from: {', '.join([*MODELS, *BASELINES])}.")
    return MODELS[model].recipe(recipe, {})


@dataclass(frozen=True)
class Trial:
    """What identifies a row of the results. `settings` is the JSON of those that differ from the recipe."""

    dataset: str
    model: str
    seed: int
    recipe: str
    settings: str
    train_ratio: float
    fingerprint: str


def split_fingerprint(scenes: SceneSet) -> str:
    """A hash of the scenes and of all that settles their splits: renamed files are split differently."""
    places = [(scene.key, scene.split) for scene in records(scenes)]
    return hashlib.sha256(json.dumps([fingerprint(scenes), places]).encode()).hexdigest()[:16]


def settings_text(settings: Mapping[str, Any]) -> str:
    """One spelling of checked settings."""
    return json.dumps(settings, sort_keys=True) if settings else ""


def run_trial(trial: Trial, scenes: SceneSet) -> dict[str, Any]:
    """The trial's metrics, or its `error`: one failure must not end a benchmark."""
    try:
        return _measure(trial, scenes) | {"error": ""}
    except Exception as error:
        return {
            "error": str(error)
            if isinstance(error, KerasRSError)
            else f"{type(error).__name__}: {first_line(error)}"
        }


def run_on_worker(trial: Trial, source: str, options: ReadOptions) -> dict[str, Any]:
    """`run_trial` on a Dask worker, which reads the scenes itself."""
    scenes = _read(source, options)
    if split_fingerprint(scenes) != trial.fingerprint:
        raise KerasRSError(f"A worker has other scenes at {source}. Give every worker the same files.")
    return run_trial(trial, scenes)


_read = functools.lru_cache(1)(as_scenes)


def _measure(trial: Trial, scenes: SceneSet) -> dict[str, Any]:
    has_split = has_given_split(scenes)
    training, test = scenes.split(None if has_split else trial.train_ratio, trial.seed)
    settings, started = json.loads(trial.settings or "{}"), time.monotonic()
    if trial.model in BASELINES:
        baseline = Baseline(trial.model, BaselineSettings().updated(settings), training, trial.seed)
        trained = time.monotonic()
        guess = np.array(test.class_names)[baseline.predict(test)]
        finished, size = time.monotonic(), len(pickle.dumps(baseline))  # Only to be measured; never loaded.
    else:
        from keras_rs.inference.predict import predict  # These two start TensorFlow.
        from keras_rs.runs.train import train

        model = train(trial.model, training, trial.recipe, seed=trial.seed, **settings)
        trained = time.monotonic()
        guess = predict(model, test)["predicted"].to_numpy(str)
        finished = time.monotonic()
        with tempfile.TemporaryDirectory() as folder:
            model.save(Path(folder, "model.keras"))
            size = Path(folder, "model.keras").stat().st_size
    truth = np.array(test.class_names)[test.labels]
    return {
        "overall_accuracy": metrics.accuracy_score(truth, guess),
        "average_accuracy": metrics.recall_score(truth, guess, labels=np.unique(truth), average="macro"),
        "kappa": metrics.cohen_kappa_score(truth, guess),
        "macro_f1": metrics.f1_score(truth, guess, average="macro"),
        "train_seconds": round(trained - started, 1),
        "predict_seconds": round(finished - trained, 1),
        "size_bytes": size,
        "train_scenes": len(training),
        "test_scenes": len(test),
        # One bit per test scene, for paired tests. The prefix keeps it text in a spreadsheet.
        "hits": "x" + np.packbits(truth == guess).tobytes().hex(),
    }
