"""The parts of a vision transformer."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_rs.layers.registration import register
from keras_rs.layers.shapes import Shape, size_of

_KERNELS = ("qkv", "projection", "expansion", "contraction")


@register
class PatchTokens(keras.Layer):
    """Turns a map of patch embeddings into tokens, with the class token first and positions added.

    The positions are stored for `grid` x `grid` patches, and interpolated to the input's. Any `registers`
    are further learnt tokens, which stand before the class token.
    """

    def __init__(
        self, grid: int, seed: int | None = None, registers: int = 0, antialias: bool = False, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.grid = grid
        self.seed = seed
        self.registers = registers
        self.antialias = antialias

    def build(self, input_shape: Shape) -> None:
        width = input_shape[-1]
        small = keras.initializers.RandomNormal(stddev=0.02, seed=self.seed)
        self.class_token = self.add_weight((1, 1, width), small, name="class_token")
        self.positions = self.add_weight((1 + self.grid**2, width), small, autocast=False, name="positions")
        if self.registers:
            self.register_tokens = self.add_weight((1, self.registers, width), small, name="register_tokens")

    def call(self, patches: tf.Tensor) -> tf.Tensor:
        rows, columns, width = (size_of(patches, axis) for axis in (1, 2, 3))
        down, across = (_bicubic(self.grid, side, self.antialias) for side in (rows, columns))
        stored = tf.convert_to_tensor(self.positions)
        positions = tf.matmul(down, tf.reshape(stored[1:], [self.grid, -1]))
        positions = tf.matmul(across[None], tf.reshape(positions, [rows, self.grid, width]))
        positions = tf.concat([stored[:1], tf.reshape(positions, [-1, width])], axis=0)
        class_tokens = tf.tile(self.class_token, [tf.shape(patches)[0], 1, 1])
        tokens = tf.concat([class_tokens, tf.reshape(patches, [-1, rows * columns, width])], axis=1)
        tokens += tf.cast(positions, tokens.dtype)
        if self.registers:
            tokens = tf.concat([tf.tile(self.register_tokens, [tf.shape(patches)[0], 1, 1]), tokens], axis=1)
        return tokens

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        batch, rows, columns, width = input_shape
        return (batch, rows and columns and self.registers + 1 + rows * columns, width)

    def get_config(self) -> dict[str, Any]:
        names = ("grid", "seed", "registers", "antialias")
        return super().get_config() | {name: getattr(self, name) for name in names}


def _bicubic(source: int, target: Any, antialias: bool) -> tf.Tensor:
    """The matrix of PyTorch's bicubic resize, from which TensorFlow's differs."""
    scale = source / tf.cast(target, tf.float32)
    centres = (tf.cast(tf.range(target), tf.float32) + 0.5) * scale - 0.5
    # With antialiasing, the kernel widens to shrink and has no taps outside. Without, the edges are repeated.
    a, margin, width = (-0.5, 0, tf.maximum(scale, 1.0)) if antialias else (-0.75, 2, 1.0)
    taps = tf.range(-margin, source + margin)
    d = tf.abs(centres[:, None] - tf.cast(taps, tf.float32)) / width
    near = ((a + 2) * d - (a + 3)) * d * d + 1
    far = a * (((d - 5) * d + 8) * d - 4)
    weights = tf.where(d <= 1, near, tf.where(d < 2, far, 0.0))
    weights = tf.matmul(weights, tf.one_hot(tf.clip_by_value(taps, 0, source - 1), source))
    return weights / tf.reduce_sum(weights, 1, keepdims=True)


def _layer_norm(x: tf.Tensor, weights: list[keras.Variable], epsilon: float) -> tf.Tensor:
    gamma, beta = weights
    precise = tf.cast(x, tf.float32)
    centred = precise - tf.reduce_mean(precise, -1, keepdims=True)
    scaled = centred * tf.math.rsqrt(tf.reduce_mean(tf.square(centred), -1, keepdims=True) + epsilon)
    return tf.cast(scaled, x.dtype) * gamma + beta


@register
class TransformerBlock(keras.Layer):
    """Self-attention and a two-layer perceptron, each normalised before and added to its input.

    If it is `scaled`, each has a learnt factor per channel. With a `rank`, those weights are frozen, and
    each of the four kernels gets an update of that rank, which starts at zero.
    """

    def __init__(
        self,
        heads: int,
        hidden: int,
        epsilon: float = 1e-6,
        seed: int | None = None,
        scaled: bool = True,
        rank: int = 0,
        is_blank: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.scaled = scaled
        self.heads = heads
        self.hidden = hidden
        self.epsilon = epsilon
        self.seed = seed
        self.rank = rank
        self.is_blank = is_blank  # Its weights are about to be loaded, so drawing them would only take time.

    def build(self, input_shape: Shape) -> None:
        width = input_shape[-1]
        self.norm_1 = self._norm("norm_1", width)
        self.qkv = self._dense("qkv", width, 3 * width)
        self.projection = self._dense("projection", width, width)
        self.norm_2 = self._norm("norm_2", width)
        self.expansion = self._dense("expansion", width, self.hidden)
        self.contraction = self._dense("contraction", self.hidden, width)
        self.scale_1 = self._weight("scale_1", (width,), "ones") if self.scaled else None
        self.scale_2 = self._weight("scale_2", (width,), "ones") if self.scaled else None
        if self.rank:
            self.updates = {name: self._update(name) for name in _KERNELS}

    def _weight(self, name: str, shape: Shape, initializer: Any) -> keras.Variable:
        return self.add_weight(shape, initializer, trainable=not self.rank, name=name)

    def _normal(self, deviation: float) -> keras.Initializer:
        if self.is_blank:
            return keras.initializers.Zeros()
        seed = None if self.seed is None else self.seed + len(self.weights)
        return keras.initializers.RandomNormal(stddev=deviation, seed=seed)

    def _norm(self, name: str, width: int) -> list[keras.Variable]:
        gamma = self._weight(f"{name}_gamma", (width,), "ones")
        return [gamma, self._weight(f"{name}_beta", (width,), "zeros")]

    def _dense(self, name: str, inputs: int, outputs: int) -> list[keras.Variable]:
        kernel = self._weight(f"{name}_kernel", (inputs, outputs), self._normal(0.02))
        return [kernel, self._weight(f"{name}_bias", (outputs,), "zeros")]

    def _update(self, name: str) -> list[keras.Variable]:
        inputs, outputs = getattr(self, name)[0].shape
        down = self.add_weight((inputs, self.rank), self._normal((3 * inputs) ** -0.5), name=f"{name}_down")
        return [down, self.add_weight((self.rank, outputs), "zeros", name=f"{name}_up")]

    def merged_weights(self) -> list[np.ndarray]:
        """The weights of a block without a rank that computes the same."""
        values = {weight.name: weight.numpy() for weight in self.weights}
        for name in _KERNELS if self.rank else ():
            values[f"{name}_kernel"] += values.pop(f"{name}_down") @ values.pop(f"{name}_up")
        return list(values.values())

    def call(self, tokens: tf.Tensor, training: bool = False) -> tf.Tensor:
        def dense(x: tf.Tensor, name: str, scale: keras.Variable | None = None) -> tf.Tensor:
            # The weights are fewer than the outputs, and scaling them keeps the product fused with its sum.
            kernel, bias = (weight if scale is None else weight * scale for weight in getattr(self, name))
            outputs = tf.nn.bias_add(tf.matmul(x, kernel), bias)
            if self.rank:
                down, up = self.updates[name]
                outputs += tf.matmul(tf.matmul(x, down), up if scale is None else up * scale)
            return outputs

        count = size_of(tokens, 1)
        width = tokens.shape[-1]
        depth = width // self.heads
        x = tf.reshape(tokens, [-1, width])  # As one matrix, so that TensorFlow fuses product, bias and GELU.
        qkv = dense(_layer_norm(x, self.norm_1, self.epsilon), "qkv")
        qkv = tf.transpose(tf.reshape(qkv, [-1, count, 3, self.heads, depth]), [2, 0, 3, 1, 4])
        query, key, value = tf.unstack(qkv)
        attention = tf.nn.softmax(tf.matmul(query * depth**-0.5, key, transpose_b=True))
        attended = tf.reshape(tf.transpose(tf.matmul(attention, value), [0, 2, 1, 3]), [-1, width])
        x = dense(attended, "projection", self.scale_1) + x
        hidden = tf.nn.gelu(dense(_layer_norm(x, self.norm_2, self.epsilon), "expansion"))
        return tf.reshape(dense(hidden, "contraction", self.scale_2) + x, [-1, count, width])

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return input_shape

    def get_config(self) -> dict[str, Any]:
        names = ("heads", "hidden", "epsilon", "seed", "scaled", "rank")
        return super().get_config() | {name: getattr(self, name) for name in names}


@register
class TokenMaps(keras.Layer):
    """Lays the patch tokens out again as the map of patches that they came from."""

    def call(self, tokens: tf.Tensor, patches: tf.Tensor) -> tf.Tensor:
        return tf.reshape(tokens[:, 1:], [-1, *(size_of(patches, axis) for axis in (1, 2, 3))])

    def compute_output_shape(self, tokens_shape: Shape, patches_shape: Shape) -> Shape:
        return patches_shape
