"""Runs a trained model on scenes of any size."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from typing import Any, TypeVar

import keras
import numpy as np
import tensorflow as tf

from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.data.threads import map_ahead
from keras_rs.errors import KerasRSError
from keras_rs.layers.precision import all_layers, computing_in, constant_weights

Part = TypeVar("Part")
PRECISIONS = ("float32", "bfloat16")
# The values in a batch's largest feature map. Much more would fall out of a CPU's cache.
_BATCH_VALUES = 2**23


def batch_size_for(network: keras.Model, shape: Sequence[int], views: int = 1) -> int:
    """How many prepared scenes of `shape` to run at once."""
    outputs = [layer.output for layer in all_layers(network) if len(layer._inbound_nodes) == 1]
    known = [
        math.prod(output.shape[1:]) for output in keras.tree.flatten(outputs) if None not in output.shape[1:]
    ]
    largest = max([*known, shape[0] * shape[1] * 16])
    return min(max(_BATCH_VALUES // (largest * views), 1), 64)


def run_batches(function: Callable[[Any], Any], batches: Iterable[Any]) -> Iterator[Any]:
    """A `tf.function`'s output for each batch, in NumPy. Two run at once, to fill each other's idle cores."""

    def run(batch: Any) -> Any:
        return tf.nest.map_structure(np.asarray, function(batch))

    stream = iter(batches)
    yield from map(run, itertools.islice(stream, 1))  # Alone, because it may trace.
    yield from map_ahead(run, stream, threads=2, ahead=2)


class Predictor:
    """A model's graph, traced once for any number of scenes."""

    def __init__(self, model: SceneClassifier, precision: str = "float32") -> None:
        if precision not in PRECISIONS:
            raise KerasRSError(f"The precision must be {' or '.join(PRECISIONS)}; got {precision!r}.")
        self.model, self.precision = model, precision
        self._parts: dict[Any, Any] = {}
        shape = model.preparation.output_size
        self.batch_size = batch_size_for(model.network, shape, model.views)

        def classify(prepared: tf.Tensor) -> tf.Tensor:
            with (
                computing_in(model, precision),
                nullcontext() if precision == "float32" else constant_weights(model),
            ):
                return model.classify(prepared)

        self._prepare = tf.function(
            lambda x: model.preparation(x), [tf.TensorSpec(model.input_shape)], autograph=False
        )
        self._classify = tf.function(classify, [tf.TensorSpec((None, *shape))], autograph=False)

    def __call__(self, scenes: Iterable[np.ndarray]) -> np.ndarray:
        """The probabilities of float32 scenes, as scenes x classes."""
        empty = np.empty((0, len(self.model.class_names)), np.float32)
        return checked(np.concatenate([empty, *run_batches(self._classify, self._batches(iter(scenes)))]))

    def part(self, kind: Callable[["Predictor"], Part]) -> Part:
        """`kind(self)`, made once: another graph of this model, kept for as long as this one."""
        if kind not in self._parts:
            self._parts[kind] = kind(self)
        return self._parts[kind]

    def _batches(self, scenes: Iterator[np.ndarray]) -> Iterator[tf.Tensor]:
        while prepared := [self._prepare(scene[None]) for scene in itertools.islice(scenes, self.batch_size)]:
            yield tf.concat(prepared, axis=0)


def checked(probabilities: np.ndarray) -> np.ndarray:
    """Refuses probabilities that are not numbers, which would otherwise pass for the first class."""
    if not np.isfinite(probabilities).all():
        raise KerasRSError(
            "The model's output is not finite. Check the imagery's value range and nodata value."
        )
    return probabilities
