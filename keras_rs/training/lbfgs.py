"""Full-batch L-BFGS for any Keras model."""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import scipy.optimize

from keras_rs.errors import DivergedError, KerasRSError
from keras_rs.progress import progress
from keras_rs.scenes.arrays import as_arrays
from keras_rs.threads import one_blas_thread
from keras_rs.training.objective import Objective, as_tensors, example_count


class LBFGS(Objective):
    """SciPy's L-BFGS-B on a Keras model's trainable weights.

    The cost is `loss` over all examples, plus the model's own losses. It is evaluated in chunks, so memory
    does not grow with the data, and it is the same for any `chunk_size`. That holds for `SparseAutoEncoder`
    too, whose sparsity term couples all examples. Batch normalisation, and an added loss that is not a mean
    over the examples, need them all in one chunk. A line search needs one fixed function, so dropout masks
    are settled by `seed`. Of the weight constraints, `NonNeg` is kept and the others are refused.

    Args:
        model: A Keras model or layer, with one input or several, and one output.
        loss: A Keras loss or its name, or a function from targets and outputs to one value per example.
        chunk_size: The examples evaluated at once.
        seed: For the dropout masks.

    Examples:
        >>> import keras, keras_rs, numpy as np
        >>> x = np.linspace(0, 1, 20, dtype="float32")[:, None]
        >>> model = keras.Sequential([keras.layers.Dense(1)])
        >>> history = keras_rs.LBFGS(model, "mse").fit(x, 3 * x + 1)
        >>> [round(weight.item(), 2) for weight in model.get_weights()]
        [3.0, 1.0]
    """

    def fit(
        self,
        x: Any,
        y: np.ndarray | None = None,
        iterations: int = 100,
        *,
        sample_weight: np.ndarray | None = None,
        callback: Callable[[], dict[str, float] | None] | None = None,
        title: str = "L-BFGS",
    ) -> list[dict[str, float]]:
        """Minimises the cost, and leaves the best weights in the model.

        Args:
            x: The inputs: an array, or a list or dictionary of arrays. Or a `tf.data.Dataset` of `(x, y)`,
                or a scene set, which gives raw pixels and class indexes. Both are read once, into memory.
            y: The targets, unless `x` brings them.
            iterations: The most iterations to take.
            sample_weight: Each example's weight in the loss.
            callback: Is called after each iteration, and may return more columns for the history.
            title: The name of the progress bar.

        Returns:
            The history: per iteration its `step`, its `loss`, and whatever `callback` returns.

        Raises:
            KerasRSError: The model cannot be fitted exactly in chunks, has a constraint other than `NonNeg`,
                or its cost is not finite.
        """
        inputs = getattr(self.model, "inputs", None)
        x, y = as_arrays(x, y, len(inputs[0].shape) if inputs else None)
        if y is None:
            raise KerasRSError("There are no targets. Give y, or a tf.data.Dataset of pairs (x, y).")
        count = example_count(x, y)
        self._prepare(x, count)
        if count <= self.chunk_size:  # With more, memory would grow with the data.
            x, y = as_tensors((x, y))
        history: list[dict[str, float]] = []

        def evaluate(flat: np.ndarray) -> tuple[float, np.ndarray]:
            self._assign(flat)
            cost, gradient = self._evaluate(x, y, sample_weight)
            if not (np.isfinite(cost) and np.isfinite(gradient).all()):
                raise DivergedError(
                    f"{title} stopped in iteration {len(history) + 1}: the loss or its gradient is NaN or "
                    "infinite. Check the data and the weights of the loss's terms."
                )
            return cost, gradient

        def record(intermediate_result: scipy.optimize.OptimizeResult) -> None:
            row = {"step": len(history) + 1, "loss": float(intermediate_result.fun)}
            history.append(row | dict((callback() if callback else None) or {}))
            advance(note=f"loss {intermediate_result.fun:.4g}")

        start = np.concatenate([w.numpy().ravel() for w in self.model.trainable_weights], dtype=np.float64)
        options = {"maxiter": iterations, "maxfun": 20 * iterations + 20, "gtol": 1e-7}
        # SciPy's idle BLAS threads would spin on the cores that TensorFlow needs.
        with progress(title, iterations) as advance, one_blas_thread():
            result = scipy.optimize.minimize(
                evaluate,
                start,
                method="L-BFGS-B",
                jac=True,
                bounds=self._bounds(),
                callback=record,
                options=options,
            )
        self._assign(result.x)
        if self.model.non_trainable_weights:  # Moving statistics must be those of the weights that stay.
            self._evaluate(x, y, sample_weight)
        return history

    def loss_and_gradient(
        self, x: Any, y: np.ndarray, sample_weight: np.ndarray | None = None
    ) -> tuple[float, np.ndarray]:
        """The present cost, and its gradient, flattened in the order of `trainable_weights`."""
        self._prepare(x, example_count(x, y))
        return self._evaluate(x, y, sample_weight)

    def _bounds(self) -> scipy.optimize.Bounds | None:
        weights = self.model.trainable_weights
        for weight in weights:
            if not isinstance(weight.constraint, keras.constraints.NonNeg | None):
                raise KerasRSError(
                    f"L-BFGS cannot keep the constraint {type(weight.constraint).__name__} on {weight.path}. "
                    "Use NonNeg or a regularizer, or fit by gradient descent."
                )
        if not any(weight.constraint for weight in weights):
            return None
        lowest = [np.full(w.shape, 0 if w.constraint else -np.inf).ravel() for w in weights]
        return scipy.optimize.Bounds(np.concatenate(lowest), np.inf)

    def _assign(self, flat: np.ndarray) -> None:
        weights = self.model.trainable_weights
        ends = np.cumsum([np.prod(weight.shape, dtype=int) for weight in weights])
        for weight, values in zip(weights, np.split(flat, ends[:-1]), strict=True):
            weight.assign(values.reshape(weight.shape).astype(weight.dtype))
