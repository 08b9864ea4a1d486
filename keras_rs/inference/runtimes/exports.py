"""Runs our ONNX and LiteRT exports."""

import warnings
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from keras_rs.data.raster.imagery import Imagery
from keras_rs.data.threads import THREADS
from keras_rs.errors import KerasRSError, import_extra
from keras_rs.inference.runtimes import Outputs, batches_of_one_shape, filled_and_resized

_ONNX_BATCH = 4


def onnx_session(content: bytes, optimise: bool = True) -> Any:
    """An ONNX model in ONNX Runtime. Given as bytes, it cannot name other files."""
    onnxruntime = import_extra("onnxruntime", "onnx")
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")  # Idle cores decode files.
    if not optimise:
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    return onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])


def litert_runner(content: bytes) -> Any:
    """A LiteRT model's signature, in LiteRT's own package if that is installed, else in TensorFlow."""
    try:
        from ai_edge_litert.interpreter import Interpreter
    except ImportError:
        import tensorflow as tf

        Interpreter = tf.lite.Interpreter
    with warnings.catch_warnings(action="ignore"):  # TensorFlow's says that it has moved.
        return Interpreter(model_content=content, num_threads=THREADS).get_signature_runner()


class ONNXRuntime:
    """An ONNX export, which takes scenes of any size."""

    def __init__(self, content: bytes, resizes: bool) -> None:
        self._session, self.resizes = onnx_session(content), resizes

    def run(self, scenes: Iterator[np.ndarray], features: bool, per_cell: bool = False) -> Iterator[Outputs]:
        """The probabilities of each batch of the scenes."""
        names = [output.name for output in self._session.get_outputs()]
        for batch in batches_of_one_shape(scenes, _ONNX_BATCH):
            yield self._session.run([_output_name(names, per_cell)], {"image": batch})


class LiteRTRuntime:
    """A LiteRT export, for which scenes are brought to the training size."""

    resizes = True

    def __init__(self, content: bytes, imagery: Imagery) -> None:
        self._runner, self._imagery = litert_runner(content), imagery

    def run(self, scenes: Iterator[np.ndarray], features: bool, per_cell: bool = False) -> Iterator[Outputs]:
        """The probabilities of each of the scenes."""
        fill = np.array(self._imagery.mean, np.float32)
        for scene in scenes:
            image = filled_and_resized(scene, fill, self._imagery.tile_size)[None].astype(np.float32)
            outputs = self._runner(image=image)
            yield [outputs[_output_name(outputs, per_cell)]]


def _output_name(names: Collection[str], per_cell: bool) -> str:
    if per_cell and "cell_probabilities" not in names:
        raise KerasRSError("This export lacks its model's answers for each cell. Export the model again.")
    return "cell_probabilities" if per_cell else "probabilities"
