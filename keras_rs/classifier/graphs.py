"""A computation with final weights, and the one rule for where it runs."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from keras_rs.classifier import cache
from keras_rs.errors import KerasRSError

if TYPE_CHECKING:
    from keras_rs.classifier.functions import Trace

Arrays = list[np.ndarray]
# Converting takes longer the larger the network is, as does each pixel. So it pays from a number of pixels.
PIXELS_THAT_PAY = 2**22
# The pixels in a batch: few enough for a CPU's cache, or many enough to be worth a call of TensorFlow.
_ONNX_PIXELS = 2**15
_TENSORFLOW_PIXELS = 2**17
_GPU_PIXELS = 2**20
_LARGEST_BATCH = 64


def onnx_session(content: bytes, threads: int = 0, optimise: bool = True) -> Any:
    """An ONNX model in ONNX Runtime, on all cores unless `threads` says. As bytes, it can name no files."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4
    options.intra_op_num_threads = threads
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")  # Idle cores decode files.
    if not optimise:
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    return onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])


def run_session(session: Any, inputs: Arrays) -> Arrays:
    """All outputs of an ONNX model, for its inputs in their order."""
    return session.run(None, {spec.name: x for spec, x in zip(session.get_inputs(), inputs, strict=True)})


class Graph:
    """A function from batches to batches. `key` is a digest of what it computes.

    On a CPU it runs in ONNX Runtime if its conversion is in the cache, is `wanted`, or pays by the amount
    of work. Otherwise, and if it does not convert, it runs in TensorFlow.

    Attributes:
        has_fixed_size: Then each call takes one core, and several run side by side.
        wanted: Convert it however little the work, because a later process can then do without TensorFlow.
    """

    def __init__(self, key: str, has_fixed_size: bool, precision: str, trace: "Trace | None" = None) -> None:
        self.key = key
        self.has_fixed_size = has_fixed_size
        self.precision = precision
        self.wanted = precision == "int8"
        self.session: Any = None
        self._trace = trace
        self.pixels_seen = 0
        self._is_settled = precision not in ("float32", "int8") or (trace is not None and trace.is_on_gpu)
        if not self._is_settled and (kept := cache.read("graphs", key)) is not None:
            with suppress(Exception):  # Another version of ONNX Runtime may refuse it.
                self._open(kept.tobytes())

    def runner(self, example: Arrays, count: int) -> tuple[Callable[[Arrays], Arrays], int]:
        """What should run the next batch, and its size. So many inputs like `example` are known to come."""
        pixels = math.prod(example[0].shape[:-1])
        pays = self.wanted or self.pixels_seen + count * pixels >= PIXELS_THAT_PAY
        if pays and self._trace and not self._is_settled:
            self._convert(self._trace, example)
        if self.session is not None:
            # In 8 bits, the values of a batch share a scale. A scene's answer must not depend on the others.
            run, most = self._run_in_onnx, 1 if self.precision == "int8" else _ONNX_PIXELS
        elif self._trace and self.precision != "int8":
            run, most = self._trace.run, _GPU_PIXELS if self._trace.is_on_gpu else _TENSORFLOW_PIXELS
        else:
            raise KerasRSError("int8 needs a CPU, and a network that converts to ONNX. Use float32.")
        return run, min(max(most // pixels, 1), _LARGEST_BATCH)

    def _convert(self, trace: "Trace", example: Sequence[np.ndarray]) -> None:
        from keras_rs.classifier.conversion import checked_conversion

        content = checked_conversion(trace, example)
        cache.write("graphs", self.key, np.frombuffer(content, np.uint8))
        self._open(content)

    def _open(self, content: bytes) -> None:
        """No content stands for a graph that does not convert, which is not tried again."""
        if content:
            self.session = onnx_session(content, threads=1 if self.has_fixed_size else 0)
            self._trace = None  # It holds a copy of the weights.
        self._is_settled = True

    def _run_in_onnx(self, inputs: Arrays) -> Arrays:
        return run_session(self.session, inputs)
