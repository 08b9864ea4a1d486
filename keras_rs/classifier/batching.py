"""Runs a network over many scenes, in batches that suit a CPU."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_rs.layers.precision import all_layers
from keras_rs.threads import map_ahead

# The values in a batch's largest feature map. Much more would fall out of a CPU's cache.
_BATCH_VALUES = 2**23


def batch_size_for(network: keras.Model, shape: Sequence[int], views: int = 1) -> int:
    """How many prepared scenes of `shape` to run at once."""
    outputs = [layer.output for layer in all_layers(network) if hasattr(layer, "output")]
    known = [
        math.prod(output.shape[1:]) for output in keras.tree.flatten(outputs) if None not in output.shape[1:]
    ]
    largest = max([*known, shape[0] * shape[1] * 16])
    return min(max(_BATCH_VALUES // (largest * views), 1 if views > 1 else 2), 64)


def never_alone(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`function` of a batch, but a batch of one scene is run as two.

    For one scene, and weights that are not constants, TensorFlow leaves oneDNN no convolution for AVX2 but
    its reference, which is 300 times slower.
    """

    def run(batch: Any) -> Any:
        if len(batch) != 1:
            return function(batch)
        return tf.nest.map_structure(lambda x: x[:1], function(tf.concat([batch, batch], 0)))

    return run


def run_batches(function: Callable[[Any], Any], batches: Iterable[Any]) -> Iterator[Any]:
    """A `tf.function`'s output for each batch, in NumPy. Two run at once, to fill each other's idle cores."""

    def run(batch: Any) -> Any:
        return tf.nest.map_structure(np.asarray, function(batch))

    stream = iter(batches)
    yield from map(run, itertools.islice(stream, 1))  # Alone, because it may trace.
    yield from map_ahead(run, stream, threads=2, ahead=2)
