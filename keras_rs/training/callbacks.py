"""Lets Keras's callbacks follow our own training loop."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import keras

from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.scenes.pipeline import Batches
from keras_rs.training.job import Fitted, Job


@contextmanager
def following(
    job: Job,
    fitted: Fitted,
    network: keras.Model,
    optimizer: keras.Optimizer,
    batches: Batches,
) -> Iterator[keras.callbacks.CallbackList]:
    """Yields the job's callbacks, told that `network` has begun to train, and then tells them of the end."""
    # They expect a compiled model. A twin with the same layers keeps the optimizer out of the saved one.
    twin = keras.Model(network.inputs, network.outputs, name=network.name)
    if job.callbacks:
        twin.compile(optimizer, metrics=[keras.metrics.Accuracy()], auto_scale_loss=False)
        # Once it has been used, the metric tells a callback that watches it that higher is better.
        twin.compute_metrics(None, keras.ops.zeros((1, 1)), keras.ops.zeros((1, 1)))

    def save(*arguments: Any, **options: Any) -> None:
        model = SceneClassifier(fitted.preparation, fitted.network, job.metadata(), fitted.views)
        model.save(*arguments, **options)

    twin.save = save  # So that the file of `ModelCheckpoint` is a trained model.
    twin.stop_training = False
    followers = keras.callbacks.CallbackList(
        list(job.callbacks), model=twin, epochs=job.recipe.epochs, steps=batches.steps_per_epoch, verbose=0
    )
    followers.on_train_begin()
    yield followers
    followers.on_train_end()
