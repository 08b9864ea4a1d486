"""AdamW and SGD on TensorFlow's fused kernels, and a user's Keras optimizer behind the same interface."""

from collections.abc import Sequence

import keras
import tensorflow as tf

from keras_rs.errors import KerasRSError, first_line
from keras_rs.training.recipes import GradientDescentRecipe
from keras_rs.training.settings import KerasOptimizer

_SECOND_MOMENTUM = 0.999


class Optimizer:
    """Updates `variables`, each at its own factor of the rate. Only kernels have weight decay.

    Keras's optimisers make a dozen passes over each weight, which dominates a step on a CPU. This one keeps
    no count of steps, so its whole state is `slots`.
    """

    def __init__(
        self,
        kind: str,
        variables: Sequence[keras.Variable],
        factors: Sequence[float],
        weight_decay: float,
        momentum: float = 0.9,
    ) -> None:
        self.kind, self.factors, self.weight_decay, self.momentum = kind, factors, weight_decay, momentum
        self._constrained = [variable for variable in variables if variable.constraint is not None]
        self.variables = [variable.value for variable in variables]
        orders = range(2 if kind == "adam" else 1)
        self._moments = [[tf.Variable(tf.zeros(v.shape), trainable=False) for _ in orders] for v in variables]
        self.slots = [slot for moments in self._moments for slot in moments]

    def reset(self) -> None:
        """Forgets all steps."""
        for slot in self.slots:
            slot.assign(tf.zeros(slot.shape))

    def apply(self, gradients: Sequence[tf.Tensor], rate: tf.Tensor, count: tf.Tensor) -> None:
        """Takes step number `count` (from 1) on this replica's copy of the variables."""
        powers = self.momentum**count, _SECOND_MOMENTUM**count
        for variable, gradient, moments, factor in zip(
            self.variables, gradients, self._moments, self.factors, strict=True
        ):
            decay = self.weight_decay if len(variable.shape) > 1 else 0.0
            if self.kind == "sgd":
                tf.raw_ops.ResourceApplyKerasMomentum(
                    var=variable.handle,
                    accum=moments[0].handle,
                    lr=rate * factor,
                    grad=gradient + decay * variable if decay else gradient,
                    momentum=self.momentum,
                )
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
