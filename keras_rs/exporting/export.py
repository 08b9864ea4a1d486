"""`export`: a trained model for serving, checked before it is put in place."""

import json
import os
import pkgutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from keras_rs.data.raster.bands import ReadOptions
from keras_rs.data.scenes.scene_set import SceneSet
from keras_rs.errors import KerasRSError
from keras_rs.exporting.card import write_card
from keras_rs.exporting.checking import compare, given_scenes, made_up_scenes
from keras_rs.exporting.formats import FORMATS, Export
from keras_rs.inference.loading import Trained
from keras_rs.inference.predictor import Predictor
from keras_rs.outputs import PathLike, check_folder, staged, staged_folder
from keras_rs.presets import is_preset, preset_record

if TYPE_CHECKING:
    from keras_rs.evaluation.metrics import Evaluation


def export(
    model: Trained,
    out: PathLike,
    format: str | None = None,
    *,
    int8: SceneSet | PathLike | None = None,
    evaluation: "Evaluation | None" = None,
    overwrite: bool = False,
    bands: Sequence[int | str] | None = None,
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
        int8: Scenes on which to calibrate an 8-bit ONNX or LiteRT model. Half of them measure its agreement.
        evaluation: The metrics for the card. A run folder or a preset brings its own.
        overwrite: Replace an earlier export.
        bands: As in `load_scenes`, for the scenes of `int8`.
        scale: Likewise.
        offset: Likewise.
        nodata: Likewise.
        skip_unreadable: Likewise.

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
    path, is_quantised = Path(out), int8 is not None
    format = _choose_format(path, format, is_quantised)
    is_folder = format == "savedmodel"
    folder, prefix = (path, "") if is_folder else (path.parent, f"{path.name}.")
    card, item = folder / f"{prefix}card.html", folder / f"{prefix}stac.json"
    check_folder(folder, ["saved_model.pb" if is_folder else path.name, card.name, item.name], overwrite)
    options, predictor = ReadOptions.of(bands, scale, offset, skip_unreadable, nodata), Predictor(model)
    imagery = predictor.metadata.imagery
    calibration, scenes = (
        (None, made_up_scenes(imagery)) if int8 is None else given_scenes(int8, options, imagery)
    )
    trained, write = predictor.model, pkgutil.resolve_name(FORMATS[format].writer)

    with (staged_folder if is_folder else staged)(folder) as stage:
        run = write(trained, stage if is_folder else stage / path.name, calibration)
        difference, agreement = compare(trained, run, scenes)
        if not difference <= (1 if is_quantised else FORMATS[format].tolerance):
            raise KerasRSError(
                f"The {format} export differs from the Keras model by {difference:.2g}, so it is not kept. "
                "Try another format."
            )
        size = trained.tile_size if format == "litert" else None
        result = Export(path, format, card, item, size, len(scenes), difference, agreement, is_quantised)
        write_card(
            stage, trained, result, _run_metrics(model) if evaluation is None else evaluation.to_dict()
        )
    return result


def _choose_format(path: Path, format: str | None, is_quantised: bool) -> str:
    by_suffix = {entry.suffix: name for name, entry in FORMATS.items()}
    format = format or by_suffix.get(path.suffix.lower(), "savedmodel")
    if format not in FORMATS:
        raise KerasRSError(f"There is no format {format!r}. Choose one of: {', '.join(FORMATS)}.")
    if is_quantised and format == "savedmodel":
        raise KerasRSError("A SavedModel has no 8-bit option. Pass --format onnx or --format litert.")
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
