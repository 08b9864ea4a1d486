"""A trained model's inference graph, apart from Keras."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import tensorflow as tf

from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.errors import KerasRSError, first_line
from keras_rs.layers.precision import constant_weights


def frozen_function(
    model: SceneClassifier, shape: tuple[Any, ...]
) -> tf.types.experimental.PolymorphicFunction:
    """A function from `image` to `probabilities`, with the weights as constants."""

    def serve(image: tf.Tensor) -> dict[str, tf.Tensor]:
        with constant_weights(model):
            return {"probabilities": model(image)}

    return tf.function(serve, [tf.TensorSpec(shape, tf.float32, name="image")], autograph=False)


@contextmanager
def converting(format: str) -> Iterator[None]:
    """Names a converter's refusal, which a network with an unusual layer may meet."""
    try:
        with _collecting_often():
            yield
    except (KerasRSError, OSError, MemoryError):
        raise
    except Exception as error:  # The converters' errors share no base class.
        raise KerasRSError(
            f"{format} cannot hold this model: {first_line(error)[:200]}. A SavedModel holds any."
        ) from error


@contextmanager
def _collecting_often() -> Iterator[None]:
    """A converter drops dozens of graphs, each with all the weights, that only a full collection frees.

    Python makes one when its objects have grown by a quarter, so TensorFlow's own must not count.
    """
    is_frozen = gc.get_freeze_count() > 0
    gc.collect()
    gc.freeze()
    gc.collect()
    try:
        yield
    finally:
        if not is_frozen:
            gc.unfreeze()
        gc.collect()
