"""Chooses the tile and the stride, and fits the model that `train_map` maps with."""

import pkgutil
import warnings
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
from rasterio.windows import Window

from keras_rs.classifier.metadata import Metadata
from keras_rs.classifier.scene_classifier import VIEW_ORDER, SceneClassifier
from keras_rs.data.raster.missing import without_gaps
from keras_rs.data.scenes.pipeline import dihedral
from keras_rs.errors import KerasRSError, KerasRSWarning, warn
from keras_rs.inference.predictor import Predictor
from keras_rs.mapping.windows import padded
from keras_rs.models.registry import MODELS, Architecture
from keras_rs.outputs import staged_file
from keras_rs.progress import progress, status
from keras_rs.runs.folder import Unfinished
from keras_rs.runs.request import Request
from keras_rs.runs.train import train_resumably
from keras_rs.runs.train_map import candidates
from keras_rs.runs.train_map.candidates import Candidate
from keras_rs.runs.train_map.labelled_raster import LabelledRaster
from keras_rs.training.calibration import calibrated
from keras_rs.training.feature_cache import shared_features
from keras_rs.training.linear_head import fit_linear_head, grouped_folds
from keras_rs.training.recipes import Recipe
from keras_rs.version import __version__

_CHIPS = 1000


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

    outputs = Predictor(model).runtime.run((read(*x) for x in pieces.tolist()), len(pieces), per_cell=True)
    features = np.empty((len(table), model.network.get_layer("features").output.shape[-1]), np.float32)
    with progress("Features", len(pieces)) as advance:
        for number, (_, cells) in enumerate(outputs):
            # Turning the cells' own numbers shows where each has gone.
            numbers = np.arange(len(cells) ** 2).reshape(len(cells), -1, 1)
            moved_to = dihedral(numbers, VIEW_ORDER[pieces[number, 2]]).argsort(axis=None)
            rows = np.flatnonzero(piece_of == number)
            down, across = ((positions[rows] - corners[rows] + 0.5) * len(cells) // piece).astype(int).T
            features[rows] = cells.reshape(numbers.size, -1)[moved_to[down * len(cells) + across]]
            advance()
    return features


def choose_and_fit(
    request: Request,
    tile: int | None,
    stride: int | None,
    raster: LabelledRaster,
    unfinished: Unfinished,
) -> tuple[pd.DataFrame, str, np.ndarray]:
    """Compares the candidates on held-out shapes, and saves the chosen one as `model.keras` in `unfinished`.

    Returns the comparison, the reason for the choice, and each sample's held-out logits (or NaN).
    """
    samples = raster.samples
    sizes = samples, min(raster.image.shape), tile, stride
    if per_cell := request.architecture.for_cells is not None:
        probe, recipe = request.architecture, request.recipe()
        backbone = candidates.suits_backbone(samples, raster.imagery.ground_resolution) and _has_backbone(
            request
        )
        tried = candidates.probe_candidates(*sizes, backbone)
    else:  # The cell probe compares the tiles for a scene classifier, which would take much longer.
        probe, recipe = MODELS["cell_probe"], MODELS["cell_probe"].recipes["fast"]
        tried = candidates.network_candidates(*sizes)

    def judge(candidate: candidates.Candidate) -> np.ndarray:
        return fit_cells(raster, probe, recipe, candidate, views=1)[1]

    held_out = [unfinished.array(f"{x.tile}_{x.has_backbone}", judge, x) for x in tried]
    table = candidates.compare(tried, held_out, samples)
    chosen = tried[int(table["chosen"].argmax())]
    reason = candidates.explain_choice(table, samples, None if per_cell else request.architecture.name)
    status(reason)

    def fit() -> np.ndarray:
        if per_cell:
            model, logits = fit_cells(raster, probe, recipe, chosen, vars(recipe)["views"])
        else:
            model, logits = _fit_on_chips(raster, chosen.tile, request, unfinished)
        with staged_file(unfinished.folder / "model.keras") as stage:
            model.save(stage)
        return logits

    return table, reason, unfinished.array(f"final_{chosen.tile}_{chosen.has_backbone}", fit)


def _has_backbone(request: Request) -> bool:
    """Whether DINOv2 can be had. Without a network there is still a map, unless weights were named."""
    recipe: Any = request.recipe()
    try:
        return recipe.has_backbone and bool(request.architecture.builder(2, weights=recipe.weights))
    except KerasRSError as error:
        if "weights" in request.settings:
            raise
        warn(f"Going on without DINOv2, which makes maps of aerial imagery much worse. {error}")
        return False


def _fit_on_chips(
    raster: LabelledRaster, tile: int, request: Request, unfinished: Unfinished
) -> tuple[SceneClassifier, np.ndarray]:
    """A scene classifier of all shapes, and each sample's logits from a fit without its shape, or NaN."""
    samples, entry = raster.samples, request.architecture
    scenes, origins = raster.chips(tile, _CHIPS)
    model = entry.name if entry.name in MODELS else entry.build

    def train(name: str, rows: np.ndarray) -> SceneClassifier:
        part, checkpoint = scenes.subset(rows.tolist()), unfinished.folder / f"{name}.npz"
        return train_resumably(model, part, request.recipe_name, raster.seed, request.settings, checkpoint)[0]

    def judge(name: str, fit: np.ndarray, held: np.ndarray) -> np.ndarray:
        with warnings.catch_warnings(action="ignore", category=KerasRSWarning):  # The last training says it.
            predictor = Predictor(train(name, fit))
        probabilities = np.zeros((len(held), len(samples.class_names)))
        columns = [samples.class_names.index(label) for label in predictor.class_names]
        probabilities[:, columns] = predictor(map(scenes.pixels, held))
        return np.log(probabilities.clip(1e-12))

    logits = np.full((len(samples.table), len(samples.class_names)), np.nan)
    folds = grouped_folds(scenes.labels, samples.groups[origins], raster.seed)
    with shared_features():
        for number, (fit, held) in enumerate(folds):
            logits[origins[held]] = unfinished.array(f"fold_{number}", judge, f"fold_{number}", fit, held)
        return train("final", np.arange(len(scenes))), logits
