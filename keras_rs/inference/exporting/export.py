"""`export`: a trained model for serving, checked before it is put in place."""

import json
import math
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from keras_rs.classifier.array_preparation import filled_and_resized, made_up_scenes
from keras_rs.errors import KerasRSError, keeping_warnings
from keras_rs.inference.exporting.card import write_card
from keras_rs.inference.exporting.formats import FORMATS, Export
from keras_rs.inference.exporting.runtimes import open_signature, stored_values
from keras_rs.inference.images import open_images
from keras_rs.inference.load_model import Trained, load_saved
from keras_rs.inference.saved import Saved, find_saved
from keras_rs.inference.trained import TrainedModel
from keras_rs.outputs import PathLike, check_folder, staged, staged_folder
from keras_rs.presets import is_preset, preset_record
from keras_rs.raster.imagery import Imagery
from keras_rs.raster.read_options import ReadOptions
from keras_rs.raster.resampling import for_model
from keras_rs.scenes.loading import reading_options
from keras_rs.scenes.scene_set import SceneSet

if TYPE_CHECKING:
    from keras_rs.classifier.scene_classifier import SceneClassifier

_MOST_SCENES = 200


@keeping_warnings()
def export(
    model: Trained,
    out: PathLike,
    format: str | None = None,
    *,
    int8: SceneSet | PathLike | None = None,
    evaluation: Any = None,
    overwrite: bool = False,
    **reading: Any,
) -> Export:
    """Exports a model with its preprocessing, class names and model card.

    Args:
        model: A trained model, or what `load_model` takes.
        out: A folder for a SavedModel or the Hub, else a file.
        format: "savedmodel", "onnx", "litert", or "hub" for a folder to upload to the Hugging Face Hub. By
            default `out`'s suffix says (`.onnx`, `.tflite`).
        int8: Scenes on which to calibrate an 8-bit ONNX or LiteRT model. Half of them measure its agreement.
        evaluation: What `evaluate` returned, for the card. A run folder or a preset brings its own.
        overwrite: Replace an earlier export.
        **reading: How `int8` is read: `bands`, `scale` and the like, as in `load_scenes`.

    Returns:
        The files, and how closely the export follows the Keras model.

    Raises:
        KerasRSError: If the format cannot hold the model, or gives other answers. Nothing is then written.

    Examples:
        >>> import keras_rs
        >>> result = keras_rs.export("model.keras", "serving")
        >>> result.format, result.card.name, result.agreement
        ('savedmodel', 'card.html', 1.0)
    """
    path = Path(out)
    is_quantised = int8 is not None
    format = _choose_format(path, format, is_quantised)
    is_folder = bool(FORMATS[format].files)
    folder = path if is_folder else path.parent
    prefix = "" if is_folder else f"{path.name}."
    card = folder / f"{prefix}card.html"
    item = folder / f"{prefix}stac.json"
    options = reading_options(reading)
    trained = TrainedModel(model)
    names = [*(FORMATS[format].files or [path.name]), card.name, item.name]
    check_folder(folder, names, overwrite, [trained.path, int8])
    imagery = trained.metadata.imagery
    calibration, scenes = (
        (None, check_scenes(imagery)) if int8 is None else _given_scenes(int8, options, imagery)
    )
    classifier = trained.model
    del trained  # With the bytes of its file.
    from keras_rs.inference.exporting import writers  # It starts TensorFlow.

    with (staged_folder if is_folder else staged)(folder) as stage:
        target = stage if is_folder else stage / path.name
        getattr(writers, f"write_{format}")(classifier, target, calibration)
        difference, agreement = compare(classifier, find_saved(target), scenes)
        if not difference <= (1 if is_quantised else FORMATS[format].tolerance):
            raise KerasRSError(
                f"The {format} export differs from the Keras model by {difference:.2g}, so it is not kept. "
                "Try another format."
            )
        checked = sum(map(len, scenes))
        result = Export(path, format, card, item, checked, difference, agreement, is_quantised)
        metrics = _run_metrics(model) if evaluation is None else evaluation.to_dict()
        write_card(stage, classifier, result, metrics)
    return result


def _choose_format(path: Path, format: str | None, is_quantised: bool) -> str:
    by_suffix = {entry.suffix: name for name, entry in FORMATS.items() if entry.suffix}
    format = format or by_suffix.get(path.suffix.lower(), "savedmodel")
    if format not in FORMATS:
        raise KerasRSError(f"There is no format {format!r}. Choose one of: {', '.join(FORMATS)}.")
    if is_quantised and FORMATS[format].files:
        raise KerasRSError(f"The format {format} has no 8-bit option. Pass `format=onnx` or `format=litert`.")
    return format


def _run_metrics(model: Trained) -> dict[str, Any] | None:
    if isinstance(model, str | os.PathLike):
        if is_preset(model):
            return preset_record(str(model))["metrics"]
        path = Path(model)
        folder = path.parent if path.name == "model.keras" else path
        with suppress(OSError, ValueError):
            if (folder / "run.json").is_file():
                return json.loads((folder / "metrics.json").read_bytes())
    return None


def compare(model: "SceneClassifier", saved: Saved, batches: Sequence[np.ndarray]) -> tuple[float, float]:
    """The largest difference between the model and its export, and the share of equal answers."""
    import tensorflow as tf

    from keras_rs.classifier.batching import never_alone

    with tf.device("/CPU:0"):  # A GPU multiplies in TF32, which is further off than an export may be.
        expected = np.concatenate([never_alone(model)(batch) for batch in batches])
        if saved.is_export:
            signature = open_signature(saved)
            answers = np.concatenate([signature(batch)["probabilities"] for batch in batches])
        else:
            answers = np.concatenate(list(map(never_alone(load_saved(saved)), batches)))
    if (thresholds := model.thresholds) is None:
        agrees = answers.argmax(axis=1) == expected.argmax(axis=1)
    else:
        agrees = ((answers >= thresholds) == (expected >= thresholds)).all(axis=1)
    return float(np.abs(answers - expected).max()), float(agrees.mean())


def check_scenes(imagery: Imagery) -> list[np.ndarray]:
    """Batches of made-up stored values: two scenes of the training size, one with a gap, and a large one."""
    scenes = stored_values(made_up_scenes(imagery, (1, 1, 1)), imagery)
    scenes[1, :4, :4] = np.nan
    return [scenes[:2], np.tile(scenes[2:], (1, 3, 3, 1))[:, 1:]]


def _given_scenes(
    source: SceneSet | PathLike, options: ReadOptions, imagery: Imagery
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Scenes to calibrate on, and batches of others to check on, as stored at the training size."""
    with open_images(source, imagery, options) as images:
        rows = np.linspace(0, len(images) - 1, min(len(images), 2 * _MOST_SCENES)).astype(int)
        images.readers = [images.readers[row] for row in rows]
        usable = (for_model(scene.pixels, imagery.tile_size) for scene in images.read("Reading the scenes"))
        resized = [filled_and_resized(x, imagery.mean, imagery.tile_size) for x in usable if x is not None]
    if len(resized) < 2:
        raise KerasRSError(
            "An 8-bit export needs two scenes or more: some to calibrate on, and some to check."
        )
    stored = stored_values(np.stack(resized), imagery)
    return stored[::2], np.array_split(stored[1::2], math.ceil(len(stored) / 8))
