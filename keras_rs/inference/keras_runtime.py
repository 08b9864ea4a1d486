"""Runs a Keras model in TensorFlow."""

import functools
import itertools
from collections.abc import Iterator
from contextlib import nullcontext

import numpy as np
import tensorflow as tf

from keras_rs.classifier.batching import batch_size_for, run_batches
from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.layers.precision import constant_weights, mixed_precision


class KerasRuntime:
    """A model's graph, traced once for any number of scenes."""

    def __init__(self, model: SceneClassifier, precision: str) -> None:
        shape = model.preparation.output_size
        self.batch_size = batch_size_for(model.network, shape, model.views)

        def classify(prepared: tf.Tensor, features: bool) -> list[tf.Tensor]:
            with (
                mixed_precision(model, precision),
                nullcontext() if precision == "float32" else constant_weights(model),
            ):
                return (
                    list(model.classify_with_features(prepared)) if features else [model.classify(prepared)]
                )

        self._prepare = tf.function(
            lambda x: model.preparation(x), [tf.TensorSpec(model.input_shape)], autograph=False
        )
        self._classify = {
            features: tf.function(
                functools.partial(classify, features=features),
                [tf.TensorSpec((None, *shape))],
                autograph=False,
            )
            for features in (False, True)
        }

    def run(self, scenes: Iterator[np.ndarray], features: bool) -> Iterator[list[np.ndarray]]:
        """For each batch of the scenes, the probabilities and, if asked for, the feature vectors."""
        return run_batches(self._classify[features], self._batches(scenes))

    def _batches(self, scenes: Iterator[np.ndarray]) -> Iterator[tf.Tensor]:
        while prepared := [self._prepare(scene[None]) for scene in itertools.islice(scenes, self.batch_size)]:
            yield tf.concat(prepared, axis=0)
