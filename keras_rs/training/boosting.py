"""Gradient boosting: its residuals and multipliers under any loss, and `boost`, over any base learner."""

import copy
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import keras
import numpy as np
import scipy.optimize
import scipy.special
import tensorflow as tf

from keras_rs.errors import DivergedError, KerasRSError
from keras_rs.scenes.arrays import as_arrays
from keras_rs.training.calibration import loss_and_accuracy
from keras_rs.training.gradient_descent import Loss
from keras_rs.training.own_networks import copied, share_layers

MULTIPLIER_PENALTY = 3e-3


@dataclass
class Ensemble:
    """What `boost` returns. Its logits are `shrinkage` times the sum of each learner's multiplied outputs.

    Attributes:
        learners: The fitted learners, in the order of their rounds.
        multipliers: For each learner, one factor per class.
        logits: The ensemble's logits on the examples that it was fitted to.
        history: The `loss` and `accuracy` on those examples after each round.
    """

    shrinkage: float
    logits: np.ndarray
    learners: list[Any] = field(default_factory=list)
    multipliers: list[np.ndarray] = field(default_factory=list)
    history: list[dict[str, float]] = field(default_factory=list)

    def predict(self, x: Any) -> np.ndarray:
        """The class probabilities of `x`, which is given as to `boost`."""
        x = as_arrays(x)[0]
        pairs = zip(self.learners, self.multipliers, strict=True)
        logits = self.shrinkage * sum(rho * _outputs(learner, x) for learner, rho in pairs)
        return scipy.special.softmax(logits, axis=1)

    def to_keras(self) -> keras.Model:
        """An ensemble of Keras models as one that gives probabilities, which `wrap` takes."""
        if not all(isinstance(learner, keras.Model) for learner in self.learners):
            raise KerasRSError("Only an ensemble of Keras models can become one. Use its predict.")
        image, terms = keras.Input(self.learners[0].input_shape[1:]), []
        for number, (learner, rho) in enumerate(zip(self.learners, self.multipliers, strict=True), 1):
            scaling = keras.layers.Rescaling((self.shrinkage * rho).tolist())
            terms.append(keras.Sequential([learner, scaling], name=f"round_{number}")(image))
        return keras.Model(image, keras.layers.Softmax()(keras.layers.add(terms) if terms[1:] else terms[0]))


def boost(
    builder: Callable[[int, tuple[int, ...]], Any],
    x: Any,
    y: np.ndarray | Sequence[int] | None = None,
    rounds: int = 6,
    *,
    shrinkage: float | None = None,
    multiplier_penalty: float = MULTIPLIER_PENALTY,
    scale_residuals: bool = True,
    sample_weight: np.ndarray | None = None,
    logits: np.ndarray | None = None,
    callback: Callable[[Ensemble], object] | None = None,
    **fit_options: Any,
) -> Ensemble:
    """Fits learners one after another, each to what the earlier ones got wrong, as GBRCN does.

    In a round, a new learner is fitted to the residuals of the softmax loss. Then one multiplier per class
    is fitted to its outputs, and it joins the ensemble (Zhang, Du and Zhang 2016,
    doi:10.1109/TGRS.2015.2488681).

    Args:
        builder: `builder(num_classes, input_shape)` gives a new learner with a linear output per class. That
            is anything with `fit(x, residuals)` and `predict(x)`, such as a Keras model or a scikit-learn
            regressor. A Keras model that is not compiled gets Adam and the squared error. What the builder
            returns twice, such as a base made outside it, is copied, and stays as it is.
        x: The examples, as the learners take them. Or a `tf.data.Dataset` of `(x, y)`, or a scene set, which
            gives raw pixels. Both are read once, into memory.
        y: Class indexes, or examples x classes, unless `x` brings them.
        rounds: How many learners to fit.
        shrinkage: The factor on their sum; by default 1 / (rounds + 1).
        multiplier_penalty: The weight of half the multipliers' mean square.
        scale_residuals: Bring each round's residuals to a deviation of 1. The multipliers undo that.
        sample_weight: Each example's weight. It is passed to the learners' `fit` too.
        logits: The logits of `x` from earlier rounds, to go on from. The result holds the new rounds only.
        callback: Is called with the ensemble after each round.
        **fit_options: For the learners' `fit`, such as `epochs=10`.

    Returns:
        The ensemble. It has `predict(x)`, `to_keras()`, `learners`, `multipliers` and `history`.

    Raises:
        KerasRSError: `y` does not fit `x`, or a learner's outputs have the wrong shape or are not finite.

    Examples:
        >>> import keras_rs
        >>> from sklearn.datasets import load_iris
        >>> from sklearn.tree import DecisionTreeRegressor
        >>> x, y = load_iris(return_X_y=True)
        >>> ensemble = keras_rs.boost(lambda classes, shape: DecisionTreeRegressor(max_depth=2), x, y)
        >>> bool((ensemble.predict(x).argmax(axis=1) == y).mean() > 0.95)
        True
    """
    x, y = as_arrays(x, y)
    targets = _one_hot(np.asarray(y), len(x))
    if rounds < 1:
        raise KerasRSError(f"rounds must be 1 or more; got {rounds}.")
    weights = np.ones(len(targets)) if sample_weight is None else np.asarray(sample_weight, np.float64)
    fit_options |= {} if sample_weight is None else {"sample_weight": sample_weight}
    ensemble = Ensemble(shrinkage or 1 / (rounds + 1), np.zeros_like(targets) if logits is None else logits)
    built = (builder(targets.shape[1], np.shape(x[0])) for _ in range(rounds + 1))
    for learner in itertools.starmap(_unshared, itertools.pairwise(built)):
        _fit(learner, x, learner_targets(targets, ensemble.logits, scale_residuals), fit_options)
        outputs = _checked(_outputs(learner, x), targets.shape)
        rho = fit_multipliers(targets, ensemble.logits, outputs, weights, multiplier_penalty)
        ensemble.logits = ensemble.logits + ensemble.shrinkage * rho * outputs
        ensemble.learners.append(learner)
        ensemble.multipliers.append(rho)
        ensemble.history.append(loss_and_accuracy(ensemble.logits, targets, False, weights))
        if callback is not None:
            callback(ensemble)
    return ensemble


