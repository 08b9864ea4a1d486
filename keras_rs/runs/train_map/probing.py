"""Cross-validates and fits the cell probe on a raster's labelled pixels."""

import json
from dataclasses import asdict, replace

import numpy as np
from rasterio.windows import Window

from keras_rs.classifier.metadata import Metadata
from keras_rs.classifier.scene_classifier import VIEW_ORDER, SceneClassifier
from keras_rs.data.raster.imagery import Imagery
from keras_rs.data.scenes.pipeline import dihedral
from keras_rs.layers.layout import channels_last
from keras_rs.mapping.cells import CellNetwork
from keras_rs.mapping.windows import padded
from keras_rs.models.pretrained.cell_probe import cell_probe, piece_side
from keras_rs.models.pretrained.recipes import CellProbeRecipe
from keras_rs.progress import progress
from keras_rs.runs.train_map.candidates import Candidate
from keras_rs.runs.train_map.labelled_raster import LabelledRaster
from keras_rs.training.calibration import calibrated
from keras_rs.training.linear_head import LinearHead, fit_linear_head
from keras_rs.version import __version__


class CellProbe:
    """One candidate's network, before its classifier is fitted."""

    def __init__(
        self, raster: LabelledRaster, imagery: Imagery, candidate: Candidate, recipe: CellProbeRecipe
    ) -> None:
        self.raster, self.samples, self.candidate = raster, raster.samples, candidate
        self.recipe = recipe if candidate.has_backbone else replace(recipe, weights=None)
        self.targets = np.eye(len(self.samples.class_names))[self.samples.labels]
        self.groups = self.samples.table["shape"].to_numpy()
        self.piece = piece_side(candidate.tile, candidate.stride, self.recipe)
        self.imagery = replace(imagery, tile_size=(self.piece, self.piece))
        with channels_last():
            self.preparation, self.network = cell_probe(
                len(self.samples.class_names),
                self.imagery,
                candidate.tile,
                candidate.stride,
                self.recipe,
                raster.seed,
            )

    def held_out_logits(self) -> np.ndarray:
        """Each sample's logits from a fit without its shape, or NaN. One view will do to compare."""
        return self._head(self._features(views=1)).held_out_logits

    def fit(self) -> tuple[SceneClassifier, np.ndarray]:
        """The model that all shapes train, and the held-out logits of the same recipe."""
        features = self._features(self.recipe.views)
        head = self._head(features)
        self.network.get_layer("logits").set_weights([head.kernel, head.bias])
        sizes = {"tile": self.candidate.tile, "stride": self.candidate.stride, "decay": head.decay}
        recipe = json.loads(json.dumps(asdict(self.recipe) | sizes))
        names = tuple(self.samples.class_names)
        metadata = Metadata("cell_probe", names, self.imagery, recipe, self.raster.seed, __version__)
        metadata = calibrated(metadata, head.held_out_logits, self.targets, features, self.groups)
        return SceneClassifier(self.preparation, self.network, metadata), head.held_out_logits

    def _head(self, features: np.ndarray) -> LinearHead:
        return fit_linear_head(features, self.targets, groups=self.groups, seed=self.raster.seed)

    def _features(self, views: int) -> np.ndarray:
        """The features of each sample's cell, in one of the views. Each view has its own grid of pieces."""
        table, piece, shape = self.samples.table, self.piece, np.array(self.raster.image.shape)
        view = table.groupby("shape").cumcount().to_numpy() % views
        shifts = np.random.default_rng(self.raster.seed).integers(piece, size=(views, 2))[view]
        places = table[["row", "column"]].to_numpy()
        corners = ((places + shifts) // piece * piece - shifts).clip(0, (shape - piece).clip(0))
        pieces, piece_of = np.unique(np.column_stack([corners, view]), axis=0, return_inverse=True)

        def read(top: int, left: int, view: int) -> np.ndarray:
            height, width = np.minimum(shape, piece).tolist()
            pixels = padded(self.raster.read(Window(left, top, width, height)), (piece, piece))
            return np.ascontiguousarray(dihedral(pixels, VIEW_ORDER[view]))

        outputs = CellNetwork(self.preparation, self.network, piece)(read(*x) for x in pieces.tolist())
        features = np.empty((len(table), self.network.get_layer("features").output.shape[-1]), np.float32)
        with progress(f"Features for a tile of {self.candidate.tile} px", len(pieces)) as advance:
            for number, (_, cells) in enumerate(outputs):
                # Turning the cells' own numbers shows where each has gone.
                numbers = np.arange(len(cells) ** 2).reshape(len(cells), -1, 1)
                moved_to = dihedral(numbers, VIEW_ORDER[pieces[number, 2]]).argsort(axis=None)
                rows = np.flatnonzero(piece_of == number)
                down, across = ((places[rows] - corners[rows] + 0.5) * len(cells) // piece).astype(int).T
                features[rows] = cells.reshape(numbers.size, -1)[moved_to[down * len(cells) + across]]
                advance()
        return features
