"""Shares a class's score out among the places of a scene, in any network.

A place's share is its features times the score's gradient, at the last layers that still have places. Under
a global mean that is Grad-CAM (Selvaraju et al. 2017), and for a transformer it is each token's score.
Where the head is linear or takes maxima, as LPCNN's does, the shares add up to the score exactly.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import keras
import numpy as np
import scipy.ndimage
import tensorflow as tf

from keras_rs.classifier.features import Call, recorded_calls
from keras_rs.classifier.scene_classifier import VIEW_ORDER, SceneClassifier
from keras_rs.data.scenes.pipeline import dihedral
from keras_rs.errors import KerasRSError, first_line
from keras_rs.layers.patch_sampling import CentreCrop
from keras_rs.layers.precision import all_layers, constant_weights

Size = tuple[int, int]
# A coarser grid shows little, so the layer before it is taken.
_FEWEST_CELLS = 3
# A class token, and perhaps registers, stand before the patches' tokens.
_MOST_EXTRA_TOKENS = 8
_SAME_STEP = (keras.layers.ZeroPadding2D, keras.layers.Cropping2D, keras.layers.CenterCrop, CentreCrop)


class Shares(NamedTuple):
    """Each cell's part of a score, as views x rows x columns.

    The cells lie about the input's centre, `step` pixels apart (down, across).
    """

    cells: np.ndarray
    step: np.ndarray


Graph = Callable[[np.ndarray, np.ndarray], tuple[tf.Tensor, list[Shares]]]


class ClassMaps:
    """A model's class activation maps. A graph is traced once for each size of input."""

    def __init__(self, model: SceneClassifier) -> None:
        self.model = model
        self._graphs: dict[tuple[tuple[int, ...], bool], Graph] = {}

    def __call__(self, pixels: np.ndarray, class_index: int, shape: Size) -> np.ndarray:
        """The evidence for a class in a scene, from 0 to 1, at the size `shape`."""
        prepared = np.asarray(self.model.preparation(pixels[None])[0])
        views = np.stack([dihedral(prepared, view) for view in VIEW_ORDER[: self.model.views]])
        weights = np.eye(len(self.model.class_names), dtype=np.float32)[class_index]
        if not self.model.multi_label:  # A softmax ignores what all classes gain alike.
            weights -= weights.mean()
        scores, parts = self.shares(views, weights)
        evidence = _over_views(parts, prepared.shape[:2])
        if not evidence.any():  # The head reads no place, as when it takes a class token alone.
            scores, parts = self.shares(views, weights, by_pixel=True)
            evidence = _over_views(parts, prepared.shape[:2])
        if any(part.cells.shape[1:] == prepared.shape[:2] for part in parts):  # Single pixels are noisy.
            evidence = scipy.ndimage.gaussian_filter(evidence, min(evidence.shape) / 32)
        # What no place accounts for, such as the bias, belongs to all alike.
        evidence += np.mean(scores) - sum(np.sum(part.cells) for part in parts) / len(views)
        heat = tf.image.resize(evidence.clip(0)[..., None], shape).numpy()[..., 0]
        span = np.ptp(heat)
        return (heat - heat.min()) / span if span > 1e-5 * heat.max() else (heat > 0).astype(np.float32)

    def shares(
        self, prepared: np.ndarray, weights: np.ndarray, by_pixel: bool = False
    ) -> tuple[tf.Tensor, list[Shares]]:
        """Each scene's logits summed by `weights`, and the shares of that in each of the last layers."""
        key = prepared.shape[1:], by_pixel
        if key not in self._graphs:
            self._graphs[key] = self._trace(key[0], [] if by_pixel else all_layers(self.model.network))
        return self._graphs[key](prepared, weights)

    def _trace(self, shape: Sequence[int], layers: Sequence[keras.Layer]) -> Graph:
        network, size = self.model.network, (shape[0], shape[1])

        def run(images: tf.Tensor, weights: tf.Tensor) -> tuple[tf.Tensor, list[Shares]]:
            with recorded_calls(layers) as calls, constant_weights(network):
                scores = tf.linalg.matvec(tf.cast(network(images, training=False), tf.float32), weights)
            steps = _steps(calls, size)
            grids = {
                x.ref(): _grid(x, list(steps))
                for x in [images, *(call.output for call in calls)]
                if _is_map(x)
            }
            last = _last_maps(scores, {key for key, grid in grids.items() if grid})
            parts = []
            for maps, gradient in zip(last, tf.gradients(scores, last, stop_gradients=last), strict=True):
                if gradient is not None and (grid := grids[maps.ref()]):
                    cells = _cell_shares(maps, gradient, math.prod(grid))
                    step = steps.get(grid, np.divide(size, grid))
                    parts.append(Shares(tf.reshape(cells, [-1, *grid]), step))
            return scores, parts

        specs = tf.TensorSpec((None, *shape)), tf.TensorSpec((len(self.model.class_names),))
        try:
            function = tf.function(run, specs, autograph=False)
            function.get_concrete_function()
        except Exception as error:  # Users' layers can fail in any way.
            raise KerasRSError(
                f"Cannot take gradients through this network: {first_line(error)[:200]}. "
                "Heat maps need layers that have them."
            ) from error
        return function


