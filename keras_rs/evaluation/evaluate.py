"""`evaluate`: a trained model on labelled scenes."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from keras_rs.errors import KerasRSError, first_few, keeping_warnings, note
from keras_rs.evaluation.leaks import seen_by
from keras_rs.evaluation.metrics import AnyEvaluation, measure, measure_labels
from keras_rs.evaluation.renaming import ClassTable, merged, read_renames, renamed
from keras_rs.evaluation.report import RESULT_FILES, write_results
from keras_rs.inference.load_model import Trained
from keras_rs.inference.predict import predict_scenes
from keras_rs.inference.trained import TrainedModel, open_trained
from keras_rs.outputs import PathLike, check_folder, staged
from keras_rs.scenes.arrays import check_pairing
from keras_rs.scenes.loading import SceneSource, as_scenes, reading_options
from keras_rs.scenes.scene_set import SceneSet


@keeping_warnings()
def evaluate(
    model: Trained,
    scenes: SceneSource,
    out: PathLike | None = None,
    *,
    overwrite: bool = False,
    precision: str = "float32",
    classes: ClassTable | None = None,
    include_seen: bool = False,
    multi_label: bool = False,
    images: PathLike | None = None,
    **reading: Any,
) -> AnyEvaluation:
    """Scores a model on labelled scenes, whose classes are matched by name.

    Scenes whose ground trained or validated the model are left out, and counted.

    Args:
        model: A trained model, what `load_model` takes, or an ONNX or LiteRT export.
        scenes: A scene set, or what `load_scenes` takes. If it comes with a split, only its held-out scenes
            count.
        out: A folder for `metrics.json`, `predictions.csv` and `report.html`.
        overwrite: Replace those files.
        precision: "bfloat16" trades the last digits for speed.
        classes: New names for classes of the scenes or of the model, as a dictionary or as a CSV file with
            the columns `from` and `to`. Classes that get one name are merged. None leaves a class's
            scenes out.
        include_seen: Score the scenes that the model has seen too, as for a training accuracy.
        multi_label, images, **reading: As in `load_scenes`. A multi-label model implies `multi_label`.

    Returns:
        An `Evaluation`, or a `MultiLabelEvaluation` for a multi-label model.

    Raises:
        KerasRSError: The scenes cannot be read, have classes or bands that the model lacks, or were all seen.

    Examples:
        >>> import keras_rs
        >>> result = keras_rs.evaluate("model.keras", "scenes", include_seen=True)
        >>> result.scene_count, result.confusion.shape
        (24, (3, 3))
    """
    if out is not None:
        check_folder(Path(out), RESULT_FILES, overwrite, inputs=[model, scenes, classes])
    options = reading_options(reading)
    renames = None if classes is None else read_renames(classes, options.encoding)
    trained = open_trained(model, precision, keep=True)
    if (multi_label or getattr(scenes, "multi_label", False)) and not trained.metadata.multi_label:
        raise KerasRSError(
            "This model gives one class a scene, so it cannot be scored on several labels. "
            "Leave out `multi_label`, or train with it."
        )
    held = as_scenes(scenes, options, multi_label=trained.metadata.multi_label, images=images)
    if held.has_given_split:
        held = held.split(include_seen=include_seen)[1]
        note(f"The scenes come with a split, so only its {len(held)} held-out scenes are evaluated.")
    new_names = None
    if renames is None:
        check_pairing(held, trained.class_names, trained.metadata.label_kind)
    else:
        held, new_names = renamed(held, trained.metadata, renames)
    names = list(dict.fromkeys(new_names or trained.class_names))
    remedy = f"Rename or leave them out with `classes`; it knows {first_few(map(repr, names), 50)}."
    held = held.numbered_by(names, "The model lacks the classes", remedy)
    seen = None if include_seen else seen_by(trained.source)
    if seen is not None:
        held = held.unseen(seen)
    evaluation = replace(score(trained, held, new_names), include_seen=include_seen)
    if seen is None and not include_seen:
        note("This model does not record what it has seen, so its training scenes cannot be left out.")
        evaluation = replace(evaluation, left_out=None)
    if out is not None:
        with staged(Path(out)) as stage:
            write_results(stage, trained, held, evaluation)
    return evaluation


def score(
    model: Trained | TrainedModel, scenes: SceneSet, new_names: Sequence[str] | None = None
) -> AnyEvaluation:
    """Scores exactly these scenes, whose classes the model has, or has under `new_names`."""
    trained = open_trained(model, keep=True)
    if not len(scenes):
        raise KerasRSError("There are no scenes to evaluate. Hold some out, with a training ratio below 1.")
    names = list(dict.fromkeys(new_names or trained.class_names))
    table = predict_scenes(trained, scenes)
    if new_names and list(new_names) != trained.class_names:
        table = merged(table, trained.class_names, new_names)
    table.insert(1, "label", [scene.label for scene in scenes.spelled_as(names).records])
    is_empty = table["confidence"].isna()
    if is_empty.all():
        raise KerasRSError("No scene has enough valid pixels to be classified. Check the nodata value.")
    if is_empty.any():
        note(f"Not evaluated, for lack of valid pixels: {first_few(table['path'][is_empty])}.")
    table = table[~is_empty]  # The rows keep their scenes' indexes.
    if trained.metadata.multi_label:
        return replace(measure_labels(table, names), left_out=scenes.left_out)
    return replace(measure(table, names, scenes.ground_numbers()[table.index]), left_out=scenes.left_out)
