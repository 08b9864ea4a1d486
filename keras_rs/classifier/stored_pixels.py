"""A trained model's first layer, which does to stored values what reading a scene for the model does."""

from collections.abc import Sequence

import keras
import tensorflow as tf

from keras_rs.layers.shapes import Shape
from keras_rs.raster.imagery import LARGEST_VALUE, Imagery

# It stands for a missing value. Unlike NaN, it compares alike in every runtime.
_GAP = 10 * LARGEST_VALUE
_REFLECTIONS = 5


class StoredPixels(keras.Layer):
    """Applies the training's nodata, scale and offset, mirrors valid pixels into gaps, and averages down.

    It equals `raster.resampling.for_model`, in operations that every export format has. It follows from the
    model's metadata, so it is not saved.

    Args:
        imagery: That of the training scenes.
        resizes: Whether scenes of twice the training size or more are averaged down to it.
    """

    needs_float32 = True

    def __init__(self, imagery: Imagery, resizes: bool) -> None:
        super().__init__(name="stored_pixels", dtype="float32")
        self.scale = imagery.scale
        self.offset = imagery.offset
        self.nodata = imagery.nodata
        self.has_8_bits = imagery.source_dtype == "uint8"
        self.tile_size = imagery.tile_size if resizes else None
        self.input_spec = keras.InputSpec(ndim=4, axes={-1: imagery.band_count})

    def call(self, images: tf.Tensor) -> tf.Tensor:
        stored = images = tf.cast(images, tf.float32)
        if (self.scale, self.offset) != (1, 0):
            images = images * self.scale + self.offset
        images = tf.where(tf.abs(stored) < LARGEST_VALUE, images, _GAP)
        if self.nodata is not None and abs(self.nodata) < LARGEST_VALUE:
            is_nodata = tf.equal(stored, self.nodata)
            if self.has_8_bits:  # 0 or 255 in one band is shadow or glare.
                is_nodata = tf.reduce_all(is_nodata, -1, keepdims=True)
            images = tf.where(is_nodata, _GAP, images)
        images = _without_gaps(images)
        return images if self.tile_size is None else _averaged_down(images, self.tile_size)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return (input_shape[0], None, None, input_shape[3])


def _without_gaps(images: tf.Tensor) -> tf.Tensor:
    """Mirrors each missing value through its nearest valid pixel, again and again. The last step copies."""

    def has_gaps(step: tf.Tensor, images: tf.Tensor) -> tf.Tensor:
        return (step <= _REFLECTIONS) & (tf.reduce_max(images) > LARGEST_VALUE)

    def reflect(step: tf.Tensor, x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        count, height, width, bands = tf.unstack(tf.shape(x))
        has_values = tf.reduce_min(x, (1, 2), keepdims=True) < LARGEST_VALUE
        nearest = _nearest_valid((x > LARGEST_VALUE) & has_values)
        mirrors = tf.cast(step < _REFLECTIONS, tf.int32)

        def mirrored(edge: tf.Tensor, side: tf.Tensor, axis: int) -> tf.Tensor:
            beyond = edge + mirrors * (edge - _along(axis, side))
            return side - 1 - tf.abs(side - 1 - tf.abs(beyond))

        rows = _along(0, count) * height + mirrored(nearest % height, height, 1)
        pixels = rows * width + mirrored(nearest // height, width, 2)
        filled = tf.gather(tf.reshape(x, [-1]), pixels * bands + _along(3, bands))
        return step + 1, tf.ensure_shape(filled, images.shape)

    return tf.while_loop(has_gaps, reflect, (0, images))[1]


def _nearest_valid(missing: tf.Tensor) -> tf.Tensor:
    """Each pixel's nearest valid one, as `column * height + row`. Of several, the least.

    Each pixel holds its best `distance ** 2 * area + index`. Since k ** 2 = 1 + 3 + ... + (2k - 1), taking
    the neighbours' values at these rising costs gives the exact Euclidean distance.
    """
    _, height, width, _ = tf.unstack(tf.shape(missing))
    area = tf.cast(height * width, tf.int64)
    indexes = tf.cast(_along(2, width) * height + _along(1, height), tf.int64)

    def cost(squared_distance: tf.Tensor) -> tf.Tensor:
        return tf.cast(squared_distance, tf.int64) * area

    def may_be_nearer(reach: tf.Tensor, best: tf.Tensor) -> tf.Tensor:
        return cost(reach * reach) <= tf.reduce_max(best)

    def widen(reach: tf.Tensor, best: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        for axis, side in ((1, height), (2, width)):
            before = tf.gather(best, tf.maximum(tf.range(side) - 1, 0), axis=axis)
            after = tf.gather(best, tf.minimum(tf.range(side) + 1, side - 1), axis=axis)
            best = tf.minimum(best, tf.minimum(before, after) + cost(2 * reach - 1))
        return reach + 1, tf.ensure_shape(best, missing.shape)

    start = indexes + cost(tf.cast(missing, tf.int32) * (height * height + width * width))
    _, best = tf.while_loop(may_be_nearer, widen, (1, tf.ensure_shape(start, missing.shape)))
    return tf.cast(best % area, tf.int32)


def _along(axis: int, length: tf.Tensor) -> tf.Tensor:
    """The positions along one of a batch's four axes."""
    return tf.reshape(tf.range(length), [-1 if other == axis else 1 for other in range(4)])


def _averaged_down(images: tf.Tensor, size: Sequence[int]) -> tf.Tensor:
    def averaged() -> tf.Tensor:
        x = images
        for wanted in size:  # The rows, and then the columns.
            count, side, across, _ = tf.unstack(tf.shape(x))
            shares = _shares(side, tf.minimum(side, wanted))
            x = tf.matmul(shares[None], tf.reshape(x, [count, side, -1]))
            x = tf.transpose(tf.reshape(x, [count, -1, across, images.shape[3]]), [0, 2, 1, 3])
        return x

    height, width = tf.unstack(tf.shape(images)[1:3])
    return tf.cond((height >= 2 * size[0]) | (width >= 2 * size[1]), averaged, lambda: images)


def _shares(fine: tf.Tensor, coarse: tf.Tensor) -> tf.Tensor:
    """The share that each of `fine` pixels has in each of `coarse` ones, as coarse x fine."""
    coarse_starts = tf.range(coarse)[:, None] * fine
    fine_starts = tf.range(fine) * coarse
    overlaps = tf.minimum(coarse_starts + fine, fine_starts + coarse) - tf.maximum(coarse_starts, fine_starts)
    return tf.cast(tf.maximum(overlaps, 0), tf.float32) / tf.cast(fine, tf.float32)