def _unshared(learner: Any, following: Any) -> Any:
    """The learner, or a copy if the next one shows that the builder gives out the same parts again."""
    if not isinstance(learner, keras.Model):
        return copy.deepcopy(learner) if learner is following else learner
    if not share_layers(learner, following):
        return learner
    twin = copied(learner)
    if learner.compiled:
        twin.compile(type(learner.optimizer).from_config(learner.optimizer.get_config()), learner.loss)
    return twin


def _one_hot(y: np.ndarray, count: int) -> np.ndarray:
    y = y[:, 0] if y.shape[1:] == (1,) else y
    if y.ndim == 1 and y.dtype.kind in "iub" and len(y) and y.min() >= 0:
        y = np.eye(int(y.max()) + 1)[y.astype(int)]
    if y.ndim != 2 or len(y) != count or y.shape[1] < 2 or not np.allclose(y.sum(axis=1), 1, atol=1e-4):
        raise KerasRSError(
            f"y must hold a class index, or a row of class shares, for each of the {count} examples, and two "
            f"classes or more; got {y.dtype} of shape {y.shape}."
        )
    return y.astype(np.float64)


def _fit(learner: Any, x: Any, wanted: np.ndarray, options: dict[str, Any]) -> None:
    if isinstance(learner, keras.Model):
        options = {"epochs": 10, "verbose": 0} | options
        if not learner.compiled:
            learner.compile("adam", "mean_squared_error")
    learner.fit(x, wanted, **options)


def _outputs(learner: Any, x: Any) -> np.ndarray:
    options = {"verbose": 0} if isinstance(learner, keras.Model) else {}
    return np.asarray(learner.predict(x, **options), np.float64)


def _checked(outputs: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if outputs.shape != shape:
        raise KerasRSError(f"A learner must give an output per class, of shape {shape}; got {outputs.shape}.")
    if not np.isfinite(outputs).all():
        raise DivergedError("A learner diverged: its outputs are NaN or infinite. Lower its learning rate.")
    return outputs


def softmax_loss(targets: tf.Tensor, logits: tf.Tensor) -> tf.Tensor:
    """The cross-entropy of each example."""
    return -tf.reduce_sum(targets * tf.nn.log_softmax(logits), axis=-1)


@tf.function(autograph=False, reduce_retracing=True)
def residuals(targets: tf.Tensor, logits: tf.Tensor, loss: Loss = softmax_loss) -> tf.Tensor:
    """The negative gradient of the loss by the logits. For the softmax loss, `targets - softmax(logits)`."""
    with tf.GradientTape() as tape:
        tape.watch(logits)
        losses = loss(targets, logits)
    return -tape.gradient(losses, logits)


def learner_targets(targets: np.ndarray, logits: np.ndarray, scale: bool) -> np.ndarray:
    """The residuals of the softmax loss. They shrink from round to round, which `scale` makes up for."""
    wanted = residuals(targets.astype(logits.dtype), logits).numpy()
    if scale:
        wanted /= max(wanted.std(), 1e-12)
    return wanted.astype(np.float32)


def fit_multipliers(
    targets: np.ndarray,
    logits: np.ndarray,
    outputs: np.ndarray,
    weights: np.ndarray,
    penalty: float = MULTIPLIER_PENALTY,
    loss: Loss = softmax_loss,
) -> np.ndarray:
    """One multiplier per class, at least 0, that minimises the loss of `logits + multipliers * outputs`.

    `penalty` weighs half their mean square. Without it they run away once every scene is classified rightly.
    """
    constants = [tf.constant(np.asarray(x, np.float64)) for x in (targets, logits, outputs, weights, penalty)]

    def objective(rho: np.ndarray) -> tuple[float, np.ndarray]:
        cost, gradient = _multipliers_objective(tf.constant(rho), constants, loss)
        return float(cost), gradient.numpy()

    start = np.zeros(logits.shape[1])
    bounds = scipy.optimize.Bounds(0, np.inf)
    options = {"ftol": 1e-13, "gtol": 1e-9}
    return scipy.optimize.minimize(
        objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    ).x


@tf.function(autograph=False, reduce_retracing=True)
def _multipliers_objective(rho: tf.Tensor, constants: list[tf.Tensor], loss: Loss) -> tuple[tf.Tensor, ...]:
    targets, logits, outputs, weights, penalty = constants
    with tf.GradientTape() as tape:
        tape.watch(rho)
        losses = tf.cast(loss(targets, logits + rho * outputs), tf.float64)
        cost = tf.reduce_mean(weights * losses) + penalty * tf.reduce_mean(rho**2) / 2
    return cost, tape.gradient(cost, rho)
