"""The steps of gradient boosting under the softmax loss."""

import numpy as np
import scipy.optimize
import tensorflow as tf

_MATRIX, _VECTOR, _SCALAR = (tf.TensorSpec([None] * rank, tf.float64) for rank in (2, 1, 0))


@tf.function(input_signature=[_MATRIX, _MATRIX], autograph=False)
def residuals(targets: tf.Tensor, logits: tf.Tensor) -> tf.Tensor:
    """The negative gradient of the softmax loss with respect to the logits."""
    return targets - tf.nn.softmax(logits)


def squared_error(targets: tf.Tensor, outputs: tf.Tensor) -> tf.Tensor:
    """The loss by which a learner is fitted to residuals, per scene."""
    return tf.reduce_sum(tf.square(targets - outputs), axis=-1) / 2


@tf.function(input_signature=[_VECTOR, _MATRIX, _MATRIX, _MATRIX, _VECTOR, _SCALAR], autograph=False)
def _multiplier_cost(
    rho: tf.Tensor,
    targets: tf.Tensor,
    logits: tf.Tensor,
    outputs: tf.Tensor,
    weights: tf.Tensor,
    penalty: tf.Tensor,
) -> tuple[tf.Tensor, tf.Tensor]:
    with tf.GradientTape() as tape:
        tape.watch(rho)
        losses = -tf.reduce_sum(targets * tf.nn.log_softmax(logits + rho * outputs), axis=1)
        cost = tf.reduce_mean(weights * losses) + penalty * tf.reduce_mean(tf.square(rho)) / 2
    return cost, tape.gradient(cost, rho)


def fit_multipliers(
    targets: np.ndarray, logits: np.ndarray, outputs: np.ndarray, weights: np.ndarray, penalty: float
) -> np.ndarray:
    """One multiplier per class, at least 0, that minimises the loss of `logits + multipliers * outputs`.

    `penalty` weighs half their mean square. Without it they run away once every scene is classified rightly.
    """
    data = [
        tf.constant(np.asarray(array, np.float64)) for array in (targets, logits, outputs, weights, penalty)
    ]

    def objective(rho: np.ndarray) -> tuple[float, np.ndarray]:
        cost, gradient = _multiplier_cost(rho, *data)
        return float(cost), gradient.numpy()

    count = targets.shape[1]
    options = {"ftol": 1e-13, "gtol": 1e-9}
    return scipy.optimize.minimize(
        objective, np.zeros(count), jac=True, method="L-BFGS-B", bounds=[(0, None)] * count, options=options
    ).x


@tf.function(input_signature=[_MATRIX, _MATRIX, _VECTOR, _SCALAR], autograph=False)
def add_learner(
    logits: tf.Tensor, outputs: tf.Tensor, multipliers: tf.Tensor, shrinkage: tf.Tensor
) -> tf.Tensor:
    """The ensemble's logits with one more learner."""
    return logits + shrinkage * multipliers * outputs