def _cell_shares(maps: tf.Tensor, gradient: tf.Tensor, count: int) -> tf.Tensor:
    """Features times gradients for the last `count` places, as scenes x places.

    What all places have in common is shared evenly. Otherwise a pooled deviation would credit a place for
    the scene's mean, which swamps its own features.
    """
    shape = [tf.shape(maps)[0], -1, maps.shape[-1]]
    maps, gradient = (tf.reshape(tf.cast(x, tf.float32), shape)[:, -count:] for x in (maps, gradient))
    common = tf.reduce_mean(maps, 1, keepdims=True)
    return tf.reduce_sum((maps - common) * gradient + common * tf.reduce_mean(gradient, 1, keepdims=True), -1)


def _is_map(x: tf.Tensor) -> bool:
    return tf.is_tensor(x) and x.shape.rank in (3, 4) and x.dtype.is_floating and None not in x.shape[1:]


def _steps(calls: Sequence[Call], size: Size) -> dict[Size, np.ndarray]:
    """For each size of feature map, the input's pixels from one cell to the next.

    Unpadded convolutions lose a rim, so stretching their maps over the scene would misplace the heat.
    """
    steps = {size: np.ones(2)}
    for layer, *tensors in calls:
        if all(_is_map(x) and x.shape.rank == 4 for x in tensors):
            before, after = (tuple(x.shape[1:3]) for x in tensors)
            stride = (
                1
                if isinstance(layer, _SAME_STEP)
                else getattr(layer, "strides", getattr(layer, "stride", None))
            )
            factor = np.divide(before, after) if stride is None else np.array(stride)
            steps.setdefault(after, steps.get(before, np.divide(size, before)) * factor)
    return steps


def _grid(x: tf.Tensor, sizes: Sequence[Size]) -> Size | None:
    """The rows and columns of a feature map or of a sequence of tokens, if they are enough to show."""
    if x.shape.rank == 4:
        fitting = [tuple(x.shape[1:3])]
    else:
        count = x.shape[1]
        options = [*reversed(sizes), (math.isqrt(count),) * 2]
        fitting = [size for size in options if 0 <= count - math.prod(size) <= _MOST_EXTRA_TOKENS]
    return fitting[0] if fitting and min(fitting[0]) >= _FEWEST_CELLS else None


def _last_maps(scores: tf.Tensor, maps: set[object]) -> list[tf.Tensor]:
    """Those of `maps` that reach the scores without passing through another."""
    found, seen, waiting = [], set(), [scores]
    while waiting:
        x = waiting.pop()
        if x.ref() in maps and x.ref() not in seen:
            found.append(x)
        elif x.ref() not in seen:
            waiting += [source for source in x.op.inputs if source.dtype.is_floating]
        seen.add(x.ref())
    return found


def _over_views(parts: Sequence[Shares], size: Size) -> np.ndarray:
    """The evidence at each pixel of the input, as the mean over the views. Its mean is about the score."""
    total = np.zeros(size, np.float32)
    for cells, step in parts:
        for view, grid in zip(VIEW_ORDER, np.asarray(cells), strict=False):
            spread = _spread(grid * grid.size, np.asarray(step), size) / len(cells)
            spread = spread.T if view & 4 else spread
            total += np.flip(spread, tuple(axis - 1 for axis in (1, 2) if view & axis))
    return total


def _spread(grid: np.ndarray, step: np.ndarray, size: Size) -> np.ndarray:
    """The grid at each pixel. Past its outer cells, it fades to its usual value."""
    offset = (np.array(grid.shape) - 1) / 2 - (np.array(size) - 1) / 2 / step
    return scipy.ndimage.affine_transform(
        grid, 1 / step, offset, size, order=1, mode="grid-constant", cval=float(np.median(grid))
    )
