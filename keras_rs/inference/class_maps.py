"""Shares a class's score out among the places of a scene, in any network.

A place's share is its features times the score's gradient, at the last stages that still have places. Under
a global mean that is Grad-CAM (Selvaraju et al. 2017), and for a transformer it is each token's score.
Where the head is linear or takes maxima, as LPCNN's does, the shares add up to the score exactly.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import cv2
import keras
import numpy as np
import scipy.ndimage
import tensorflow as tf

from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.classifier.structure import stage_grids
from keras_rs.classifier.tracing import LayerCall, recorded_calls
from keras_rs.errors import KerasRSError, first_line
from keras_rs.inference.trained import check_finite
from keras_rs.raster.resampling import for_model
from keras_rs.scenes.orientations import VIEW_ORDER, dihedral

Size = tuple[int, int]
_BATCH_PIXELS = 2**17  # The tape holds every activation.
# A coarser grid shows little, so the layer before it is taken.
_FEWEST_CELLS = 3


class Shares(NamedTuple):
    """Each cell's part of a score, as images x rows x columns.

    The cells lie about the input's centre, `step` pixels apart (down, across).
    """

    cells: np.ndarray
    step: np.ndarray


class ClassMap(NamedTuple):
    """The evidence for a class, from 0 to 1 at the scene's size, and the probability of that class."""

    heat: np.ndarray
    class_index: int
    probability: float


class _Task(NamedTuple):
    views: list[np.ndarray]
    class_index: int | None
    size: Size


def class_maps(model: SceneClassifier, scenes: Iterable[tuple[np.ndarray, int | None]]) -> Iterator[ClassMap]:
    """The map of each scene, for the class that comes with it or else for its most probable one.

    One eager pass gives both the class and its map. For a few scenes, tracing would take longer.
    """
    preparation = model.preparation.in_numpy

    def task(pixels: np.ndarray, class_index: int | None) -> _Task:
        tile_size = model.tile_size if preparation.resizes else pixels.shape[:2]
        whole = for_model(pixels, tile_size)
        prepared = preparation(pixels if whole is None else whole)
        views = [dihedral(prepared, view) for view in VIEW_ORDER[: model.views]]
        return _Task(views, class_index, pixels.shape[:2])

    for shape, alike in itertools.groupby(itertools.starmap(task, scenes), lambda x: x.views[0].shape):
        batch_size = min(max(_BATCH_PIXELS // (model.views * shape[0] * shape[1]), 1), 64)
        while tasks := list(itertools.islice(alike, batch_size)):
            yield from _batch_maps(model, tasks)


def _batch_maps(model: SceneClassifier, tasks: list[_Task], by_pixel: bool = False) -> Iterator[ClassMap]:
    if len(tasks) * model.views == 1:  # See `never_alone`.
        yield next(_batch_maps(model, tasks * 2, by_pixel))
        return
    images = np.stack([view for task in tasks for view in task.views])
    size = images.shape[1:3]
    logits, shares_of = forward_pass(model.network, images, by_pixel)
    logits = logits.reshape(len(tasks), model.views, -1).mean(axis=1)
    best = logits.argmax(axis=1)
    indexes = [best[row] if task.class_index is None else task.class_index for row, task in enumerate(tasks)]
    weights = np.eye(logits.shape[1], dtype=np.float32)[indexes]
    if not model.multi_label:  # A softmax ignores what all classes gain alike.
        weights -= 1 / logits.shape[1]
    shares = shares_of(weights.repeat(model.views, axis=0))
    probabilities = check_finite(model.activate(logits).numpy())
    for row, (task, index) in enumerate(zip(tasks, indexes, strict=True)):
        parts = [Shares(np.split(cells, len(tasks))[row], step) for cells, step in shares]
        evidence = _over_views(parts, size)
        if not evidence.any() and not by_pixel:  # The head reads no place, as when it takes a class token.
            yield from _batch_maps(model, [task], by_pixel=True)
            continue
        if any(part.cells.shape[1:] == size for part in parts):  # Single pixels are noisy.
            evidence = scipy.ndimage.gaussian_filter(evidence, min(size) / 32)
        # What no place accounts for, such as the bias, belongs to all alike.
        evidence += logits[row] @ weights[row] - sum(part.cells.sum() for part in parts) / model.views
        heat = cv2.resize(evidence.clip(0), task.size[::-1])
        span = np.ptp(heat)
        heat = (heat - heat.min()) / span if span > 1e-5 * heat.max() else (heat > 0).astype(np.float32)
        yield ClassMap(heat, int(index), float(probabilities[row, index]))


def forward_pass(
    network: keras.Model, prepared: np.ndarray, by_pixel: bool = False
) -> tuple[np.ndarray, Callable[[np.ndarray], list[Shares]]]:
    """The logits, and a function from weights on them to their sum's shares in each of the last stages."""
    images = tf.constant(prepared)
    grids = stage_grids(network, images, [])

    def cut_at_stages(call: LayerCall) -> Any:
        """With no gradient through a stage, only those that reach the logits directly get one."""
        if by_pixel or not tf.is_tensor(call.output):
            return call.output
        grid = stage_grids(network, images, [call]).get(call.output.ref())
        if grid is None or min(grid.rows, grid.columns) < _FEWEST_CELLS:
            return call.output
        maps = tf.stop_gradient(call.output)
        tape.watch(maps)
        grids[maps.ref()] = grid
        return maps

    with tf.GradientTape(watch_accessed_variables=False) as tape, recorded_calls(network, cut_at_stages):
        tape.watch(images)
        logits = tf.cast(network(images, training=False), tf.float32)

    def shares_of(weights: np.ndarray) -> list[Shares]:
        stages = [reference.deref() for reference in grids]
        try:
            gradients = tape.gradient(logits, stages, tf.constant(weights))
        except Exception as error:  # Users' layers can fail in any way.
            raise KerasRSError(
                f"Cannot take gradients through this network: {first_line(error)[:200]}. "
                "Heat maps need layers that have them."
            ) from error
        parts = []
        for maps, gradient, grid in zip(stages, gradients, grids.values(), strict=True):
            if gradient is not None:
                sides = grid.rows, grid.columns
                cells = _cell_shares(maps, gradient, grid.rows * grid.columns).numpy().reshape(-1, *sides)
                step = np.full(2, grid.stride) if grid.stride else np.divide(prepared.shape[1:3], sides)
                parts.append(Shares(cells, step))
        return parts

    return logits.numpy(), shares_of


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
        for view, grid in zip(VIEW_ORDER, cells, strict=False):
            spread = _spread(grid * grid.size, step, size) / len(cells)
            spread = spread.T if view & 4 else spread
            total += np.flip(spread, tuple(axis - 1 for axis in (1, 2) if view & axis))
    return total


def _spread(grid: np.ndarray, step: np.ndarray, size: Size) -> np.ndarray:
    """The grid at each pixel. Past its outer cells, it fades to its usual value."""
    offset = (np.array(grid.shape) - 1) / 2 - (np.array(size) - 1) / 2 / step
    return scipy.ndimage.affine_transform(
        grid, 1 / step, offset, size, order=1, mode="grid-constant", cval=float(np.median(grid))
    )
