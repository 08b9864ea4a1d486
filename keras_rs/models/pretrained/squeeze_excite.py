"""Squeeze and excitation (Hu, Shen and Sun 2018)."""

from typing import Any

import keras
import tensorflow as tf

from keras_rs.errors import KerasRSError
from keras_rs.layers.registration import register
from keras_rs.layers.shapes import Shape


@register
class SqueezeExcite(keras.Layer):
    """Scales each channel by a gate that is computed from the means of all channels.

    Args:
        reduction: The hidden layer has this many times fewer units than there are channels.
        identity: Start with every gate at 1 (twice the sigmoid, last kernel zero), so that a pretrained
            network is unchanged. False gives the plain sigmoid.
        seed: For the initial weights.

    Examples:
        >>> import numpy as np, keras_rs
        >>> maps = np.ones((1, 8, 8, 32), "float32")
        >>> np.allclose(keras_rs.layers.SqueezeExcite()(maps), maps)
        True
    """

    def __init__(
        self, reduction: int = 16, identity: bool = True, seed: int | None = None, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        if reduction < 1:
            raise KerasRSError(f"reduction must be 1 or more; got {reduction}.")
        self.reduction, self.identity, self.seed = reduction, identity, seed
        self.input_spec = keras.InputSpec(ndim=4)

    def build(self, input_shape: Shape) -> None:
        channels = input_shape[-1]
        hidden = max(1, channels // self.reduction)
        last = "zeros" if self.identity else keras.initializers.GlorotUniform(self.seed)
        self.squeeze_kernel = self.add_weight(
            (channels, hidden), keras.initializers.HeNormal(self.seed), name="squeeze_kernel"
        )
        self.squeeze_bias = self.add_weight((hidden,), "zeros", name="squeeze_bias")
        self.excite_kernel = self.add_weight((hidden, channels), last, name="excite_kernel")
        self.excite_bias = self.add_weight((channels,), "zeros", name="excite_bias")

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        hidden = tf.nn.relu(
            tf.matmul(tf.reduce_mean(inputs, (1, 2)), self.squeeze_kernel) + self.squeeze_bias
        )
        gates = tf.sigmoid(tf.matmul(hidden, self.excite_kernel) + self.excite_bias)
        return inputs * (2 * gates if self.identity else gates)[:, None, None, :]

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return input_shape

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {
            "reduction": self.reduction,
            "identity": self.identity,
            "seed": self.seed,
        }
