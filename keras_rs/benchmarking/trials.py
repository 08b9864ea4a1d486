"""One method on one split."""

import functools
import hashlib
import json
import pickle
import tempfile
import threading
import time
from collections.abc import Callable
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from keras_rs.baselines import BASELINES
from keras_rs.baselines.methods import Baseline, baseline_settings
from keras_rs.benchmarking.methods import Model
from keras_rs.data.scenes.scene_set import SceneSet, fingerprint, has_given_split, records
from keras_rs.errors import KerasRSError, first_line
from keras_rs.evaluation.metrics import indicators, measure, measure_labels
from keras_rs.inference.predict import predict
from keras_rs.training.feature_cache import shared_features

UNFINISHED = "unfinished"
Figures = dict[str, Any]
Classify = Callable[[SceneSet], pd.DataFrame]
# A worker's threads would share the seeds and Keras's settings.
_ONE_AT_A_TIME = threading.Lock()
_WORKER_SCENES: dict[str, SceneSet] = {}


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

    def checkpoint(self, out: Path | None) -> Path | None:
        """The file below `out` that holds this trial while it is unfinished."""
        name = hashlib.sha256(json.dumps(astuple(self)).encode()).hexdigest()[:16]
        return out and out / UNFINISHED / f"{name}.npz"


def split_fingerprint(scenes: SceneSet) -> str:
    """A hash of the scenes and of all that settles their splits: renamed files are split differently."""
    places = [(scene.key, scene.split) for scene in records(scenes)]
    facts = [fingerprint(scenes), places, *["multi-label"] * scenes.multi_label]
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:16]


def run_trial(trial: Trial, model: Model, scenes: SceneSet, out: Path | None = None) -> Figures:
    """The trial's figures, or its `error`: one failure must not end a benchmark."""
    try:
        training, test = scenes.split(None if has_given_split(scenes) else trial.train_ratio, trial.seed)
        if isinstance(model, str) and model in BASELINES:
            classify, costs = _fit_baseline(trial, training)
        else:
            classify, costs = _fit_model(trial, model, training, trial.checkpoint(out))
        return _score(classify, test) | costs | {"train_scenes": len(training), "error": ""}
    except KerasRSError as error:
        return {"error": str(error)}
    except Exception as error:
        return {"error": f"{type(error).__name__}: {first_line(error)}"}


def run_on_worker(trial: Trial, model: Model, read: Callable[[], SceneSet], out: Path | None) -> Figures:
    """`run_trial` on a Dask worker, which reads the scenes itself, and may not see the folder `out`."""
    with _ONE_AT_A_TIME:
        if trial.fingerprint not in _WORKER_SCENES:
            _WORKER_SCENES.clear()
            scenes = read()
            if split_fingerprint(scenes) != trial.fingerprint:
                raise KerasRSError(
                    "A worker has other scenes at that path. Give every worker the same files."
                )
            _WORKER_SCENES[trial.fingerprint] = scenes
        return run_trial(
            trial, model, _WORKER_SCENES[trial.fingerprint], out if out and out.is_dir() else None
        )


def _fit_baseline(trial: Trial, training: SceneSet) -> tuple[Classify, Figures]:
    settings = baseline_settings(trial.model).updated(json.loads(trial.settings or "{}"))
    started = time.monotonic()
    baseline = Baseline(trial.model, settings, training, trial.seed)
    seconds = time.monotonic() - started
    size = len(pickle.dumps(baseline))  # Only to be measured; never loaded.
    return baseline.predict, {"train_seconds": round(seconds, 1), "size_bytes": size}


def _fit_model(
    trial: Trial, model: Model, training: SceneSet, checkpoint: Path | None
) -> tuple[Classify, Figures]:
    from keras_rs.runs.train import train_resumably  # It starts TensorFlow.

    settings = json.loads(trial.settings or "{}")
    with tempfile.TemporaryDirectory() as folder, shared_features() as cache:
        checkpoint = checkpoint or Path(folder, "checkpoint.npz")
        saved_before = cache.saved_seconds
        trained, seconds = train_resumably(model, training, trial.recipe, trial.seed, settings, checkpoint)
        seconds += cache.saved_seconds - saved_before  # What this run would have taken alone.
        trained.save(Path(folder, "model.keras"))
        size = Path(folder, "model.keras").stat().st_size
    return functools.partial(predict, trained), {"train_seconds": round(seconds, 1), "size_bytes": size}


def _score(classify: Classify, test: SceneSet) -> Figures:
    started = time.monotonic()
    table = classify(test)
    seconds = time.monotonic() - started
    # A class without training scenes is never predicted.
    table = table.assign(**{f"p_{name}": 0.0 for name in test.class_names if f"p_{name}" not in table})
    table["label"] = [scene.label for scene in records(test)]
    figures = (measure_labels if test.multi_label else measure)(table, test.class_names).to_dict()
    hits = (indicators(table["predicted"], test.class_names, test.multi_label) == test.targets).all(axis=1)
    return figures | {
        "per_class": json.dumps(figures["per_class"], ensure_ascii=False) if test.multi_label else "",
        "predict_seconds": round(seconds, 1),
        "test_scenes": len(test),
        # One bit per test scene, for paired tests. The prefix keeps it text in a spreadsheet.
        "hits": "x" + np.packbits(hits).tobytes().hex(),
    }
