"""A trained model's inference graph, apart from Keras."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from tensorflow.python.framework.convert_to_constants import convert_variables_to_constants_v2

from keras_rs.classifier.scene_classifier import SceneClassifier

# From a float32 batch to its probabilities.
Runner = Callable[[np.ndarray], np.ndarray]


def frozen_function(
    model: SceneClassifier, shape: tuple[Any, ...]
) -> tf.types.experimental.PolymorphicFunction:
    """A function from `image` to `probabilities`, with the weights as constants."""
    signature = [tf.TensorSpec(shape, tf.float32, name="image")]
    traced = tf.function(lambda image: model(image), autograph=False).get_concrete_function(*signature)
    frozen = convert_variables_to_constants_v2(traced)
    return tf.function(
        lambda image: {"probabilities": tf.nest.flatten(frozen(image))[0]}, signature, autograph=False
    )
