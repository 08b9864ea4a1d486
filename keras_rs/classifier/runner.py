"""The one runner: a network's outputs for any number of images, from ONNX Runtime or TensorFlow."""

import itertools
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from keras_rs.classifier import cache
from keras_rs.classifier.array_preparation import Preparation
from keras_rs.errors import KerasRSError
from keras_rs.progress import progress
from keras_rs.threads import THREADS, map_ahead

if TYPE_CHECKING:
    import keras

    from keras_rs.classifier.functions import NetworkFunction
    from keras_rs.classifier.preparation import ScenePreparation

Arrays = list[np.ndarray]
Image = np.ndarray | Sequence[np.ndarray]
# Converting takes longer the larger the network is, as does each pixel. So it pays from a number of pixels.
PIXELS_THAT_PAY = 2**22
# TensorFlow's first run of so large a network takes as long as its conversion, and is not kept.
_WEIGHTS_THAT_PAY = 10**6
# The pixels in a batch: few enough for a CPU's cache, or many enough to be worth a call of TensorFlow.
ONNX_PIXELS = 2**15
TENSORFLOW_PIXELS = 2**17
_GPU_PIXELS = 2**20
# A graph under this size does little in each operation, so it too gains from the larger batch.
_LIGHT_BYTES = 2**24
_LARGEST_BATCH = 64
_USUAL_BANDS = 4


class Backend(NamedTuple):
    """What computes a batch of about `batch_pixels`. Unless it `is_final`, a conversion may replace it."""

    run: Callable[[Arrays], Arrays]
    batch_pixels: int
    is_final: bool = True


@dataclass
class ReusedWork:
    """`saved_seconds` sums what the outputs that came from the cache once cost."""

    saved_seconds: float = 0.0


_REUSED: ContextVar[ReusedWork] = ContextVar("reused_work")


@contextmanager
def reused_work() -> Iterator[ReusedWork]:
    """Counts the time that the cache saves in this context, for a report of what the work takes alone."""
    token = _REUSED.set(ReusedWork())
    try:
        yield _REUSED.get()
    finally:
        _REUSED.reset(token)


