"""`export`: a trained model for serving, checked before it is put in place."""

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.data.raster.bands import ReadOptions
from keras_rs.data.scenes.loading import load_unlabelled
from keras_rs.data.scenes.scene_set import SceneSet
from keras_rs.errors import KerasRSError, import_extra
from keras_rs.evaluation.metrics import Evaluation
from keras_rs.exporting.card import Export, write_card
from keras_rs.exporting.graphs import Runner
from keras_rs.exporting.litert import write_litert
from keras_rs.exporting.onnx import write_onnx
from keras_rs.exporting.savedmodel import write_savedmodel
from keras_rs.inference.loading import Trained, as_model
from keras_rs.inference.predictor import Predictor
from keras_rs.models.registry import MODELS
from keras_rs.outputs import PathLike, check_folder, staged, staged_folder
from keras_rs.presets import preset_record

_TOLERANCES = {"savedmodel": 1e-4, "onnx": 1e-3, "litert": 1e-3}
_SUFFIXES = {".onnx": "onnx", ".tflite": "litert"}
_MOST_SCENES = 200


def export(
    model: Trained,
    out: PathLike,
    format: str | None = None,
    *,
    int8: SceneSet | PathLike | None = None,
    evaluation: Evaluation | None = None,
    overwrite: bool = False,
    bands: Sequence[int] | None = None,
    scale: float = 1.0,
    offset: float = 0.0,
    nodata: float | None = None,
    skip_unreadable: bool = False,
) -> Export:
    """Exports a model with its preprocessing, class names and model card.

    Args:
        model: A trained model, or what `load_model` takes.
        out: A folder for a SavedModel, else a file.
        format: "savedmodel", "onnx" or "litert". By default `out`'s suffix says (`.onnx`, `.tflite`).
        int8: Scenes on which to calibrate an 8-bit LiteRT model. Half of them measure its agreement.
        evaluation: The metrics for the card. A run folder brings its own.

    The other arguments are those of `load_scenes`, for the scenes of `int8`.
    """
    path = Path(out)
    format = format or _SUFFIXES.get(path.suffix.lower(), "savedmodel")
    if format not in _TOLERANCES:
        raise KerasRSError(f"There is no format {format!r}. Choose one of: {', '.join(_TOLERANCES)}.")
    if int8 is not None and format != "litert":
        raise KerasRSError(f"Only LiteRT has an 8-bit option, not {format}. Pass --format litert.")
    is_folder = format == "savedmodel"
    folder, prefix = (path, "") if is_folder else (path.parent, f"{path.name}.")
    card, item = folder / f"{prefix}card.html", folder / f"{prefix}stac.json"
    check_folder(folder, ["saved_model.pb" if is_folder else path.name, card.name, item.name], overwrite)
    if format == "onnx":
        import_extra("tf2onnx", "onnx")
    trained = as_model(model)
    if int8 is None:
        calibration, scenes = None, _made_up_scenes(trained)
    else:
        calibration, scenes = _given_scenes(
            trained, int8, ReadOptions.of(bands, scale, offset, skip_unreadable)
        )

    with (staged_folder if is_folder else staged)(folder) as stage:
        if format == "litert":
            run = write_litert(trained, stage / path.name, calibration)
        else:
            run = write_savedmodel(trained, stage) if is_folder else write_onnx(trained, stage / path.name)
        difference, agreement = _compare(trained, run, scenes)
        if not difference <= (1 if int8 is not None else _TOLERANCES[format]):
            raise KerasRSError(
                f"The {format} export differs from the Keras model by {difference:.2g}, so it is not kept. "
                "Try another format."
            )
        size = trained.tile_size if format == "litert" else None
        result = Export(path, format, card, item, size, len(scenes), difference, agreement, int8 is not None)
        metrics = _run_metrics(model) if evaluation is None else evaluation.to_dict()
        write_card(stage, trained, result, metrics, MODELS[trained.metadata.architecture].citation)
    return result


def _compare(model: SceneClassifier, run: Runner, scenes: np.ndarray) -> tuple[float, float]:
    """The largest difference and the agreement, in a batch of one and then batches of three."""
    expected = Predictor(model)(scenes)
    found = np.concatenate([run(batch) for batch in np.split(scenes, range(1, len(scenes), 3))])
    return float(np.abs(found - expected).max()), float(
        np.mean(found.argmax(axis=1) == expected.argmax(axis=1))
    )


def _made_up_scenes(model: SceneClassifier) -> np.ndarray:
    """Four scenes of noise at several scales, with the training imagery's statistics and a gap."""
    imagery, random = model.metadata.imagery, np.random.default_rng(0)
    octaves = [random.normal(size=(4, side, side, imagery.band_count)) for side in (2, 8, 32, 128)]
    noise = sum(tf.image.resize(octave, imagery.tile_size).numpy() for octave in octaves) / 2
    scenes = (np.array(imagery.mean) + np.array(imagery.std) * noise).astype(np.float32)
    scenes[-1, :4, :4] = np.nan
    return scenes


def _given_scenes(
    model: SceneClassifier, source: SceneSet | PathLike, options: ReadOptions
) -> tuple[np.ndarray, np.ndarray]:
    """Scenes to calibrate on, and others to check on, at the training size."""
    scenes = load_unlabelled(source, options, model.metadata.imagery)
    if len(scenes) < 2:
        raise KerasRSError(
            "An 8-bit export needs two scenes or more: some to calibrate on, and some to check."
        )
    indexes = np.linspace(0, len(scenes) - 1, min(len(scenes), 2 * _MOST_SCENES)).astype(int)
    resized = np.stack(
        [tf.image.resize(model.preparation.filled(scenes.pixels(i)), model.tile_size) for i in indexes]
    )
    return resized[::2], resized[1::2]


def _run_metrics(model: Trained) -> dict[str, Any] | None:
    if isinstance(model, str | os.PathLike):
        path = Path(model)
        if not path.exists():
            return preset_record(str(model))["metrics"]
        folder = path.parent if path.name == "model.keras" else path
        with suppress(OSError, ValueError):
            if (folder / "run.json").is_file():
                return json.loads((folder / "metrics.json").read_bytes())
    return None
