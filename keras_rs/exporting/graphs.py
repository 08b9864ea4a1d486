"""A trained model's inference graph, apart from Keras."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.layers.precision import constant_weights

# From a float32 batch to its probabilities.
Runner = Callable[[np.ndarray], np.ndarray]


def frozen_function(
    model: SceneClassifier, shape: tuple[Any, ...]
) -> tf.types.experimental.PolymorphicFunction:
    """A function from `image` to `probabilities`, with the weights as constants."""

    def serve(image: tf.Tensor) -> dict[str, tf.Tensor]:
        with constant_weights(model):
            return {"probabilities": model(image)}

    return tf.function(serve, [tf.TensorSpec(shape, tf.float32, name="image")], autograph=False)
