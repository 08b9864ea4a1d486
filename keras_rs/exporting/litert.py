"""The LiteRT export."""

import contextlib
import io
import json
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tensorflow as tf

from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.exporting.graphs import Runner, frozen_function

# Raw pixels may have 16 bits or be NaN, and probabilities need more than 256 levels.
_FLOAT_OPERATIONS = ["ABS", "LESS", "SELECT", "SELECT_V2", "SOFTMAX"]


def write_litert(model: SceneClassifier, path: Path, calibration: np.ndarray | None = None) -> Runner:
    """Writes a LiteRT file for scenes of the training size, and returns it loaded in the interpreter.

    With `calibration` scenes, it computes in 8 bits. Its input and output stay float32.
    """
    module = tf.Module()
    module.serve = frozen_function(model, (None, *model.tile_size, len(model.band_names)))
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter(
            "ignore"
        )  # The converter warns of its own defaults, and of its move to a new package.
        converter = tf.lite.TFLiteConverter.from_concrete_functions(
            [module.serve.get_concrete_function()], module
        )
        path.write_bytes(converter.convert() if calibration is None else _quantised(converter, calibration))
        # LiteRT's convention for labels: a zip archive appended to the model.
        with zipfile.ZipFile(path, "a") as archive:
            archive.writestr("labels.txt", "".join(f"{name}\n" for name in model.class_names))
            archive.writestr("band_names.json", json.dumps(model.band_names))
        runner = tf.lite.Interpreter(model_content=path.read_bytes()).get_signature_runner()
    return lambda batch: runner(image=batch)["probabilities"]


def _quantised(converter: tf.lite.TFLiteConverter, scenes: np.ndarray) -> bytes:
    def samples() -> Iterator[list[np.ndarray]]:
        return ([scene[None]] for scene in scenes)

    converter.optimizations = [tf.lite.Optimize.DEFAULT]
    converter.representative_dataset = samples
    options = tf.lite.experimental.QuantizationDebugOptions(denylisted_ops=_FLOAT_OPERATIONS)
    debugger = tf.lite.experimental.QuantizationDebugger(
        converter=converter, debug_dataset=samples, debug_options=options
    )
    return debugger.get_nondebug_quantized_model()
