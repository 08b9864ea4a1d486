"""Large patch sampling as a layer."""

from collections.abc import Sequence
from typing import Any

import keras
import tensorflow as tf

from keras_rs.layers.registration import register
from keras_rs.layers.shapes import Shape, size_of
from keras_rs.scenes.pipeline import draw_patches, patch_ratios, patch_side


@register
class LargePatchSampling(keras.Layer):
    """Cuts a random window from an image, or from each of a batch.

    Like Keras's `RandomCrop`, it does so unless `training` is False, so it also serves in `dataset.map`.
    In a model's `predict` and `evaluate`, images pass whole.

    Args:
        ratio: The window's share of each side, from 0.5 to 1. Of several, one is drawn per batch.
        seed: Makes the sequence of windows repeatable.

    Examples:
        >>> import numpy as np, keras_rs
        >>> sampling = keras_rs.layers.LargePatchSampling(0.75)
        >>> tuple(sampling(np.ones((2, 40, 40, 3))).shape)
        (2, 30, 30, 3)
    """

    def __init__(self, ratio: float | Sequence[float], seed: int | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.ratios, self.seed = patch_ratios(ratio), seed
        self.seed_generator = keras.random.SeedGenerator(seed)
        self.input_spec = keras.InputSpec(min_ndim=3, max_ndim=4)
        # The sampling itself compiles, but the layers after it would get a size that varies.
        self.supports_jit = len(self.ratios) == 1

    def call(self, images: tf.Tensor, training: bool | None = True) -> tf.Tensor:
        if not training:
            return images
        if images.shape.rank == 3:
            return self.call(images[None])[0]
        sides = [size_of(images, 1), size_of(images, 2)]
        seed = tf.cast(self.seed_generator.next(), tf.int32)
        corners, size = draw_patches(size_of(images, 0), sides, self.ratios, seed)
        for axis in (0, 1):
            # A slice of a range, because XLA needs a bound on a size that is drawn.
            offsets = tf.range(sides[axis])[: size[axis]]
            images = tf.gather(images, corners[:, axis, None] + offsets, axis=axis + 1, batch_dims=1)
        return images

    def patch_size(self, height: int, width: int) -> tuple[int, int]:
        """The smallest window cut from images of this size."""
        return patch_side(height, min(self.ratios)), patch_side(width, min(self.ratios))

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return (*input_shape[:-3], None, None, input_shape[-1])

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"ratio": list(self.ratios), "seed": self.seed}


@register
class CentreCrop(keras.Layer):
    """The central `height` x `width` pixels. Unlike Keras's, it takes input of unknown size."""

    def __init__(self, height: int, width: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.height, self.width = height, width

    def call(self, images: tf.Tensor) -> tf.Tensor:
        top, left = (tf.shape(images)[1] - self.height) // 2, (tf.shape(images)[2] - self.width) // 2
        window = images[:, top : top + self.height, left : left + self.width]
        return tf.ensure_shape(window, self.compute_output_shape(images.shape))

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return (input_shape[0], self.height, self.width, input_shape[3])

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"height": self.height, "width": self.width}
