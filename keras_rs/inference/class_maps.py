"""Shares a class's score out among the places of a scene, in any network.

A place's share is its features times the score's gradient, at the last stages that still have places. Under
a global mean that is Grad-CAM (Selvaraju et al. 2017), and for a transformer it is each token's score.
Where the head is linear or takes maxima, as LPCNN's does, the shares add up to the score exactly.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import tensorflow as tf

from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.classifier.structure import stage_grids
from keras_rs.classifier.tracing import last_maps, recorded_calls
from keras_rs.errors import KerasRSError, first_line
from keras_rs.layers.precision import constant_weights
from keras_rs.scenes.orientations import VIEW_ORDER, dihedral

Size = tuple[int, int]
# A coarser grid shows little, so the layer before it is taken.
_FEWEST_CELLS = 3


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
            self._graphs[key] = self._trace(key[0], by_pixel)
        return self._graphs[key](prepared, weights)

    def _trace(self, shape: Sequence[int], by_pixel: bool) -> Graph:
        network = self.model.network

        def run(images: tf.Tensor, weights: tf.Tensor) -> tuple[tf.Tensor, list[Shares]]:
            with recorded_calls(network) as calls, constant_weights(network):
                scores = tf.linalg.matvec(tf.cast(network(images, training=False), tf.float32), weights)
            grids = stage_grids(network, images, [] if by_pixel else calls)
            last = last_maps([scores], {key for key, grid in grids.items() if min(grid[:2]) >= _FEWEST_CELLS})
            parts = []
            for maps, gradient in zip(last, tf.gradients(scores, last, stop_gradients=last), strict=True):
                if gradient is not None:
                    rows, columns, stride, *_ = grids[maps.ref()]
                    cells = tf.reshape(_cell_shares(maps, gradient, rows * columns), [-1, rows, columns])
                    step = np.full(2, float(stride)) if stride else np.divide(shape[:2], (rows, columns))
                    parts.append(Shares(cells, step))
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
