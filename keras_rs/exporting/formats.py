"""The export formats, and the record of one export."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

# An export, loaded in its own runtime: from a float32 batch to its probabilities.
Runner = Callable[[np.ndarray], np.ndarray]


class Format(NamedTuple):
    """`writer(model, path, calibration)` gives a `Runner`. It is imported on use, as it needs TensorFlow."""

    writer: str
    suffix: str
    tolerance: float
    framework: str
    artifact_type: str


FORMATS = {
    "savedmodel": Format(
        "keras_rs.exporting.savedmodel:write_savedmodel", "", 1e-4, "TensorFlow", "tf.saved_model.save"
    ),
    "onnx": Format("keras_rs.exporting.onnx:write_onnx", ".onnx", 1e-3, "ONNX", "onnx"),
    "litert": Format(
        "keras_rs.exporting.litert:write_litert", ".tflite", 1e-3, "LiteRT", "tf.lite.TFLiteConverter.convert"
    ),
}


@dataclass(frozen=True)
class Export:
    """What `export` wrote, and how it compares with the Keras model.

    Attributes:
        card, stac_item: The model card's two files.
        input_size: The height and width that the format fixes, or None if it takes any.
        largest_difference: In any probability, on the `checked` scenes.
        agreement: The share of those scenes that get the same class, or the same labels.
        is_quantised: Whether it computes in 8 bits.
    """

    path: Path
    format: str
    card: Path
    stac_item: Path
    input_size: tuple[int, int] | None
    checked: int
    largest_difference: float
    agreement: float
    is_quantised: bool
