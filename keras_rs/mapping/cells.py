"""Runs a model that has an answer for each cell of a tile, as `train-map`'s own has."""

import itertools
from collections.abc import Iterable, Iterator

import keras
import numpy as np
import tensorflow as tf

from keras_rs.classifier.batching import run_batches
from keras_rs.classifier.preparation import ScenePreparation
from keras_rs.data.raster.missing import without_gaps
from keras_rs.data.raster.resampling import averaged_down
from keras_rs.inference.predictor import Predictor, check_finite
from keras_rs.inference.runtimes.tensorflow import traced

_BATCH_SIZE = 2


class CellNetwork:
    """Gives the logits and the features of each cell of each tile."""

    def __init__(
        self, preparation: ScenePreparation, network: keras.Model, side: int, precision: str = "float32"
    ) -> None:
        self.preparation, self.side = preparation, side
        cells = keras.Model(
            network.input, [network.get_layer(name).output for name in ("logits", "features")]
        )
        self._run = traced(
            cells,
            precision,
            lambda prepared: [tf.cast(x, tf.float32) for x in cells(prepared)],
            [tf.TensorSpec((None, *preparation.output_size))],
        )

    def __call__(self, tiles: Iterable[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """One valid pixel is enough for a tile, since each cell has an answer of its own."""
        prepared = (self.preparation(averaged_down(without_gaps(x), (self.side,) * 2)[None]) for x in tiles)
        batches = iter(lambda: list(itertools.islice(prepared, _BATCH_SIZE)), [])
        for logits, features in run_batches(self._run, (tf.concat(batch, 0) for batch in batches)):
            yield from zip(logits, features, strict=True)


class CellClassifier:
    """A trained model's probabilities and novelty scores, as tiles x rows x columns."""

    def __init__(self, predictor: Predictor) -> None:
        self.model, self.novelty = predictor.model, predictor.metadata.novelty
        self.network = CellNetwork(
            self.model.preparation, self.model.network, self.model.tile_size[0], predictor.precision
        )

    def __call__(self, tiles: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        logits, scores = [], []
        for cells, features in self.network(tiles):
            rows = features.reshape(-1, features.shape[-1])
            found = self.novelty.scores(rows) if self.novelty else np.full(len(rows), np.nan, np.float32)
            logits.append(cells)
            scores.append(found.reshape(cells.shape[:2]))
        return check_finite(np.asarray(self.model.activate(np.stack(logits)))), np.stack(scores)
