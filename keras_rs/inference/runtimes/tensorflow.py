"""Runs a Keras model in TensorFlow."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from keras_rs.classifier.batching import batch_size_for, run_batches
from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.inference.runtimes import Outputs, batches_of_one_shape, is_complete
from keras_rs.layers.precision import constant_weights, mixed_precision


def traced(
    model: SceneClassifier, precision: str, function: Callable[..., Any], signature: Sequence[tf.TensorSpec]
) -> Any:
    """`function`, which calls the model or its layers, as a graph for inference in `precision`.

    Its weights are constants, which TensorFlow folds into each other and packs once.
    """

    def run(*arguments: tf.Tensor) -> Any:
        with mixed_precision(model, precision), constant_weights(model):
            return function(*arguments)

    return tf.function(run, signature, autograph=False)


class TensorFlowRuntime:
    """A model's graphs, traced once for any number of scenes."""

    def __init__(self, model: SceneClassifier, precision: str) -> None:
        preparation, shape = model.preparation, model.preparation.output_size
        self.resizes, self._size = preparation.resizes, preparation.size
        self.batch_size = batch_size_for(model.network, shape, model.views) if self.resizes else 1
        trace = functools.partial(traced, model, precision, signature=[tf.TensorSpec((None, *shape))])
        self._classify = trace(lambda prepared: [model.classify(prepared)])
        self._with_features = trace(lambda prepared: list(model.classify_with_features(prepared)))
        self._cells = trace(lambda prepared: list(model.classify_cells(prepared)))
        self._prepare = tf.function(
            lambda x: preparation(x), [tf.TensorSpec(model.input_shape)], autograph=False
        )
        self._normalise = tf.function(
            preparation.normalised, [tf.TensorSpec((None, *self._size, shape[2]))], autograph=False
        )

    def run(self, scenes: Iterator[np.ndarray], features: bool, per_cell: bool = False) -> Iterator[Outputs]:
        """For each batch of the scenes, the probabilities and, if asked for, the feature vectors."""
        function = self._with_features if features else self._classify
        return run_batches(self._cells if per_cell else function, self._batches(scenes))

    def _batches(self, scenes: Iterator[np.ndarray]) -> Iterator[tf.Tensor]:
        while parts := list(batches_of_one_shape(itertools.islice(scenes, self.batch_size), self.batch_size)):
            yield tf.concat([self._prepared(part) for part in parts], axis=0)

    def _prepared(self, scenes: np.ndarray) -> tf.Tensor:
        is_ready = scenes.shape[1:3] == self._size and is_complete(scenes)
        return (self._normalise if is_ready else self._prepare)(scenes)
