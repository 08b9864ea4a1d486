"""Builds the network of a training: the family's own, or a user's variant of it."""

from collections.abc import Callable, Sequence
from typing import Any

import keras

from keras_rs.classifier.logits import last_activation, with_logits
from keras_rs.classifier.structure import structure_of
from keras_rs.errors import KerasRSError
from keras_rs.training.job import Job
from keras_rs.training.own_networks import fresh_network

_USUAL_SIDE = 128


def build_for_training(
    job: Job, original: Callable[..., keras.Model], shape: Sequence[int | None], **changes: Any
) -> keras.Model:
    """The job's network from prepared scenes to logits. It gets the settings that `original` takes."""
    arguments = job.recipe.arguments_of(original) | changes
    arguments |= {"include_preprocessing": False, "classifier_activation": None, "seed": job.seed}
    if job.builder is original:
        return original(job.class_count, shape, **arguments)

    name = job.checkpoint.identity["model"]
    network = fresh_network(
        lambda *given: job.builder(*given, **arguments), name, job.class_count, shape, job.seed
    )
    if structure_of(network).pixels:
        raise KerasRSError(
            f"{name} rescales its input, but {original.__name__}'s training has done so already. "
            "Pass the builder's **arguments on, or leave the rescaling out."
        )
    # It may end in a softmax of its own.
    return with_logits(network, last_activation(network, [side or _USUAL_SIDE for side in shape]))
