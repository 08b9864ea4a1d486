"""Cross-validates and fits a model that answers per cell, on a raster's labelled pixels."""

import math
import pkgutil
from collections.abc import Iterable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import softmax

from keras_rs.classifier.metadata import Metadata
from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.inference.predictor import Predictor
from keras_rs.layers.layout import standard_config
from keras_rs.maps.learning.candidates import Candidate
from keras_rs.maps.learning.labelled_raster import LabelledRaster
from keras_rs.maps.tiling import Layout
from keras_rs.models.registry import Architecture
from keras_rs.progress import progress
from keras_rs.raster.missing import without_gaps
from keras_rs.scenes.orientations import VIEW_ORDER, dihedral
from keras_rs.training.calibration import calibrated
from keras_rs.training.linear_head import LinearHead, fit_linear_head
from keras_rs.version import __version__

# The examples that are drawn on made edges. Together they weigh half as much as the shapes.
_EDGE_EXAMPLES = 1800
_EDGE_SHARE = 0.5
# The pixels that stand for the whole raster, and the cells of the pieces that they are drawn from.
_POOL = 4000
_POOL_CELLS = 2**18
_FEWEST_POOL_PIECES = 64


class CellProbe:
    """One candidate's network, and the features that it gives the raster."""

    def __init__(
        self, raster: LabelledRaster, entry: Architecture, recipe: Any, candidate: Candidate
    ) -> None:
        if not candidate.has_backbone:
            recipe = recipe.updated({"weights": None, "config": None})
        names = tuple(raster.samples.class_names)
        build = pkgutil.resolve_name(str(entry.for_cells))
        with standard_config():
            fitted, piece = build(
                len(names), raster.imagery, recipe, raster.seed, candidate.tile, candidate.stride
            )
        imagery = replace(raster.imagery, tile_size=(piece, piece))
        record = asdict(recipe) | candidate._asdict()
        metadata = Metadata(entry.name, names, imagery, record, raster.seed, __version__)
        self.raster = raster
        self.candidate = candidate
        self.model = SceneClassifier(
            fitted.preparation, fitted.network, replace(metadata, cell_size=candidate.stride)
        )
        self.predictor = cell_predictor(self.model, recipe.precision)

    def held_out_logits(self) -> np.ndarray:
        """Each sample's logits from a fit without its shape, or NaN. One view will do to compare."""
        return self._fit_head(views=1)[0].held_out_logits

    def fit(self) -> tuple[SceneClassifier, np.ndarray]:
        """The model that all shapes train, and the held-out logits of the same recipe."""
        samples, metadata = self.raster.samples, self.model.metadata
        head, features = self._fit_head(metadata.recipe["views"])
        targets = np.eye(len(samples.class_names))[samples.labels]
        metadata = calibrated(
            metadata, head.held_out_logits, targets, features, samples.groups, samples.weights
        )

        # People draw as many shapes for a rare class as for a common one. So the shapes' shares give way to
        # those that the model finds in the raster: one step of Saerens, Latinne and Decaestecker (2002).
        shift = np.zeros(len(samples.class_names), np.float32)
        if len(pool := random_cells(self.raster, self.predictor)):
            logits = head.logits(cell_features(self.raster, self.predictor, pool)[1])
            found = softmax(logits / metadata.temperature, axis=1).mean(axis=0).clip(1 / len(pool))
            drawn = np.average(targets, axis=0, weights=samples.weights)
            # Points lie at edges too, and so place the borders between classes by themselves.
            strength = np.average(~samples.shapes["is_point"][samples.groups], weights=samples.weights)
            shift[:] = strength * metadata.temperature * np.log(found / drawn)
        self.model.network.get_layer("logits").set_weights([head.kernel, head.bias + shift])
        return SceneClassifier(
            self.model.preparation, self.model.network, metadata
        ), head.held_out_logits + shift

    def _fit_head(self, views: int) -> tuple[LinearHead, np.ndarray]:
        """The classifier with the samples' held-out logits, and the samples' features."""
        samples = self.raster.samples
        view = samples.table.groupby("shape").cumcount().to_numpy() % views
        features = own = cell_features(self.raster, self.predictor, samples.positions, view)[1]
        rows = np.arange(len(own))
        weights = samples.weights
        # A backbone knows edges from its pretraining, and made ones only mislead it.
        if self.raster.patches and not self.candidate.has_backbone:
            on_edges, origins = self._made_edges()
            features = np.vstack([own, on_edges])
            rows = np.append(rows, origins)
            weights = np.append(weights, np.full(len(origins), _EDGE_SHARE * weights.sum() / len(origins)))
        targets = np.eye(len(samples.class_names))[samples.labels[rows]]
        head = fit_linear_head(features, targets, weights, samples.groups[rows], seed=self.raster.seed)
        return replace(head, held_out_logits=head.held_out_logits[: len(own)]), own

    def _made_edges(self) -> tuple[np.ndarray, np.ndarray]:
        """The features of cells in patchworks of the shapes, and the sample whose patch each lies on.

        Shapes lie in interiors. From them alone, any contrast looks like the class with the roughest texture.
        """
        random = np.random.default_rng(self.raster.seed)
        origins, patches = (np.array(parts) for parts in zip(*self.raster.patches, strict=True))
        piece = self.model.tile_size[0]
        side = patches.shape[1] if self.candidate.tile > patches.shape[1] // 2 else patches.shape[1] // 2
        first = (patches.shape[1] - side) // 2
        patches = patches[:, first : first + side, first : first + side]
        across = math.ceil(piece / side)
        chosen = random.integers(len(patches), size=(math.ceil(len(patches) / across**2), across, across))
        pieces = (np.vstack([np.hstack(row) for row in patches[grid]])[:piece, :piece] for grid in chosen)
        piece_of = random.integers(len(chosen), size=_EDGE_EXAMPLES)
        positions = random.integers(piece, size=(_EDGE_EXAMPLES, 2))
        features = _cells_at(self.predictor, pieces, len(chosen), piece_of, positions)[1]
        return features, origins[chosen[piece_of, *(positions // side).T]]


def cell_predictor(model: SceneClassifier | Path, precision: str = "auto") -> Predictor:
    """A predictor that keeps the backbone's tokens, for the next step and for the next run."""
    return Predictor(model, "float32" if precision == "auto" else precision, keep=True)


def cell_features(
    raster: LabelledRaster, predictor: Predictor, positions: np.ndarray, views: np.ndarray | int = 0
) -> list[np.ndarray]:
    """The probabilities and the features of the cells at these rows and columns, each in one of the views.

    The first view's pieces are the map's tiles. Each other view has a fixed grid of its own. So the backbone
    sees no pixels twice, whatever the labels are.
    """
    layout = Layout.of(predictor, raster.image.shape, None, None)
    side = layout.down.tile
    views = np.broadcast_to(views, len(positions))
    shifts = np.random.default_rng(raster.seed).integers(side, size=(len(VIEW_ORDER), 2))[views]
    corners = ((positions + shifts) // side * side - shifts).clip(
        0, np.subtract(raster.image.shape, side).clip(0)
    )
    for index, axis in enumerate((layout.down, layout.across)):
        corners[views == 0, index] = axis.nearest_origins(positions[views == 0, index])
    pieces, piece_of = np.unique(np.column_stack([corners, views]), axis=0, return_inverse=True)

    turned = positions - corners
    for view in np.unique(views):  # Turning the pixels' own numbers shows where each has gone.
        moved_to = dihedral(np.arange(side**2).reshape(side, side, 1), VIEW_ORDER[view]).argsort(axis=None)
        turned[views == view] = np.column_stack(np.divmod(moved_to[turned[views == view] @ (side, 1)], side))
    images = (
        dihedral(without_gaps(raster.tile(top, left, side)), VIEW_ORDER[view]) for top, left, view in pieces
    )
    return _cells_at(predictor, images, len(pieces), piece_of, turned)


def random_cells(raster: LabelledRaster, predictor: Predictor) -> np.ndarray:
    """The rows and columns of valid pixels all over the raster, in as many tiles as are quick to classify."""
    layout = Layout.of(predictor, raster.image.shape, None, None)
    tiles = max(_POOL_CELLS * layout.down.stride**2 // layout.down.tile**2, _FEWEST_POOL_PIECES)
    return raster.random_pixels(layout, tiles, _POOL)


def _cells_at(
    predictor: Predictor,
    pieces: Iterable[np.ndarray],
    count: int,
    piece_of: np.ndarray,
    positions: np.ndarray,
) -> list[np.ndarray]:
    """The probabilities and the features at pixels of `count` pieces. `piece_of` says which each lies in."""
    found: list[np.ndarray] = []
    side = predictor.metadata.imagery.tile_size[0]
    with progress("Features", count) as advance:
        for number, outputs in enumerate(predictor.runtime.run(iter(pieces), count, per_cell=True)):
            found = found or [np.empty((len(positions), x.shape[-1]), np.float32) for x in outputs]
            rows = np.flatnonzero(piece_of == number)
            cells = ((positions[rows] + 0.5) * len(outputs[0]) // side).astype(int)
            for values, output in zip(found, outputs, strict=True):
                values[rows] = output[*cells.T]
            advance()
    return found
