"""The layers of HCSAE: whitening, the sparse auto-encoder, and the convolution that both fold into."""

from typing import Any

import keras
import numpy as np
import scipy.linalg
import tensorflow as tf

from keras_rs.errors import KerasRSError
from keras_rs.layers.normalization import BatchMean
from keras_rs.layers.precision import Float32Layer
from keras_rs.layers.registration import register
from keras_rs.layers.shapes import Shape

_CHUNK = 8192


@register
class ZCAWhitening(Float32Layer):
    """Centres vectors, and turns each eigenvalue `s` of their covariance into `s / (s + epsilon)`.

    Args:
        epsilon: Keeps directions of little variance, which are mostly noise, from being magnified.

    Examples:
        >>> import numpy as np, keras_rs
        >>> vectors = np.random.default_rng(0).normal(5, 10, (1000, 4)).astype("float32")
        >>> whitening = keras_rs.layers.ZCAWhitening()
        >>> whitening.adapt(vectors)
        >>> round(float(np.std(whitening(vectors))), 1)
        1.0
    """

    def __init__(self, epsilon: float = 0.1, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if epsilon <= 0:
            raise KerasRSError(f"epsilon must be above 0; got {epsilon}.")
        self.epsilon = epsilon

    def build(self, input_shape: Shape) -> None:
        size = input_shape[-1]
        self.mean = self.add_weight((size,), "zeros", trainable=False, name="mean")
        self.matrix = self.add_weight((size, size), "identity", trainable=False, name="matrix")

    def adapt(self, vectors: np.ndarray) -> None:
        """Fits the whitening to `vectors` (count x size)."""
        if not self.built:
            self.build(vectors.shape)
        mean = vectors.mean(axis=0, dtype=np.float64)
        self.mean.assign(mean)
        is_wide = len(vectors) < vectors.shape[1]
        self.matrix.assign(
            self._from_thin_svd(vectors - mean) if is_wide else self._from_covariance(vectors, mean)
        )

    def _from_covariance(self, vectors: np.ndarray, mean: np.ndarray) -> np.ndarray:
        chunks = (vectors[start : start + _CHUNK] - mean for start in range(0, len(vectors), _CHUNK))
        values, basis = scipy.linalg.eigh(sum(chunk.T @ chunk for chunk in chunks) / len(vectors))
        return (basis / np.sqrt(values.clip(0) + self.epsilon)) @ basis.T

    def _from_thin_svd(self, centred: np.ndarray) -> np.ndarray:
        # The left singular vectors come from the small Gram matrix. Directions outside the data's span
        # have the eigenvalue 0, so they are scaled by 1 / sqrt(epsilon).
        values, left = scipy.linalg.eigh(centred @ centred.T / len(centred), driver="evd")
        floor, roots = np.sqrt(self.epsilon), np.sqrt(values.clip(0) + self.epsilon)
        weights = np.sqrt(1 / (floor * roots * (floor + roots) * len(centred)))
        right = (left * weights).T.astype(np.float32) @ centred.astype(np.float32)
        matrix = -(right.T @ right)
        matrix[np.diag_indices_from(matrix)] += 1 / floor
        return matrix

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        return tf.matmul(inputs - self.mean, self.matrix)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return input_shape

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"epsilon": self.epsilon}


