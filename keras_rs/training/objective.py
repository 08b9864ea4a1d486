"""A Keras model's cost over all examples and its gradient, computed a chunk at a time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from keras.layers import BatchNormalization

from keras_rs.errors import KerasRSError
from keras_rs.layers.normalization import BatchMean
from keras_rs.layers.precision import all_layers
from keras_rs.training.gradient_descent import held_by_layers, reseed


def example_count(x: Any, y: Any) -> int:
    """The number of examples in arrays, or in lists or dictionaries of them."""
    counts = [len(array) for array in keras.tree.flatten([x, y]) if array is not None]
    if len(set(counts)) != 1 or not counts[0]:
        found = " and ".join(map(str, counts))
        raise KerasRSError(f"x and y must hold the same, positive number of examples; got {found}.")
    return counts[0]


def rows(arrays: Any, part: slice) -> Any:
    """Those examples of each array."""
    return keras.tree.map_structure(lambda array: None if array is None else array[part], arrays)


def as_tensors(arrays: Any) -> Any:
    """Each array as a tensor, which a traced function takes without a copy."""
    return keras.tree.map_structure(lambda x: None if x is None else tf.convert_to_tensor(x), arrays)


class Objective:
    """The cost does not depend on `chunk_size`; a model for which it would is refused."""

    def __init__(
        self, model: keras.Layer, loss: str | Callable[..., Any], chunk_size: int = 2048, seed: int = 0
    ) -> None:
        if chunk_size < 1:
            raise KerasRSError(f"chunk_size must be 1 or more; got {chunk_size}.")
        self.model = model
        self.loss = keras.losses.get(loss)
        self.chunk_size = chunk_size
        self.seed = seed
        self._chunk_means = tf.function(self._trace_means, autograph=False)
        self._chunk_cost = tf.function(self._trace_cost, autograph=False)

    def _evaluate(self, x: Any, y: Any, weights: np.ndarray | None) -> tuple[float, np.ndarray]:
        count = example_count(x, (y, weights))
        overall = self._overall_means(x, count) if count > self.chunk_size else []
        cost, gradients = 0.0, [tf.zeros(w.shape, w.dtype) for w in self.model.trainable_weights]
        for part, share, seed in self._chunks(count):
            shares = np.array([self._data_share(part, share, weights), share])
            chunk_cost, gradients = self._chunk_cost(
                *rows((x, y, weights), part), overall, seed, shares, gradients
            )
            cost += float(chunk_cost)
        return cost, np.concatenate([gradient.numpy().ravel() for gradient in gradients], dtype=np.float64)

    def _prepare(self, x: Any, count: int) -> None:
        """Finds the layers that couple examples. Refuses a model whose cost would change with the chunks."""
        if not self.model.built:  # Only a built model shows all its layers.
            self.model(rows(x, slice(1)))
        layers = [self.model, *all_layers(self.model)]
        self._norms = [one for one in layers if isinstance(one, BatchNormalization) and one.trainable]
        self._means = held_by_layers(self.model, BatchMean)
        if count <= self.chunk_size:
            return
        remedy = f"so L-BFGS cannot take its {count} examples in chunks. Set chunk_size={count}"
        if self._norms:
            raise KerasRSError(
                f"The batch normalisation {self._norms[0].name!r} mixes examples, {remedy}, or freeze it."
            )
        half = min(count // 2, max(self.chunk_size // 2, 1), 64)
        with self._holding(self._overall_means(rows(x, slice(2 * half)), 2 * half)):
            whole, first, second = (
                float(self._penalty(rows(x, part)))
                for part in (slice(2 * half), slice(half), slice(half, 2 * half))
            )
        if not np.isclose(whole, (first + second) / 2, rtol=1e-3, atol=1e-9):
            raise KerasRSError(f"A loss that the model adds is not a mean over its examples, {remedy}.")

    def _penalty(self, x: Any) -> tf.Tensor:
        self.model(as_tensors(x), training=False)
        return sum(tf.reduce_sum(term) for term in self.model.losses)

    def _chunks(self, count: int) -> Iterator[tuple[slice, float, np.ndarray]]:
        for number, start in enumerate(range(0, count, self.chunk_size)):
            stop = min(start + self.chunk_size, count)
            yield slice(start, stop), (stop - start) / count, np.array([self.seed, 1024 * number], np.int64)

    def _data_share(self, part: slice, share: float, weights: np.ndarray | None) -> float:
        """The factor by which a chunk's data loss counts, which depends on how the loss reduces."""
        reduction = getattr(self.loss, "reduction", None)
        if reduction == "mean_with_sample_weight" and weights is not None:
            return float(weights[part].sum() / weights.sum())
        return 1.0 if reduction == "sum" else share

    def _overall_means(self, x: Any, count: int) -> list[tf.Tensor]:
        if not self._means:
            return []
        sums: list[Any] = [0.0] * len(self._means)
        for part, share, seed in self._chunks(count):
            for index, mean in enumerate(self._chunk_means(rows(x, part), seed)):
                sums[index] += share * np.asarray(mean, np.float64)
        return [tf.constant(total, self.model.dtype) for total in sums]

    @contextmanager
    def _holding(self, overall: list[tf.Tensor]) -> Iterator[None]:
        """Calls in this context see the overall means, and set the moving statistics to the batch's own."""
        momenta = [norm.momentum for norm in self._norms]
        try:
            for mean, value in zip(self._means, overall, strict=False):
                mean.overall = value
            for norm in self._norms:
                norm.momentum = 0.0
            yield
        finally:
            for mean in self._means:
                mean.overall = None
            for norm, momentum in zip(self._norms, momenta, strict=True):
                norm.momentum = momentum

    def _trace_means(self, x: Any, seed: tf.Tensor) -> list[tf.Tensor]:
        reseed(self.model, seed)
        try:
            for mean in self._means:
                mean.is_collecting = True
            self.model(x, training=True)
            return [mean.latest for mean in self._means]
        finally:
            for mean in self._means:
                mean.is_collecting, mean.latest = False, None

    def _trace_cost(
        self,
        x: Any,
        y: tf.Tensor,
        weights: tf.Tensor | None,
        overall: list[tf.Tensor],
        seed: tf.Tensor,
        shares: tf.Tensor,
        totals: list[tf.Tensor],
    ) -> tuple[tf.Tensor, list[tf.Tensor]]:
        reseed(self.model, seed)
        with self._holding(overall), tf.GradientTape() as tape:
            data = self._data_loss(y, self.model(x, training=True), weights)
            penalty = sum(tf.reduce_sum(tf.cast(term, data.dtype)) for term in self.model.losses)
            shares = tf.cast(shares, data.dtype)
            cost = shares[0] * data + shares[1] * penalty
        variables = [weight.value for weight in self.model.trainable_weights]
        gradients = tape.gradient(cost, variables, unconnected_gradients="zero")
        return cost, [total + tf.convert_to_tensor(g) for total, g in zip(totals, gradients, strict=True)]

    def _data_loss(self, y: Any, outputs: Any, weights: tf.Tensor | None) -> tf.Tensor:
        if len(keras.tree.flatten(outputs)) > 1:
            raise KerasRSError("L-BFGS takes a model with one output. Join the outputs into one.")
        y, outputs = keras.tree.flatten(y)[0], keras.tree.flatten(outputs)[0]
        if isinstance(self.loss, keras.losses.Loss):
            return tf.cast(tf.reduce_mean(self.loss(y, outputs, weights)), outputs.dtype)
        values = self.loss(tf.cast(y, outputs.dtype) if y.dtype.is_floating else y, outputs)
        if weights is not None:
            values = tf.transpose(values) * tf.cast(weights, values.dtype)
        return tf.reduce_mean(values)
