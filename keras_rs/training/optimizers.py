"""AdamW and SGD on TensorFlow's fused kernels.

Keras's optimisers make a dozen passes over each weight, which dominates a step on a CPU, and have one rate
for all weights. These keep no count of steps, so their whole state is `slots`.
"""

from collections.abc import Sequence

import keras
import tensorflow as tf

_MOMENTUM, _SECOND_MOMENTUM = 0.9, 0.999


class Optimizer:
    """Updates `variables`, each at its own factor of the rate. Only kernels have weight decay."""

    def __init__(
        self, kind: str, variables: Sequence[keras.Variable], factors: Sequence[float], weight_decay: float
    ) -> None:
        self.kind, self.factors, self.weight_decay = kind, factors, weight_decay
        self.variables = [variable.value for variable in variables]
        orders = range(2 if kind == "adam" else 1)
        self._moments = [[tf.Variable(tf.zeros(v.shape), trainable=False) for _ in orders] for v in variables]
        self.slots = [slot for moments in self._moments for slot in moments]

    def apply(self, gradients: Sequence[tf.Tensor], rate: tf.Tensor, count: tf.Tensor) -> None:
        """Takes step number `count` (from 1) on this replica's copy of the variables."""
        powers = _MOMENTUM**count, _SECOND_MOMENTUM**count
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
                    momentum=_MOMENTUM,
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
                beta1=_MOMENTUM,
                beta2=_SECOND_MOMENTUM,
                epsilon=1e-7,
                grad=gradient,
            )
