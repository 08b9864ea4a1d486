"""The LiteRT export."""

import contextlib
import io
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tensorflow as tf

from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.exporting.converters import converting
from keras_rs.exporting.formats import Runner
from keras_rs.exporting.records import embedded_entries
from keras_rs.inference.runtimes.exports import litert_runner

# Raw pixels may have 16 bits or be NaN, and probabilities need more than 256 levels.
_FLOAT_OPERATIONS = ["ABS", "LESS", "SELECT", "SELECT_V2", "SOFTMAX", "LOGISTIC"]


def write_litert(model: SceneClassifier, path: Path, calibration: np.ndarray | None = None) -> Runner:
    """Writes a LiteRT file for scenes of the training size, and returns it loaded in the interpreter.

    With `calibration` scenes, it computes in 8 bits. Its input and output stay float32.
    """
    module = tf.Module()
    # Variables, which the converter freezes. Given constants, it takes three times the memory.
    module.weights = [variable.value for variable in model.variables]
    signature = [tf.TensorSpec((None, *model.tile_size, len(model.band_names)), name="image")]
    module.serve = tf.function(lambda image: model.exported(image), signature, autograph=False)
    # The converter warns of its own defaults, and of its move to a new package.
    with (
        converting("LiteRT"),
        warnings.catch_warnings(action="ignore"),
        contextlib.redirect_stdout(io.StringIO()),
        tempfile.TemporaryDirectory() as folder,
    ):
        tf.saved_model.save(module, folder, signatures=module.serve)
        converter = tf.lite.TFLiteConverter.from_saved_model(folder)
        converter.experimental_enable_resource_variables = False
        content = converter.convert() if calibration is None else _quantised(converter, calibration)
    path.write_bytes(content)
    # LiteRT's convention for labels: a zip archive appended to the model.
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("labels.txt", "".join(f"{name}\n" for name in model.class_names))
        for key, text in embedded_entries(model).items():
            archive.writestr(f"{key}.json", text)
    runner = litert_runner(path.read_bytes())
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
