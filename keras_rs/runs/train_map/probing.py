"""Cross-validates and fits a model that answers per cell, on a raster's labelled pixels."""

import pkgutil
from dataclasses import asdict, replace

import numpy as np
from rasterio.windows import Window

from keras_rs.classifier.metadata import Metadata
from keras_rs.classifier.scene_classifier import VIEW_ORDER, SceneClassifier
from keras_rs.data.raster.missing import without_gaps
from keras_rs.data.scenes.pipeline import dihedral
from keras_rs.inference.predictor import Predictor
from keras_rs.mapping.windows import padded
from keras_rs.models.registry import Architecture
from keras_rs.progress import progress
from keras_rs.runs.train_map.candidates import Candidate
from keras_rs.runs.train_map.labelled_raster import LabelledRaster
from keras_rs.training.calibration import calibrated
from keras_rs.training.linear_head import fit_linear_head
from keras_rs.training.recipes import Recipe
from keras_rs.version import __version__


def fit_cells(
    raster: LabelledRaster, entry: Architecture, recipe: Recipe, candidate: Candidate, views: int
) -> tuple[SceneClassifier, np.ndarray]:
    """The model that all shapes train, and each sample's logits from a fit without its shape, or NaN."""
    samples, names = raster.samples, tuple(raster.samples.class_names)
    if not candidate.has_backbone:
        recipe = recipe.updated({"weights": None, "config": None})
    build = pkgutil.resolve_name(str(entry.for_cells))
    fitted, piece = build(len(names), raster.imagery, recipe, raster.seed, candidate.tile, candidate.stride)
    imagery = replace(raster.imagery, tile_size=(piece, piece))
    record = asdict(recipe) | candidate._asdict()
    metadata = Metadata(entry.name, names, imagery, record, raster.seed, __version__)
    metadata = replace(metadata, cell_size=candidate.stride)
    features = _features(raster, SceneClassifier(fitted.preparation, fitted.network, metadata), views)

    targets = np.eye(len(names))[samples.labels]
    head = fit_linear_head(features, targets, groups=samples.groups, seed=raster.seed)
    fitted.network.get_layer("logits").set_weights([head.kernel, head.bias])
    metadata = calibrated(metadata, head.held_out_logits, targets, features, samples.groups)
    return SceneClassifier(fitted.preparation, fitted.network, metadata), head.held_out_logits


def _features(raster: LabelledRaster, model: SceneClassifier, views: int) -> np.ndarray:
    """The features of each sample's cell, in one of the views. Each view has its own grid of pieces."""
    table, piece, shape = raster.samples.table, model.tile_size[0], np.array(raster.image.shape)
    view = table.groupby("shape").cumcount().to_numpy() % views
    shifts = np.random.default_rng(raster.seed).integers(piece, size=(views, 2))[view]
    positions = table[["row", "column"]].to_numpy()
    corners = ((positions + shifts) // piece * piece - shifts).clip(0, (shape - piece).clip(0))
    pieces, piece_of = np.unique(np.column_stack([corners, view]), axis=0, return_inverse=True)

    def read(top: int, left: int, view: int) -> np.ndarray:
        height, width = np.minimum(shape, piece).tolist()
        pixels = padded(raster.read(Window(left, top, width, height)), (piece, piece))
        return without_gaps(dihedral(pixels, VIEW_ORDER[view]))

    batches = Predictor(model).runtime.run((read(*x) for x in pieces.tolist()), features=True, per_cell=True)
    features = np.empty((len(table), model.network.get_layer("features").output.shape[-1]), np.float32)
    with progress("Features", len(pieces)) as advance:
        for number, cells in enumerate(cells for _, batch in batches for cells in batch):
            # Turning the cells' own numbers shows where each has gone.
            numbers = np.arange(len(cells) ** 2).reshape(len(cells), -1, 1)
            moved_to = dihedral(numbers, VIEW_ORDER[pieces[number, 2]]).argsort(axis=None)
            rows = np.flatnonzero(piece_of == number)
            down, across = ((positions[rows] - corners[rows] + 0.5) * len(cells) // piece).astype(int).T
            features[rows] = cells.reshape(numbers.size, -1)[moved_to[down * len(cells) + across]]
            advance()
    return features