@dataclass
class Runner:
    """Computes a function with final weights, in batches and threads. `Runner.of` makes one for a network.

    On a CPU it runs in ONNX Runtime if its conversion is in the cache or pays. Otherwise, and if it does not
    convert, it runs in TensorFlow. Neither starts before an image needs it.

    Attributes:
        key: A digest of what it computes.
        function: Gives the function in Keras, which starts TensorFlow. With a `backend`, none is needed.
        is_parallel: Each batch takes one core, and several run side by side. That suits small inputs.
        preparation: Without one, images go in as they are, and an image may be several arrays.
        views: How many orientations of each image the function computes.
        keep: The outputs are kept in the cache, by the key and the prepared pixels.
        converts: Convert it however little the work, so that a later process needs no TensorFlow.
    """

    key: str
    function: Callable[[], "NetworkFunction"] | None
    is_parallel: bool
    preparation: Preparation | None = None
    views: int = 1
    precision: str = "float32"
    keep: bool = False
    converts: bool = False
    backend: Backend | None = None
    _pixels_seen: int = field(default=0, init=False)

    @classmethod
    def of(
        cls,
        network: "keras.Model",
        preparation: "ScenePreparation | None" = None,
        *,
        views: int = 1,
        precision: str = "float32",
        keep: bool = False,
    ) -> Self:
        """The runner of a network with its present weights, averaged over `views` orientations."""
        from keras_rs.classifier.functions import NetworkFunction

        shapes = [preparation.output_size] if preparation else [x.shape[1:] for x in network.inputs]
        function = NetworkFunction(network, shapes, views=views, precision=precision)
        prepare = preparation and preparation.in_numpy
        return cls(function.key, lambda: function, has_fixed_size(shapes), prepare, views, precision, keep)

    def __call__(self, images: Iterable[Image], count: int = 0, title: str | None = None) -> Iterator[Arrays]:
        """Each image's outputs, in order. `count` says how many will come, and `title` shows progress."""
        threads = THREADS if self.is_parallel else 2
        work = _REUSED.get(ReusedWork())
        with ExitStack() as stack:
            advance = stack.enter_context(progress(title, count)) if title and count else lambda: None
            batches = map_ahead(self._outputs, self._batches(images, count), threads, ahead=threads + 1)
            for outputs, saved_seconds in stack.enter_context(closing(batches)):
                work.saved_seconds += saved_seconds / threads
                for output in outputs:
                    advance()
                    yield output

    def stacked(self, images: Iterable[Image], count: int = 0, title: str | None = None) -> np.ndarray:
        """The first output of all images, as one array."""
        return np.stack([outputs[0] for outputs in self(images, count, title)])

    def _batches(self, images: Iterable[Image], count: int) -> Iterator["_Batch"]:
        """Groups images of one shape, and chooses the backend. That may trace, so it stays in this thread."""

        def shapes(image: Image) -> object:
            return None if self.preparation and self.preparation.resizes else [*map(np.shape, _arrays(image))]

        for _, alike in itertools.groupby(images, shapes):
            example = None
            for first in alike:
                if self.keep and self.backend is None:
                    entry = cache.read("features", cache.key_of(self.key, *self._prepared(first)))
                    if entry is not None:
                        count -= 1
                        yield _Batch([], entry=entry)
                        continue
                example = example or self._prepared(first)
                pixels = self.views * math.prod(example[0].shape[:-1])
                pays = self._pixels_seen + max(count, 0) * pixels >= PIXELS_THAT_PAY
                if self.backend is None or (pays and not self.backend.is_final):
                    self.backend = self._open(example, pays)
                weight = pixels * max(example[0].shape[-1] // _USUAL_BANDS, 1)
                size = min(max(self.backend.batch_pixels // weight, 1), _LARGEST_BATCH)
                batch = [first, *itertools.islice(alike, size - 1)]  # noqa: B031
                self._pixels_seen += len(batch) * pixels
                count -= len(batch)
                yield _Batch(batch, self.backend)

    def _open(self, example: Arrays, pays: bool) -> Backend:
        """The one rule for where a function runs. An empty entry in the cache says it does not convert."""
        is_int8 = self.precision == "int8"
        converted = cache.read("graphs", self.key)
        if converted is not None and converted.size:
            with suppress(Exception):  # Another version of ONNX Runtime may refuse it.
                return self._in_onnx(converted.tobytes())
            converted = None
        assert self.function is not None
        function = self.function()
        may_convert = converted is None and self.precision in ("float32", "int8") and not function.is_on_gpu
        is_large = sum(weight.size for weight in function.weights) >= _WEIGHTS_THAT_PAY
        if may_convert and (pays or is_large or is_int8 or self.converts):
            from keras_rs.classifier.conversion import checked_conversion

            content = checked_conversion(function, example)
            cache.write("graphs", self.key, np.frombuffer(content, np.uint8))
            if content:
                return self._in_onnx(content)
            may_convert = False
        if is_int8:
            raise KerasRSError("int8 needs a CPU, and a network that converts to ONNX. Use float32.")
        batch_pixels = _GPU_PIXELS if function.is_on_gpu else TENSORFLOW_PIXELS
        return Backend(function.in_tensorflow(), batch_pixels, is_final=not may_convert)

    def _in_onnx(self, content: bytes) -> Backend:
        run = onnx_function(content, threads=1 if self.is_parallel else 0)
        self.function = None  # It holds a copy of the weights.
        batch_pixels = TENSORFLOW_PIXELS if len(content) < _LIGHT_BYTES else ONNX_PIXELS
        # In 8 bits, the values of a batch share a scale. A scene's answer must not depend on the others.
        return Backend(run, 1 if self.precision == "int8" else batch_pixels)

    def _prepared(self, image: Image) -> Arrays:
        if self.preparation is None:
            return [np.asarray(x, np.float32) for x in _arrays(image)]
        return [self.preparation(x) for x in _arrays(image)]

    def _outputs(self, batch: "_Batch") -> tuple[list[Arrays], float]:
        """The outputs of a batch's images, and the seconds that the cache saved."""
        if batch.backend is None:
            return [batch.entry["outputs"]], batch.entry["seconds"]
        inputs = [self._prepared(image) for image in batch.images]
        keys = [cache.key_of(self.key, *arrays) for arrays in inputs] if self.keep else []
        entries = [cache.read("features", key) for key in keys] or [None] * len(inputs)
        saved_seconds = sum(entry["seconds"] for entry in entries if entry)
        if new := [row for row, entry in enumerate(entries) if entry is None]:
            started = time.monotonic()
            stacks = [np.stack(arrays) for arrays in zip(*(inputs[row] for row in new), strict=True)]
            computed = batch.backend.run(stacks)
            seconds = (time.monotonic() - started) / len(new)
            for row, *outputs in zip(new, *computed, strict=True):
                entries[row] = {"outputs": outputs, "seconds": seconds}
                if self.keep:
                    cache.write("features", keys[row], entries[row])
        return [entry["outputs"] for entry in entries], saved_seconds


class _Batch(NamedTuple):
    """Images and what computes them, or else one image's entry from the cache."""

    images: list[Image]
    backend: Backend | None = None
    entry: Any = None


def _arrays(image: Image) -> Sequence[np.ndarray]:
    return [image] if isinstance(image, np.ndarray) else image


def has_fixed_size(shapes: Iterable[Sequence[int | None]]) -> bool:
    """Whether every side of these inputs is known."""
    return all(None not in shape for shape in shapes)


def onnx_session(content: bytes, threads: int = 0, **settings: Any) -> Any:
    """An ONNX model in ONNX Runtime, on all cores unless `threads` says. As bytes, it can name no files."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4
    options.intra_op_num_threads = threads
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")  # Idle cores decode files.
    for name, value in settings.items():
        setattr(options, name, value)
    return onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])


def onnx_function(content: bytes, threads: int = 0) -> Callable[[Arrays], Arrays]:
    """From an ONNX model's inputs, in their order, to all its outputs."""
    session = onnx_session(content, threads)
    names = [spec.name for spec in session.get_inputs()]
    return lambda inputs: session.run(None, dict(zip(names, inputs, strict=True)))
