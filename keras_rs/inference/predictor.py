"""Runs a trained model on scenes of any size."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from typing import Any, TypeVar

import numpy as np
import tensorflow as tf

from keras_rs.classifier.batching import batch_size_for, run_batches
from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.errors import KerasRSError
from keras_rs.layers.precision import constant_weights, mixed_precision

Part = TypeVar("Part")
PRECISIONS = ("float32", "bfloat16")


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
                mixed_precision(model, precision),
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
        return check_finite(
            np.concatenate([empty, *run_batches(self._classify, self._batches(iter(scenes)))])
        )

    def part(self, kind: Callable[["Predictor"], Part]) -> Part:
        """`kind(self)`, made once: another graph of this model, kept for as long as this one."""
        if kind not in self._parts:
            self._parts[kind] = kind(self)
        return self._parts[kind]

    def _batches(self, scenes: Iterator[np.ndarray]) -> Iterator[tf.Tensor]:
        while prepared := [self._prepare(scene[None]) for scene in itertools.islice(scenes, self.batch_size)]:
            yield tf.concat(prepared, axis=0)


def check_finite(probabilities: np.ndarray) -> np.ndarray:
    """Refuses probabilities that are not numbers, which would otherwise pass for the first class."""
    if not np.isfinite(probabilities).all():
        raise KerasRSError(
            "The model's output is not finite. Check the imagery's value range and nodata value."
        )
    return probabilities
