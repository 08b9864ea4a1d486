"""Lets Keras's callbacks follow our own training loop."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import keras

from keras_rs.data.scenes.pipeline import Batches


@contextmanager
def following(
    callbacks: Sequence[keras.callbacks.Callback],
    network: keras.Model,
    optimizer: keras.Optimizer,
    epochs: int,
    batches: Batches,
) -> Iterator[keras.callbacks.CallbackList]:
    """Yields the callbacks, told that the training of `network` has begun, and then tells them of its end."""
    # They expect a compiled model. A twin with the same layers keeps the optimizer out of the saved one.
    twin = keras.Model(network.inputs, network.outputs, name=network.name)
    if callbacks:
        twin.compile(optimizer, auto_scale_loss=False)
    twin.stop_training = False
    followers = keras.callbacks.CallbackList(
        list(callbacks), model=twin, epochs=epochs, steps=batches.steps_per_epoch, verbose=0
    )
    followers.on_train_begin()
    yield followers
    followers.on_train_end()
