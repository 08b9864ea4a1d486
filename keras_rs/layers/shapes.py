"""Sizes that are plain numbers where they are known, and tensors where they are not."""

from typing import Any

import tensorflow as tf

Shape = tuple[Any, ...]


def size_of(tensor: tf.Tensor, axis: int) -> Any:
    """The length of an axis. Known lengths stay out of the graph, which keeps exports simple."""
    return tf.shape(tensor)[axis] if tensor.shape[axis] is None else tensor.shape[axis]
