"""`evaluate`: a trained model on labelled scenes."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from keras_rs.classifier.metadata import Metadata
from keras_rs.errors import KerasRSError, first_few, warn
from keras_rs.evaluation.leaks import warn_of_training_scenes
from keras_rs.evaluation.metrics import Evaluation, MultiLabelEvaluation, measure, measure_labels
from keras_rs.evaluation.renaming import ClassTable, merged, read_renames, renamed
from keras_rs.evaluation.report import render_report
from keras_rs.inference.loading import Trained
from keras_rs.inference.predict import predict_scenes
from keras_rs.inference.predictor import Predictor, open_predictor
from keras_rs.outputs import PathLike, check_folder, staged
from keras_rs.raster.options import ReadOptions
from keras_rs.scenes.class_names import join_classes, spelling_key
from keras_rs.scenes.loading import SceneSource, as_scenes, matched
from keras_rs.scenes.scene_set import SceneSet, has_given_split, scene_classes
from keras_rs.tables import write_csv

RESULT_FILES = ("metrics.json", "predictions.csv", "report.html")
AnyEvaluation = Evaluation | MultiLabelEvaluation


def evaluate(
    model: Trained,
    scenes: SceneSource,
    out: PathLike | None = None,
    *,
    overwrite: bool = False,
    bands: Sequence[int | str] | None = None,
    scale: float = 1.0,
    offset: float = 0.0,
    skip_unreadable: bool = False,
    precision: str = "float32",
    nodata: float | None = None,
    multi_label: bool = False,
    images: PathLike | None = None,
    classes: ClassTable | None = None,
) -> AnyEvaluation:
    """Scores a model on labelled scenes, whose classes are matched by name.

    Args:
        model: A trained model, what `load_model` takes, or an ONNX or LiteRT export.
        scenes: A scene set, or what `load_scenes` takes. If it comes with a split, only its held-out scenes
            count.
        out: A folder for `metrics.json`, `predictions.csv` and `report.html`.
        overwrite: Replace those files.
        bands, scale, offset, skip_unreadable, nodata, images: As in `load_scenes`.
        precision: "bfloat16" trades the last digits for speed.
        multi_label: As in `load_scenes`. A multi-label model implies it.
        classes: New names for classes of the scenes or of the model, as a dictionary or as a CSV file with
            the columns `from` and `to`. Classes that get one name are merged. None leaves a class's
            scenes out.

    Returns:
        An `Evaluation`, or a `MultiLabelEvaluation` for a multi-label model.

    Raises:
        KerasRSError: The scenes cannot be read, or have classes or bands that the model lacks.

    Examples:
        >>> import keras_rs
        >>> result = keras_rs.evaluate("model.keras", "scenes")
        >>> result.scene_count, result.confusion.shape
        (24, (3, 3))
    """
    if out is not None:
        check_folder(Path(out), RESULT_FILES, overwrite)
    renames = None if classes is None else read_renames(classes)
    predictor = open_predictor(model, precision, keep=True)
    _check_kind(predictor.metadata, multi_label)
    options = ReadOptions.of(bands, scale, offset, skip_unreadable, nodata)
    held = as_scenes(scenes, options, multi_label=predictor.metadata.multi_label, images=images)
    if has_given_split(held):
        held = held.split()[1]
        warn(f"The scenes come with a split, so only its {len(held)} held-out scenes are evaluated.")
    new_names = None
    if renames is not None:
        held, new_names = renamed(held, predictor.metadata, renames)
    if isinstance(model, str | os.PathLike):
        warn_of_training_scenes(model, predictor.metadata, held)
    evaluation = score(predictor, held, new_names=new_names)
    if out is not None:
        with staged(Path(out)) as stage:
            write_results(stage, predictor, held, evaluation)
    return evaluation


def score(
    model: Trained | Predictor,
    scenes: SceneSet,
    precision: str = "float32",
    new_names: Sequence[str] | None = None,
) -> AnyEvaluation:
    """The evaluation on exactly these scenes. `new_names` has a name for each of the model's classes."""
    predictor = open_predictor(model, precision, keep=True)
    metadata = predictor.metadata
    if not len(scenes):
        raise KerasRSError("There are no scenes to evaluate. Hold some out, with a training ratio below 1.")
    _check_kind(metadata, scenes.multi_label)
    names = tuple(dict.fromkeys(new_names or metadata.class_names))
    labels = _labels_as_known(scenes, names)
    table = predict_scenes(predictor, matched(scenes, metadata.imagery))
    if new_names and tuple(new_names) != metadata.class_names:
        table = merged(table, metadata.class_names, new_names)
    table.insert(1, "label", labels)
    table = _with_predictions(table)
    return (measure_labels if metadata.multi_label else measure)(table, names)


def write_results(
    folder: Path,
    model: Trained | Predictor,
    scenes: SceneSet,
    evaluation: AnyEvaluation | None,
    history: pd.DataFrame | None = None,
    record: Mapping[str, Any] | None = None,
    training: tuple[SceneSet, np.ndarray] | None = None,
) -> None:
    """Writes the report and, if there is an evaluation, its metrics and predictions.

    With `training`, the training scenes and their feature vectors, the report lists doubtful labels.
    """
    if evaluation is not None:
        (folder / "metrics.json").write_text(
            json.dumps(evaluation.to_dict(), indent=2) + "\n", encoding="utf-8"
        )
        write_csv(evaluation.predictions, folder / "predictions.csv")
    page = render_report(open_predictor(model), scenes, evaluation, history, record, training)
    (folder / "report.html").write_text(page, encoding="utf-8")


def _check_kind(metadata: Metadata, multi_label: bool) -> None:
    if multi_label and not metadata.multi_label:
        raise KerasRSError(
            "This model gives one class a scene, so it cannot be scored on several labels. "
            "Leave out --multi-label, or train with it."
        )


def _labels_as_known(scenes: SceneSet, class_names: Sequence[str]) -> list[str]:
    """Each scene's label in the model's own spelling, which may differ in case or spaces, or as 1 and 1.0."""
    classes, known = scene_classes(scenes), {}
    for name in sorted({name for names in classes for name in names}):
        alike = [own for own in class_names if spelling_key(own) == spelling_key(name)]
        known[name] = name if name in alike else alike[0] if len(alike) == 1 else ""
    if unknown := [name for name, own in known.items() if not own]:
        raise KerasRSError(
            f"The model lacks the classes {first_few(map(repr, unknown), 20)}. Rename or leave them out with "
            f"--classes; "
            f"it knows {first_few(map(repr, class_names), 50)}."
        )
    if respelt := [f"{name!r} as {own!r}" for name, own in known.items() if name != own]:
        warn(f"Read as the model's classes: {first_few(respelt)}.")
    return [join_classes(known[name] for name in names) for names in classes]


def _with_predictions(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of the scenes that the model could classify. They keep their scenes' indexes."""
    is_empty = table["confidence"].isna()
    if is_empty.all():
        raise KerasRSError("No scene has enough valid pixels to be classified. Check the nodata value.")
    if is_empty.any():
        warn(f"Not evaluated, for lack of valid pixels: {first_few(table['path'][is_empty])}.")
    return table[~is_empty]
