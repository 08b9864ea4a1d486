"""One method on one split."""

import functools
import hashlib
import json
import pickle
import tempfile
import time
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from sklearn import metrics

from keras_rs.baselines import BASELINES
from keras_rs.baselines.methods import Baseline
from keras_rs.baselines.settings import baseline_settings
from keras_rs.benchmarking.methods import Model
from keras_rs.data.raster.bands import ReadOptions
from keras_rs.data.scenes.loading import as_scenes
from keras_rs.data.scenes.scene_set import SceneSet, fingerprint, has_given_split, records
from keras_rs.errors import KerasRSError, first_line
from keras_rs.evaluation.multi_label import indicators, label_metrics
from keras_rs.inference.predict import predict
from keras_rs.training.feature_cache import shared_features


@dataclass(frozen=True)
class Trial:
    """What identifies a row of the results. `methods.py` explains `settings` and `revision`."""

    dataset: str
    model: str
    seed: int
    recipe: str
    settings: str
    train_ratio: float
    fingerprint: str
    revision: str = ""

    @property
    def checkpoint_name(self) -> str:
        """The name of the file that holds this trial while it is unfinished."""
        return hashlib.sha256(json.dumps(astuple(self)).encode()).hexdigest()[:16] + ".npz"


class Source(NamedTuple):
    """Where scenes lie and how they are read, for a worker to read them itself."""

    data: Any
    options: ReadOptions
    multi_label: bool
    images: Any

    def read(self) -> SceneSet:
        """The scenes."""
        return as_scenes(self.data, self.options, multi_label=self.multi_label, images=self.images)


class _Outcome(NamedTuple):
    """`scores` and `chosen` are test scenes x the set's classes."""

    scores: np.ndarray
    chosen: np.ndarray
    train_seconds: float
    predict_seconds: float
    size_bytes: int


def split_fingerprint(scenes: SceneSet) -> str:
    """A hash of the scenes and of all that settles their splits: renamed files are split differently."""
    places = [(scene.key, scene.split) for scene in records(scenes)]
    facts = [fingerprint(scenes), places, *["multi-label"] * scenes.multi_label]
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:16]


def run_trial(trial: Trial, model: Model, scenes: SceneSet, checkpoint: Path | None = None) -> dict[str, Any]:
    """The trial's metrics, or its `error`: one failure must not end a benchmark."""
    try:
        training, test = scenes.split(None if has_given_split(scenes) else trial.train_ratio, trial.seed)
        if isinstance(model, str) and model in BASELINES:
            outcome = _run_baseline(trial, model, training, test)
        else:
            outcome = _run_model(trial, model, training, test, checkpoint)
        return _metrics(outcome, test) | {"train_scenes": len(training), "error": ""}
    except KerasRSError as error:
        return {"error": str(error)}
    except Exception as error:
        return {"error": f"{type(error).__name__}: {first_line(error)}"}


def run_on_worker(trial: Trial, model: Model, source: Source) -> dict[str, Any]:
    """`run_trial` on a Dask worker, which reads the scenes itself."""
    scenes = _read(source)
    if split_fingerprint(scenes) != trial.fingerprint:
        raise KerasRSError(f"A worker has other scenes at {source.data}. Give every worker the same files.")
    return run_trial(trial, model, scenes)


_read = functools.lru_cache(1)(Source.read)


def _run_baseline(trial: Trial, name: str, training: SceneSet, test: SceneSet) -> _Outcome:
    settings, started = baseline_settings(name).updated(json.loads(trial.settings or "{}")), time.monotonic()
    baseline = Baseline(name, settings, training, trial.seed)
    trained = time.monotonic()
    if test.multi_label:
        scores = baseline.margins(test)
    else:
        scores = np.eye(len(test.class_names))[baseline.predict(test)]
    finished, size = time.monotonic(), len(pickle.dumps(baseline))  # Only to be measured; never loaded.
    return _Outcome(scores, scores > 0, trained - started, finished - trained, size)


def _run_model(
    trial: Trial, model: Model, training: SceneSet, test: SceneSet, checkpoint: Path | None
) -> _Outcome:
    from keras_rs.runs.train import train_resumably  # It starts TensorFlow.

    settings = json.loads(trial.settings or "{}")
    with tempfile.TemporaryDirectory() as folder, shared_features() as cache:
        checkpoint, saved_before = checkpoint or Path(folder, "checkpoint.npz"), cache.saved_seconds
        trained, seconds = train_resumably(model, training, trial.recipe, trial.seed, settings, checkpoint)
        seconds += cache.saved_seconds - saved_before  # What this run would have taken alone.
        trained.save(Path(folder, "model.keras"))
        size = Path(folder, "model.keras").stat().st_size
    started = time.monotonic()
    table = predict(trained, test)
    finished = time.monotonic()
    scores = table.reindex(columns=[f"p_{name}" for name in test.class_names], fill_value=0).to_numpy()
    chosen = indicators(table["predicted"], test.class_names, test.multi_label)
    return _Outcome(scores, chosen, seconds, finished - started, size)


def _metrics(outcome: _Outcome, test: SceneSet) -> dict[str, Any]:
    targets = test.targets > 0
    if test.multi_label:
        found = label_metrics(targets, outcome.chosen, outcome.scores, test.class_names)
        found["per_class"] = json.dumps(found["per_class"], ensure_ascii=False)
    else:
        truth = test.labels
        guess = np.where(outcome.chosen.any(axis=1), outcome.chosen.argmax(axis=1), -1)
        found = {
            "overall_accuracy": metrics.accuracy_score(truth, guess),
            "average_accuracy": metrics.recall_score(truth, guess, labels=np.unique(truth), average="macro"),
            "kappa": metrics.cohen_kappa_score(truth, guess),
            "macro_f1": metrics.f1_score(truth, guess, average="macro"),
        }
    return found | {
        "train_seconds": round(outcome.train_seconds, 1),
        "predict_seconds": round(outcome.predict_seconds, 1),
        "size_bytes": outcome.size_bytes,
        "test_scenes": len(test),
        # One bit per test scene, for paired tests. The prefix keeps it text in a spreadsheet.
        "hits": "x" + np.packbits((targets == outcome.chosen).all(axis=1)).tobytes().hex(),
    }
