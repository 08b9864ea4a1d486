"""Opens an export in the runtime that it was made for."""

import threading
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from keras_rs.classifier.array_preparation import filled_and_resized
from keras_rs.classifier.runner import ONNX_PIXELS, TENSORFLOW_PIXELS, Arrays, Backend, Runner, onnx_session
from keras_rs.errors import KerasRSError, first_line
from keras_rs.inference.saved import Saved
from keras_rs.raster.imagery import Imagery
from keras_rs.threads import THREADS

# From a float32 batch to the outputs, by their names.
Signature = Callable[[np.ndarray], dict[str, Any]]


def export_runner(saved: Saved, output: str) -> Runner:
    """The runner of one of an export's outputs. It takes scenes in the units of training."""
    signature = open_signature(saved)

    def run(inputs: Arrays) -> Arrays:
        batch = stored_values(inputs[0], saved.metadata.imagery) if saved.takes_stored_values else inputs[0]
        if output not in (results := signature(batch)):
            raise KerasRSError("This export lacks its model's answers for each cell. Export the model again.")
        return [np.asarray(results[output])]

    backend = Backend(run, TENSORFLOW_PIXELS if saved.format == "savedmodel" else ONNX_PIXELS)
    return Runner("", None, is_parallel=saved.format == "onnx", backend=backend)


def stored_values(pixels: np.ndarray, imagery: Imagery) -> np.ndarray:
    """What a model takes for these values in the units of its training. None becomes its nodata value."""
    stored = (pixels - np.float32(imagery.offset)) / np.float32(imagery.scale)
    if imagery.nodata is not None:
        stored[stored == imagery.nodata] += max(abs(imagery.nodata) * 1e-7, 1e-20)
    return stored


def open_signature(saved: Saved) -> Signature:
    """What a program that serves the export would call."""
    if saved.format == "savedmodel":
        return _savedmodel_signature(saved.path)
    if saved.format == "litert":
        return _litert_signature(saved)
    session = onnx_session(saved.content, threads=1)
    names = [output.name for output in session.get_outputs()]
    return lambda batch: dict(zip(names, session.run(names, {"image": batch}), strict=True))


def _savedmodel_signature(folder: Path) -> Signature:
    import tensorflow as tf

    from keras_rs.classifier.batching import never_alone

    try:
        loaded = tf.saved_model.load(str(folder.absolute()))
    except Exception as error:  # The errors of TensorFlow and of Protobuf share no base class.
        raise KerasRSError(f"Cannot load {folder}: {first_line(error)[:200]}. Export it again.") from error
    return never_alone(lambda batch: loaded.signatures["serving_default"](image=tf.constant(batch)))


def _litert_signature(saved: Saved) -> Signature:
    """In LiteRT's own package if that is installed, else in TensorFlow."""
    try:
        from ai_edge_litert.interpreter import Interpreter
    except ImportError:
        import tensorflow as tf

        Interpreter = tf.lite.Interpreter
    with warnings.catch_warnings(action="ignore"):  # TensorFlow's says that it has moved.
        signature = Interpreter(model_content=saved.content, num_threads=THREADS).get_signature_runner()
    size = signature.get_input_details()["image"]["shape_signature"][1:3].tolist()
    turn = threading.Lock()

    def run(batch: np.ndarray) -> dict[str, Any]:
        if -1 not in size:
            batch = np.stack([filled_and_resized(x, saved.metadata.imagery.mean, size) for x in batch])
        with turn:
            return signature(image=batch)

    return run
