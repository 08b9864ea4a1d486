"""`evaluate`: a trained model on labelled scenes."""

import csv
import json
import os
import string
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.data.raster.bands import ReadOptions
from keras_rs.data.scenes.loading import as_scenes, matched
from keras_rs.data.scenes.scene_set import SceneSet, has_given_split, records
from keras_rs.data.tables import unescape_cell, write_csv
from keras_rs.errors import KerasRSError, first_few, warn
from keras_rs.evaluation.metrics import Evaluation, measure
from keras_rs.evaluation.report import render_report
from keras_rs.inference.loading import Trained, as_model
from keras_rs.inference.predict import predict_scenes
from keras_rs.inference.predictor import Predictor
from keras_rs.outputs import PathLike, check_folder, staged
from keras_rs.presets import FOLDER, is_preset, preset_record

RESULT_FILES = ("metrics.json", "predictions.csv", "report.html")


def evaluate(
    model: Trained,
    scenes: SceneSet | PathLike,
    out: PathLike | None = None,
    *,
    overwrite: bool = False,
    bands: Sequence[int] | None = None,
    scale: float = 1.0,
    offset: float = 0.0,
    skip_unreadable: bool = False,
    precision: str = "float32",
) -> Evaluation:
    """Scores a model on labelled scenes, whose classes are matched by name.

    Of scenes with a given split, only the held-out ones count. With `out`, that folder gets
    `metrics.json`, `predictions.csv` and `report.html`. The other arguments are those of `load_scenes`
    and `predict`.
    """
    if out is not None:
        check_folder(Path(out), RESULT_FILES, overwrite)
    trained = as_model(model)
    scenes = as_scenes(scenes, ReadOptions.of(bands, scale, offset, skip_unreadable))
    if has_given_split(scenes):
        scenes = scenes.split()[1]
        warn(f"The scenes come with a split, so only its {len(scenes)} held-out scenes are evaluated.")
    if isinstance(model, str | os.PathLike):
        if is_preset(model):
            _warn_of_preset_scenes(str(model), scenes)
        else:
            _warn_of_training_scenes(Path(model), scenes)
    evaluation = score(trained, scenes, precision)
    if out is not None:
        with staged(Path(out)) as stage:
            write_results(stage, trained, scenes, evaluation)
    return evaluation


def score(model: SceneClassifier, scenes: SceneSet, precision: str = "float32") -> Evaluation:
    """The evaluation on exactly these scenes."""
    labels = [scene.label for scene in records(scenes)]
    if not labels:
        raise KerasRSError("There are no scenes to evaluate. Hold some out, with a training ratio below 1.")
    if unknown := sorted(set(labels) - set(model.class_names)):
        raise KerasRSError(
            f"The model lacks the classes {first_few(map(repr, unknown), 20)}. Rename or remove them; "
            f"it knows {first_few(map(repr, model.class_names), 50)}."
        )
    table = predict_scenes(Predictor(model, precision), matched(scenes, model.metadata.imagery))
    table.insert(1, "label", labels)
    return measure(table, model.class_names)


def write_results(
    folder: Path,
    model: SceneClassifier,
    scenes: SceneSet,
    evaluation: Evaluation | None,
    history: pd.DataFrame | None = None,
    record: Mapping[str, Any] | None = None,
) -> None:
    """Writes the report and, if there is an evaluation, its metrics and predictions."""
    if evaluation is not None:
        (folder / "metrics.json").write_text(
            json.dumps(evaluation.to_dict(), indent=2) + "\n", encoding="utf-8"
        )
        write_csv(evaluation.predictions, folder / "predictions.csv")
    (folder / "report.html").write_text(
        render_report(model, scenes, evaluation, history, record), encoding="utf-8"
    )


def _warn_of_preset_scenes(name: str, scenes: SceneSet) -> None:
    # A record lists only its test scenes. The others have the same names, with other numbers.
    held = set(preset_record(name)["test_scenes"].split())
    prefixes = {stem.rstrip(string.digits) for stem in held}
    others = [scene.key for scene in records(scenes) if scene.key not in held]
    if count := sum(stem.rstrip(string.digits) in prefixes for stem in others):
        warn(
            f"{count} of these {len(scenes)} scenes are named like those that trained {name}, which would "
            f"inflate the accuracy. {FOLDER / name}.json lists the held-out ones."
        )


def _warn_of_training_scenes(source: Path, scenes: SceneSet) -> None:
    split = (source if source.is_dir() else source.parent) / "split.csv"
    if (source.name != "model.keras" and not source.is_dir()) or not split.is_file():
        return
    with split.open(encoding="utf-8", errors="replace", newline="") as file:
        trained = {os.path.abspath(unescape_cell(row[0])) for row in csv.reader(file) if row[2:] == ["train"]}
    if count := sum(os.path.abspath(path) in trained for path in scenes.paths):
        warn(
            f"{count} of these {len(scenes)} scenes trained this model, which inflates the accuracy. "
            f"Evaluate on {split} for the held-out ones."
        )
