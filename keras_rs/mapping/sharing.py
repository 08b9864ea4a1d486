"""Shares a convolutional trunk's work between overlapping tiles."""

import functools
import itertools
from collections.abc import Sequence

import keras
import numpy as np
import tensorflow as tf
from keras import layers

from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.inference.predictor import Predictor, check_finite
from keras_rs.layers.precision import mixed_precision

_HEAD_BATCH = 64


class SharedTrunk:
    """Runs a network's first layers once over a window, and the rest on each tile's part of their output.

    That is exact for unpadded convolutions and pools, and for layers that act on one pixel, when the tile
    starts at a multiple of `step` pixels.
    """

    def __init__(self, predictor: Predictor) -> None:
        model = predictor.model
        trunk, head = _split(model)
        self.step = shared_step(model) or 0
        rows, columns, _ = functools.reduce(
            lambda shape, layer: layer.compute_output_shape(shape), trunk, (1, *model.preparation.output_size)
        )[1:]

        def run(part: Sequence[keras.Layer], x: tf.Tensor) -> tf.Tensor:
            with mixed_precision(model, predictor.precision):
                return functools.reduce(lambda x, layer: layer(x), part, x)

        def features(window: tf.Tensor) -> tf.Tensor:
            return run(trunk, model.preparation.normalised(model.preparation.filled(window[None])))[0]

        def classify(maps: tf.Tensor, corners: tf.Tensor) -> tf.Tensor:
            down = corners[:, 0, None, None] + tf.range(rows)[:, None]
            places = down * tf.shape(maps)[1] + corners[:, 1, None, None] + tf.range(columns)
            return tf.nn.softmax(run(head, tf.gather(tf.reshape(maps, [-1, maps.shape[-1]]), places)))

        self._features = tf.function(features, autograph=False).get_concrete_function(
            tf.TensorSpec(model.input_shape[1:])
        )
        signature = tf.TensorSpec.from_tensor(self._features.outputs[0]), tf.TensorSpec((None, 2), tf.int32)
        self._classify = tf.function(classify, autograph=False).get_concrete_function(*signature)

    def __call__(self, window: np.ndarray, corners: np.ndarray) -> np.ndarray:
        """The probabilities of the tiles whose first row and column in `window` are `corners`."""
        maps, places = self._features(tf.constant(window)), (corners // self.step).astype(np.int32)
        parts = (places[start : start + _HEAD_BATCH] for start in range(0, len(places), _HEAD_BATCH))
        return check_finite(
            np.concatenate([self._classify(maps, tf.constant(part)).numpy() for part in parts])
        )


def shared_step(model: SceneClassifier) -> int | None:
    """The total downscale of the model's trunk, or None if it has none to share."""
    trunk, _ = _split(model)
    if model.views > 1 or not any(isinstance(layer, layers.Conv2D) for layer in trunk):
        return None
    return model.preparation.downscale * int(np.prod([getattr(layer, "strides", (1,))[0] for layer in trunk]))


def _split(model: SceneClassifier) -> tuple[list[keras.Layer], list[keras.Layer]]:
    chain = model.network.layers
    is_chain = chain[-1].output is model.network.output and all(
        after.input is before.output for before, after in itertools.pairwise(chain)
    )
    if not is_chain or model.network.input_shape[1] is not None:
        return [], []
    count = next(at for at, layer in enumerate(chain[1:], 1) if not _is_local(layer))
    return chain[1:count], chain[count:]


def _is_local(layer: keras.Layer) -> bool:
    if isinstance(layer, layers.Conv2D | layers.MaxPooling2D):
        return layer.padding == "valid" and layer.strides[0] == layer.strides[1]
    return isinstance(layer, layers.BatchNormalization | layers.Activation | layers.ReLU)
