"""Full-batch L-BFGS for any Keras model."""

from collections.abc import Callable, Iterator
from typing import Any

import keras
import numpy as np
import scipy.optimize
import tensorflow as tf
import threadpoolctl

from keras_rs.errors import DivergedError, KerasRSError
from keras_rs.layers.batch_mean import BatchMean
from keras_rs.layers.precision import all_layers
from keras_rs.progress import progress
from keras_rs.training.randomness import reseed


class LBFGS:
    """SciPy's L-BFGS-B on a Keras model's trainable weights.

    The cost is the mean of `loss` over all examples, plus the model's own losses. It is evaluated in chunks,
    so memory does not grow with the data, and its gradient stays exact for `SparseAutoEncoder`, whose
    sparsity term couples all examples. (Batch normalisation sees one chunk at a time.) A line search needs
    one fixed function, so dropout masks are settled by `seed`.

    Args:
        model: A Keras model or layer.
        loss: A Keras loss or its name, or a function from targets and outputs to one value per example.
        chunk_size: The examples evaluated at once.
        seed: For the dropout masks.
    """

    def __init__(
        self, model: keras.Layer, loss: str | Callable[..., Any], chunk_size: int = 2048, seed: int = 0
    ) -> None:
        if chunk_size < 1:
            raise KerasRSError(f"chunk_size must be 1 or more; got {chunk_size}.")
        self.model, self.chunk_size, self.seed = model, chunk_size, seed
        self._loss = keras.losses.get(loss)
        layers = [model, *all_layers(model)]
        self._means = [
            value for layer in layers for value in vars(layer).values() if isinstance(value, BatchMean)
        ]
        self._chunk_means = tf.function(self._trace_means, autograph=False)
        self._chunk_cost = tf.function(self._trace_cost, autograph=False)

    def fit(
        self,
        x: np.ndarray,
        y: np.ndarray,
        iterations: int = 100,
        *,
        sample_weight: np.ndarray | None = None,
        callback: Callable[[], dict[str, float]] | None = None,
        title: str = "L-BFGS",
    ) -> list[dict[str, float]]:
        """Minimises the cost, and leaves the best weights in the model.

        Returns the history: per iteration its `step`, its `loss`, and whatever `callback` returns.
        """
        self._build(x)
        history: list[dict[str, float]] = []

        def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
            self._assign(flat)
            cost, gradient = self.loss_and_gradient(x, y, sample_weight)
            if not (np.isfinite(cost) and np.isfinite(gradient).all()):
                raise DivergedError(
                    f"{title} stopped in iteration {len(history) + 1}: the loss or its gradient is NaN or "
                    "infinite. Check the data and the weights of the loss's terms."
                )
            return cost, gradient

        def record(intermediate_result: scipy.optimize.OptimizeResult) -> None:
            history.append(
                {
                    "step": len(history) + 1,
                    "loss": float(intermediate_result.fun),
                    **(callback() if callback else {}),
                }
            )
            advance(note=f"loss {intermediate_result.fun:.4g}")

        start = np.concatenate(
            [weight.numpy().ravel() for weight in self.model.trainable_weights], dtype=np.float64
        )
        # SciPy's idle BLAS threads would spin on the cores that TensorFlow needs.
        with progress(title, iterations) as advance, threadpoolctl.threadpool_limits(1, "blas"):
            options = {"maxiter": iterations, "maxfun": 20 * iterations + 20, "gtol": 1e-7}
            result = scipy.optimize.minimize(
                objective, start, jac=True, method="L-BFGS-B", callback=record, options=options
            )
        self._assign(result.x)
        return history

    def loss_and_gradient(
        self, x: np.ndarray, y: np.ndarray, sample_weight: np.ndarray | None = None
    ) -> tuple[float, np.ndarray]:
        """The present cost, and its gradient, flattened in the order of `trainable_weights`."""
        if not 0 < len(x) == len(y):
            raise KerasRSError(
                f"x and y must hold the same, positive number of examples; got {len(x)} and {len(y)}."
            )
        self._build(x)
        overall: list[tf.Tensor] = []
        if self._means and len(x) > self.chunk_size:
            sums: Any = [0.0] * len(self._means)
            for part, share, seed in self._chunks(len(x)):
                means = self._chunk_means(x[part], seed)
                sums = [
                    total + share * mean.numpy().astype(np.float64)
                    for total, mean in zip(sums, means, strict=True)
                ]
            overall = [tf.constant(total, self.model.dtype) for total in sums]

        cost, gradients = (
            0.0,
            [tf.zeros(weight.shape, weight.dtype) for weight in self.model.trainable_weights],
        )
        for part, share, seed in self._chunks(len(x)):
            weights = None if sample_weight is None else sample_weight[part]
            chunk_cost, gradients = self._chunk_cost(
                x[part], y[part], weights, overall, seed, np.array(share), gradients
            )
            cost += share * float(chunk_cost)
        return cost, np.concatenate([gradient.numpy().ravel() for gradient in gradients], dtype=np.float64)

    def _build(self, x: np.ndarray) -> None:
        if not self.model.built:
            self.model(x[:1])

    def _chunks(self, count: int) -> Iterator[tuple[slice, float, np.ndarray]]:
        for number, start in enumerate(range(0, count, self.chunk_size)):
            stop = min(start + self.chunk_size, count)
            yield slice(start, stop), (stop - start) / count, np.array([self.seed, 1024 * number], np.int64)

    def _assign(self, flat: np.ndarray) -> None:
        weights = self.model.trainable_weights
        ends = np.cumsum([np.prod(weight.shape, dtype=int) for weight in weights])
        for weight, values in zip(weights, np.split(flat, ends[:-1]), strict=True):
            weight.assign(values.reshape(weight.shape).astype(weight.dtype))

    def _trace_means(self, x: tf.Tensor, seed: tf.Tensor) -> list[tf.Tensor]:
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
        x: tf.Tensor,
        y: tf.Tensor,
        weights: tf.Tensor | None,
        overall: list[tf.Tensor],
        seed: tf.Tensor,
        share: tf.Tensor,
        totals: list[tf.Tensor],
    ) -> tuple[tf.Tensor, list[tf.Tensor]]:
        reseed(self.model, seed)
        try:
            for mean, value in zip(self._means, overall, strict=False):
                mean.overall = value
            with tf.GradientTape() as tape:
                cost = self._data_loss(y, self.model(x, training=True), weights) + sum(self.model.losses)
                weighted = cost * tf.cast(share, cost.dtype)
        finally:
            for mean in self._means:
                mean.overall = None
        variables = [weight.value for weight in self.model.trainable_weights]
        gradients = tape.gradient(weighted, variables, unconnected_gradients="zero")
        return cost, [
            total + tf.convert_to_tensor(gradient) for total, gradient in zip(totals, gradients, strict=True)
        ]

    def _data_loss(self, y: tf.Tensor, outputs: tf.Tensor, weights: tf.Tensor | None) -> tf.Tensor:
        if isinstance(self._loss, keras.losses.Loss):
            return tf.cast(self._loss(y, outputs, weights), outputs.dtype)
        values = self._loss(tf.cast(y, outputs.dtype) if y.dtype.is_floating else y, outputs)
        if weights is not None:
            values = tf.transpose(values) * tf.cast(weights, values.dtype)
        return tf.reduce_mean(values)