@register
class SparseAutoEncoder(Float32Layer):
    """A sigmoid encoder and a linear decoder with tied weights. Returns the reconstruction.

    It adds two losses: `weight_decay / 2` times the squared weights, and `sparsity_weight` times the sum
    over units of KL(`sparsity` || the unit's mean activation). Dropout applies in training.

    Args:
        units: The hidden units.
        sparsity: The mean activation that each unit is pulled towards.
        sparsity_weight, weight_decay: The weights of the two losses.
        input_dropout, hidden_dropout: The shares of the inputs and of the units that are dropped.
        seed: For the initial weights and the dropout.

    Examples:
        >>> import numpy as np, keras_rs
        >>> layer, patches = keras_rs.layers.SparseAutoEncoder(20), np.ones((5, 12), "float32")
        >>> tuple(layer(patches).shape), tuple(layer.encode(patches).shape)
        ((5, 12), (5, 20))
    """

    def __init__(
        self,
        units: int,
        sparsity: float = 0.05,
        sparsity_weight: float = 5.0,
        weight_decay: float = 3e-3,
        input_dropout: float = 0.0,
        hidden_dropout: float = 0.0,
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if not 0 < sparsity < 1:
            raise KerasRSError(f"sparsity is a mean activation, above 0 and below 1; got {sparsity}.")
        self.units, self.sparsity, self.sparsity_weight = units, sparsity, sparsity_weight
        self.weight_decay, self.seed = weight_decay, seed
        self.input_dropout, self.hidden_dropout = input_dropout, hidden_dropout
        self.seed_generator = keras.random.SeedGenerator(seed)
        self.batch_mean = BatchMean()

    def build(self, input_shape: Shape) -> None:
        size = input_shape[-1]
        at_rest = keras.initializers.Constant(float(np.log(self.sparsity / (1 - self.sparsity))))
        self.kernel = self.add_weight(
            (size, self.units), keras.initializers.GlorotUniform(self.seed), name="kernel"
        )
        self.bias = self.add_weight((self.units,), at_rest, name="bias")
        self.decoder_bias = self.add_weight((size,), "zeros", name="decoder_bias")

    def encode(self, inputs: tf.Tensor) -> tf.Tensor:
        """The hidden units' activations."""
        return tf.sigmoid(tf.nn.bias_add(tf.matmul(inputs, self.kernel), self.bias))

    def call(self, inputs: tf.Tensor, training: bool = False) -> tf.Tensor:
        hidden = self.encode(self._dropped(inputs, self.input_dropout, training))
        rho, mean = self.sparsity, tf.clip_by_value(self.batch_mean(hidden), 1e-7, 1 - 1e-7)
        divergence = rho * tf.math.log(rho / mean) + (1 - rho) * tf.math.log((1 - rho) / (1 - mean))
        self.add_loss(self.sparsity_weight * tf.reduce_sum(divergence))
        self.add_loss(self.weight_decay * tf.nn.l2_loss(self.kernel))
        hidden = self._dropped(hidden, self.hidden_dropout, training)
        return tf.nn.bias_add(tf.matmul(hidden, self.kernel, transpose_b=True), self.decoder_bias)

    def _dropped(self, values: tf.Tensor, rate: float, training: bool) -> tf.Tensor:
        return keras.random.dropout(values, rate, seed=self.seed_generator) if training and rate else values

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return input_shape

    def get_config(self) -> dict[str, Any]:
        names = ("units", "sparsity", "sparsity_weight", "weight_decay", "input_dropout", "hidden_dropout")
        return super().get_config() | {name: getattr(self, name) for name in (*names, "seed")}


@register
class ConvolutionalEncoder(Float32Layer):
    """Normalises, whitens and encodes every patch of an image, in one convolution.

    Args:
        units, patch_size, stride: Those of the convolution, which is unpadded.
        contrast: Also divide each patch by its deviation. Its mean is always removed.
        activation: False leaves out the sigmoid, so that it can follow a maximum pool.
        seed: For the initial weights, which `fold` replaces.

    Examples:
        >>> import numpy as np, keras_rs
        >>> tuple(keras_rs.layers.ConvolutionalEncoder(20, 5)(np.ones((1, 32, 32, 3))).shape)
        (1, 28, 28, 20)
    """

    shows_filters = True  # A report draws those of the second level too.

    def __init__(
        self,
        units: int,
        patch_size: int,
        stride: int = 1,
        contrast: bool = False,
        activation: bool = True,
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.units, self.patch_size, self.stride = units, patch_size, stride
        self.contrast, self.activation, self.seed = contrast, activation, seed

    def build(self, input_shape: Shape) -> None:
        self.compute_output_shape(input_shape)
        shape = (self.patch_size, self.patch_size, input_shape[-1], self.units)
        self.kernel = self.add_weight(shape, keras.initializers.GlorotUniform(self.seed), name="kernel")
        self.bias = self.add_weight((self.units,), "zeros", name="bias")
        self.variance_floor = self.add_weight(
            (), keras.initializers.Constant(1e-3), trainable=False, name="variance_floor"
        )

    def fold(self, whitening: ZCAWhitening, autoencoder: SparseAutoEncoder, variance_floor: float) -> None:
        """Takes over layers that were fitted to flattened patches.

        Those had their mean removed and, with `contrast`, were divided by `sqrt(variance + variance_floor)`.
        """
        kernel = whitening.matrix.numpy() @ autoencoder.kernel.numpy()
        self.bias.assign(autoencoder.bias.numpy() - whitening.mean.numpy() @ kernel)
        self.kernel.assign((kernel - kernel.mean(axis=0)).reshape(self.kernel.shape))
        self.variance_floor.assign(variance_floor)

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        if self.contrast:  # Changes no patch once its mean is removed, but keeps the variance's digits.
            inputs -= tf.reduce_mean(inputs, (1, 2, 3), keepdims=True)
        x = tf.nn.conv2d(inputs, self.kernel, self.stride, "VALID")
        if self.contrast:
            variance = self._patch_means(tf.square(inputs)) - tf.square(self._patch_means(inputs))
            x *= tf.math.rsqrt(tf.maximum(variance, 0) + self.variance_floor)
        x = tf.nn.bias_add(x, self.bias)
        return tf.sigmoid(x) if self.activation else x

    def _patch_means(self, values: tf.Tensor) -> tf.Tensor:
        pixel_means = tf.reduce_mean(values, -1, keepdims=True)
        return tf.nn.avg_pool2d(pixel_means, self.patch_size, self.stride, "VALID")

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        sides = input_shape[1:3]
        if any(side is not None and side < self.patch_size for side in sides):
            raise KerasRSError(
                f"The {self.patch_size} px patch of {self.name} is larger than its input of "
                f"{sides[0]} x {sides[1]}. Use a smaller patch, or a larger input or grid before it."
            )
        rows, columns = (side and (side - self.patch_size) // self.stride + 1 for side in sides)
        return input_shape[0], rows, columns, self.units

    def get_config(self) -> dict[str, Any]:
        names = ("units", "patch_size", "stride", "contrast", "activation", "seed")
        return super().get_config() | {name: getattr(self, name) for name in names}


@register
class SquareRoot(keras.Layer):
    """The square root of pooled activations, which evens out rare and common features."""

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        return tf.sqrt(inputs + 1e-6)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return input_shape
