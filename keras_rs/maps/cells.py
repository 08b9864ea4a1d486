"""Runs a model that answers for each cell of a tile.

Its features are maps of several sizes, which the network enlarges to the cells before its linear head. Here
the head comes first, and only the logits are enlarged. The answers are the same, for far less work.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from keras_rs.classifier.runner import Arrays
from keras_rs.inference.trained import TrainedModel, check_finite
from keras_rs.raster.missing import without_gaps
from keras_rs.raster.resampling import averaged_down
from keras_rs.threads import map_ahead, one_blas_thread


class CellModel:
    """A model's feature maps and its head. Get it as `trained.part(CellModel)`."""

    def __init__(self, trained: TrainedModel) -> None:
        self._trained = trained
        self._kernel, self._bias = trained.fact("cell head", _head)
        shapes = [trained.preparation.output_size]
        self._statistics = trained.runner("cell statistics", _statistics, shapes, takes_scenes=False)
        self._backbone = None
        if trained.fact("backbone maps", lambda model: len(_backbone_maps(model))):
            self._backbone = trained.runner("backbone", _backbone, shapes, keep=trained.keep)

    def feature_maps(self, tiles: Iterable[np.ndarray], count: int) -> Iterator[Arrays]:
        """Each tile's maps, in the order of the features. The last has a row for each row of cells."""
        images: Iterator[np.ndarray] = map(self._trained.preparation, tiles)
        if self._backbone is None:
            return self._statistics(images, count)
        images, again = itertools.tee(images)
        both = zip(self._backbone(images, count), self._statistics(again, count), strict=True)
        return ([*maps, *statistics] for maps, statistics in both)

    def probabilities_of(self, features: np.ndarray) -> np.ndarray:
        """Those of rows of features."""
        return self._trained.activate(features @ self._kernel + self._bias)

    def classify(self, maps: Arrays) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities and the novelty of one tile's cells."""
        side = len(maps[-1])
        kernels = np.split(self._kernel, np.cumsum([x.shape[-1] for x in maps[:-1]]))
        logits = self._bias
        for values, kernel in zip(maps, kernels, strict=True):
            scores = (values.reshape(-1, len(kernel)) @ kernel).reshape(*values.shape[:2], -1)
            logits = logits + _on_grid(scores, side, 1)
        probabilities = check_finite(self._trained.activate(logits))
        # Novelty needs all features at once, so it is scored only as finely as the coarsest map.
        step = math.ceil(side / min(map(len, maps)))
        features = np.dstack([_on_grid(values, side, step) for values in maps])
        novelty = self._trained.novelty(probabilities[::step, ::step], features)
        return probabilities, novelty.repeat(step, 0).repeat(step, 1)[:side, :side]


def classify_cells(trained: TrainedModel, tiles: Iterable[np.ndarray], count: int) -> Arrays:
    """The probabilities and the novelty of each tile's cells. One valid pixel is enough for a tile."""
    whole = (averaged_down(without_gaps(tile), trained.metadata.imagery.tile_size) for tile in tiles)
    with one_blas_thread():
        if trained.is_export:
            probabilities = check_finite(np.stack([x[0] for x in trained.cell_outputs(whole, count)]))
            return [probabilities, trained.novelty(probabilities)]
        model = trained.part(CellModel)
        answers = list(map_ahead(model.classify, model.feature_maps(whole, count)))
    return [np.stack(part) for part in zip(*answers, strict=True)]


def features_at(maps: Arrays, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The features of some of a tile's cells."""
    return np.hstack([_at_cells(values, len(maps[-1]), rows, columns) for values in maps])


def _on_grid(values: np.ndarray, side: int, step: int) -> np.ndarray:
    """A map's values at the middle of each block of `step` x `step` cells."""
    cells = np.minimum(np.arange(0, side, step) + step // 2, side - 1)
    if len(values) == side:
        return values if step == 1 else values[cells[:, None], cells]
    weights = _bilinear_weights(len(values), side, cells)
    return weights @ np.tensordot(weights, values, 1)


def _at_cells(values: np.ndarray, side: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A square map's values at these of `side` x `side` cells."""
    if len(values) == side:
        return values[rows, columns]
    down, across = (_bilinear_weights(len(values), side, cells) for cells in (rows, columns))
    return np.tensordot(down[:, :, None] * across[:, None], values, 2)


def _bilinear_weights(size: int, side: int, cells: np.ndarray) -> np.ndarray:
    """What each of a map's `size` rows adds to each of these cells, as a `Resizing` to `side` weighs it."""
    positions = ((cells + 0.5) * size / side - 0.5).clip(0, size - 1)
    return (1 - np.abs(positions[:, None] - np.arange(size))).clip(0).astype(np.float32)


def _head(model: Any) -> Arrays:
    return model.network.get_layer("logits").get_weights()


def _backbone_maps(model: Any) -> list[Any]:
    return [layer.input for layer in model.network.layers if layer.name.startswith("token_cells")]


def _backbone(model: Any) -> Any:
    import keras

    return keras.Model(model.network.input, _backbone_maps(model))


def _statistics(model: Any) -> Any:
    import keras

    outputs = [model.network.get_layer(name).output for name in ("statistics", "projections")]
    return keras.Model(model.network.input, outputs)
