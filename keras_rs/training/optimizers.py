"""AdamW, Muon and SGD on TensorFlow's fused kernels, and a Keras optimizer behind the same interface."""

import math
from collections.abc import Sequence

import keras
import tensorflow as tf

from keras_rs.errors import KerasRSError, first_line
from keras_rs.training.recipes import GradientDescentRecipe
from keras_rs.training.settings import KerasOptimizer

_SECOND_MOMENTUM = 0.999
# Muon's quintic (Jordan et al. 2024). Five rounds of it bring a singular value of 0.01 to 1 near to 1.
_QUINTIC, _ROUNDS = (3.4445, -4.7750, 2.0315), 5
# The usual root mean square of Adam's step (Liu et al. 2025). With it, one rate and one decay suit both.
_ADAM_STEP = 0.2


class Optimizer:
    """Updates `variables`, each at its own factor of the rate. Only kernels have weight decay.

    Keras's optimisers make a dozen passes over each weight, which dominates a step on a CPU. This one keeps
    no count of steps, so its whole state is `slots`. The kind "muon" is for convolutions' kernels larger than
    1 x 1, and leaves the other weights to Adam.
    """

    def __init__(
        self,
        kind: str,
        variables: Sequence[keras.Variable],
        factors: Sequence[float],
        weight_decay: float,
        momentum: float = 0.9,
    ) -> None:
        self.factors, self.weight_decay, self.momentum = factors, weight_decay, momentum
        self._kinds = ["adam" if kind == "muon" and not _is_filter(v) else kind for v in variables]
        self._constrained = [variable for variable in variables if variable.constraint is not None]
        self.variables = [variable.value for variable in variables]
        self._moments = [
            [tf.Variable(tf.zeros(variable.shape), trainable=False) for _ in range(2 if own == "adam" else 1)]
            for variable, own in zip(variables, self._kinds, strict=True)
        ]
        self.slots = [slot for moments in self._moments for slot in moments]

    def reset(self) -> None:
        """Forgets all steps."""
        for slot in self.slots:
            slot.assign(tf.zeros(slot.shape))

    def apply(self, gradients: Sequence[tf.Tensor], rate: tf.Tensor, count: tf.Tensor) -> None:
        """Takes step number `count` (from 1) on this replica's copy of the variables."""
        powers = self.momentum**count, _SECOND_MOMENTUM**count
        for variable, gradient, kind, moments, factor in zip(
            self.variables, gradients, self._kinds, self._moments, self.factors, strict=True
        ):
            decay = self.weight_decay if len(variable.shape) > 1 else 0.0
            if kind == "sgd":
                tf.raw_ops.ResourceApplyKerasMomentum(
                    var=variable.handle,
                    accum=moments[0].handle,
                    lr=rate * factor,
                    grad=gradient + decay * variable if decay else gradient,
                    momentum=self.momentum,
                )
                continue
            if kind == "muon":
                mean = self.momentum * moments[0] + gradient
                tf.raw_ops.AssignVariableOp(resource=moments[0].handle, value=mean)
                step = _orthogonalised(self.momentum * mean + gradient) + decay * variable
                tf.raw_ops.ResourceApplyGradientDescent(var=variable.handle, alpha=rate * factor, delta=step)
                continue
            if decay:
                tf.raw_ops.ResourceApplyGradientDescent(
                    var=variable.handle, alpha=rate * factor * decay, delta=tf.convert_to_tensor(variable)
                )
            tf.raw_ops.ResourceApplyAdam(
                var=variable.handle,
                m=moments[0].handle,
                v=moments[1].handle,
                beta1_power=powers[0],
                beta2_power=powers[1],
                lr=rate * factor,
                beta1=self.momentum,
                beta2=_SECOND_MOMENTUM,
                epsilon=1e-7,
                grad=gradient,
            )
        for variable in self._constrained:
            variable.assign(variable.constraint(variable))


def _is_filter(variable: keras.Variable) -> bool:
    return len(variable.shape) == 4 and variable.shape[0] * variable.shape[1] > 1


def _orthogonalised(step: tf.Tensor) -> tf.Tensor:
    """The step with about equal singular values, so that rare patterns learn as fast as common ones."""
    x = tf.reshape(step, [-1, step.shape[-1]])
    is_tall = x.shape[0] > x.shape[1]
    x = tf.math.divide_no_nan(tf.transpose(x) if is_tall else x, tf.norm(x))
    first, third, fifth = _QUINTIC
    for _ in range(_ROUNDS):
        gram = tf.matmul(x, x, transpose_b=True)
        x = (first * tf.eye(x.shape[0]) + third * gram + fifth * gram @ gram) @ x
    return _ADAM_STEP * math.sqrt(x.shape[1]) * tf.reshape(tf.transpose(x) if is_tall else x, step.shape)


class UserOptimizer:
    """A Keras optimizer, at its own rate. A factor shortens the steps that it takes for a variable."""

    def __init__(
        self, setting: KerasOptimizer, variables: Sequence[keras.Variable], factors: Sequence[float]
    ) -> None:
        self.optimizer = _unused_optimizer(setting)
        self.optimizer.build(variables)
        self._weights, self.factors, self.slots = variables, factors, self.optimizer.variables
        self.variables = [variable.value for variable in variables]
        self._start = [slot.numpy() for slot in self.slots]

    def reset(self) -> None:
        """Forgets all steps."""
        for slot, value in zip(self.slots, self._start, strict=True):
            slot.assign(value)

    def apply(self, gradients: Sequence[tf.Tensor], rate: tf.Tensor, count: tf.Tensor) -> None:
        """Takes a step. The optimizer has a rate and a count of its own."""
        pairs = zip(self.variables, self.factors, strict=True)
        slower = [(variable, tf.identity(variable), factor) for variable, factor in pairs if factor != 1]
        self.optimizer.apply([self.optimizer.scale_loss(gradient) for gradient in gradients], self._weights)
        for variable, before, factor in slower:
            variable.assign(before + factor * (variable - before))


def make_optimizer(
    recipe: GradientDescentRecipe, variables: Sequence[keras.Variable], factors: Sequence[float]
) -> Optimizer | UserOptimizer:
    """The recipe's optimizer."""
    if isinstance(recipe.optimizer, str):
        return Optimizer(recipe.optimizer, variables, factors, recipe.weight_decay, recipe.momentum)
    if tf.distribute.get_strategy().num_replicas_in_sync > 1:
        raise KerasRSError('A Keras optimizer trains on one device. Use optimizer="adam" or "sgd".')
    return UserOptimizer(recipe.optimizer, variables, factors)


def _unused_optimizer(setting: KerasOptimizer) -> keras.Optimizer:
    given = setting.instance
    if given is not None:  # One that has served another network is bound to its weights.
        return type(given).from_config(given.get_config()) if given.built else given
    try:
        return keras.optimizers.deserialize(dict(setting))
    except (TypeError, ValueError) as error:
        raise KerasRSError(f"Cannot make the optimizer {setting}: {first_line(error)[:200]}.") from None
