"""Keeps bands last, and saved models in float32, whatever the user's Keras config says."""

from collections.abc import Iterator
from contextlib import contextmanager

import keras


@contextmanager
def channels_last() -> Iterator[None]:
    """Layers that are made in this context take bands last, and keep doing so after it."""
    before = keras.config.image_data_format()
    keras.config.set_image_data_format("channels_last")
    try:
        yield
    finally:
        keras.config.set_image_data_format(before)


@contextmanager
def standard_config() -> Iterator[None]:
    """Layers that are made in this context also compute in float32."""
    before = keras.config.dtype_policy()
    keras.config.set_dtype_policy("float32")
    try:
        with channels_last():
            yield
    finally:
        keras.config.set_dtype_policy(before)
