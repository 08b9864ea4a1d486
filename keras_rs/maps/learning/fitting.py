"""Chooses the tile and the stride, and trains the model that `train_map` maps with."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from keras_rs.backbones.hub import model_name
from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.errors import KerasRSError, note
from keras_rs.inference.trained import TrainedModel
from keras_rs.maps.labels.samples import Samples
from keras_rs.maps.labels.seen_ground import fingerprint
from keras_rs.maps.learning import candidates
from keras_rs.maps.learning.labelled_raster import LabelledRaster
from keras_rs.maps.learning.probing import CellProbe, plain_spectra
from keras_rs.maps.radiometry import sample_sites
from keras_rs.maps.tiling import Layout, ShareCompute
from keras_rs.maps.windows import Cells, WindowTask, classify_window
from keras_rs.models.registry import MODELS
from keras_rs.outputs import staged_file
from keras_rs.runs.folder import Unfinished
from keras_rs.runs.request import Request
from keras_rs.runs.train import train_resumably
from keras_rs.training.linear_head import grouped_folds

_CHIPS = 1000
# The cells over which a map is refined.
_EDGE_RADIUS = 3
# Approximate sharing makes the map if it costs less held-out accuracy than this.
_SHARING_LOSS = 0.01
# A shape's samples are mapped in blocks of this side.
_BLOCK = 64


class MapFit(NamedTuple):
    """The comparison of the candidates, the reason for the choice, and how the map is to be made.

    `held_out_logits` are each sample's, from a fit without its shape, or else NaN. The `model` is None
    if an earlier attempt has saved it.
    """

    candidates: pd.DataFrame
    reason: str
    held_out_logits: np.ndarray
    share_compute: ShareCompute
    model: SceneClassifier | None


def choose_and_fit(
    request: Request, tile: int | None, stride: int | None, raster: LabelledRaster, unfinished: Unfinished
) -> MapFit:
    """Compares the candidates on held-out shapes, and saves the chosen one in `unfinished`."""
    samples = raster.samples
    sizes = samples, min(raster.image.shape), tile, stride
    per_cell = request.architecture.for_cells is not None
    # The cell probe also compares the tiles for a scene classifier, which would take much longer.
    entry = request.architecture if per_cell else MODELS["cell_probe"]
    recipe: Any = request.recipe() if per_cell else entry.recipes["fast"]
    is_named = bool({"weights", "config"} & set(request.settings))
    if per_cell:
        resolution = raster.imagery.ground_resolution
        suits = candidates.suits_backbone(samples, resolution) and not raster.is_series
        tried = candidates.probe_candidates(*sizes, recipe.has_backbone and (suits or is_named))
        if tried[-1].has_backbone and candidates.needs_backbone(samples, resolution):
            tried = [candidate for candidate in tried if candidate.has_backbone]
    else:
        tried = candidates.network_candidates(*sizes)

    @functools.cache
    def probe(candidate: candidates.Candidate) -> CellProbe:
        try:
            return CellProbe(raster, entry, recipe, candidate)
        except KerasRSError as error:
            if is_named or not candidate.has_backbone:
                raise
            if not any(unfinished.folder.glob("*.npy")):  # Or the remedy would count as another run.
                unfinished.remove()
            raise KerasRSError(
                f"{error} Without the backbone, `weights=none` gives a map that is worse on aerial imagery."
            ) from error

    held_out = {}
    for candidate in reversed(tried):  # Backbones first: one that cannot be had then costs no training.
        name = f"held_out_{candidate.tile}_{candidate.has_backbone}"
        held_out[candidate] = unfinished.array(name, lambda x: probe(x).held_out_logits, candidate)
    backbone = model_name(recipe.weights or "dinov2") if is_named else "DINOv2"
    table = candidates.compare(tried, [held_out[x] for x in tried], samples, backbone)
    chosen = tried[int(table["chosen"].argmax())]
    reason = candidates.explain_choice(table, samples, None if per_cell else request.architecture.name)
    note(reason)
    saved = None

    def fit() -> np.ndarray:
        nonlocal saved
        model, logits = (
            probe(chosen).fit() if per_cell else _fit_on_chips(raster, chosen, request, unfinished)
        )
        metadata = replace(
            model.metadata,
            training_ground=fingerprint(samples.ground, raster.image.place),
            held_out_accuracy=_accuracy(_best_sharing(logits, samples)[0], samples),
        )
        if not raster.is_series:  # A series' values follow the season's growth, which tells its classes.
            metadata = replace(metadata, sites=sample_sites(raster.reader, raster.reader.extent))
        if per_cell and stride is None:
            # Where fine pixels need a backbone, one pixel's colour is no guide: a shadow looks like water.
            is_aerial = chosen.has_backbone and not candidates.is_coarse(raster.imagery.ground_resolution)
            spectra = None if is_aerial or raster.is_series else plain_spectra(raster, logits)
            metadata = replace(metadata, edge_radius=_EDGE_RADIUS, plain_spectra=spectra)
        saved = SceneClassifier(model.preparation, model.network, metadata, model.views)
        with staged_file(unfinished.folder / "model.keras") as stage:
            saved.save(stage)
        return logits

    logits = unfinished.array(f"final_{chosen.tile}_{chosen.has_backbone}", fit)
    return MapFit(table, reason, *_best_sharing(logits, samples), saved)


def _accuracy(logits: np.ndarray, samples: Samples) -> float | None:
    """The share of the held-out pixels that are right, if there are any."""
    is_judged = np.isfinite(logits[:, 0]) & ~samples.table.duplicated(["row", "column"]).to_numpy()
    is_right = logits.argmax(axis=1) == samples.labels
    return float(is_right[is_judged].mean()) if is_judged.any() else None


def _best_sharing(logits: np.ndarray, samples: Samples) -> tuple[np.ndarray, ShareCompute]:
    """The held-out logits of the way to map. A scene classifier has some for each way to share work."""
    if logits.ndim == 2:
        return logits, True
    exact, approximate = (_accuracy(x, samples) for x in logits)
    if exact is not None and approximate is not None and exact - approximate < _SHARING_LOSS:
        return logits[1], "approximate"
    return logits[0], True


def _fit_on_chips(
    raster: LabelledRaster, chosen: candidates.Candidate, request: Request, unfinished: Unfinished
) -> tuple[SceneClassifier, np.ndarray]:
    """A scene classifier of all shapes, and the held-out logits with exact and with approximate sharing."""
    samples = raster.samples
    entry = request.architecture
    scenes, origins = raster.chips(chosen.tile, _CHIPS)
    model = entry.source or (entry.name if entry.name in MODELS else entry.build)

    def train(name: str, rows: np.ndarray) -> SceneClassifier:
        part = scenes.subset(rows.tolist())
        checkpoint = unfinished.folder / f"{name}.npz"
        return train_resumably(model, part, request.recipe_name, raster.seed, request.settings, checkpoint)[0]

    def judge(name: str, fit: np.ndarray, held: np.ndarray) -> np.ndarray:
        trained = TrainedModel(train(name, fit))
        layout = Layout.of(trained, raster.image.shape, None, chosen.stride)
        layouts = layout.shared(trained, True), layout.shared(trained, "approximate")
        mapped = {x: _mapped_samples(raster, trained, x, held) for x in set(layouts)}
        probabilities = np.zeros((2, len(held), len(samples.class_names)))
        columns = [samples.class_names.index(label) for label in trained.class_names]
        probabilities[..., columns] = [mapped[x] for x in layouts]
        probabilities[np.isnan(probabilities).any(axis=-1)] = np.nan
        return np.log(probabilities.clip(1e-12))

    logits = np.full((2, len(samples.table), len(samples.class_names)), np.nan)
    for number, (fit, held) in enumerate(grouped_folds(scenes.labels, samples.groups[origins], raster.seed)):
        rows = np.flatnonzero(np.isin(samples.groups, samples.groups[origins[held]]))
        logits[:, rows] = unfinished.array(f"mapped_{number}", judge, f"fold_{number}", fit, rows)
    return train("final", np.arange(len(scenes))), logits


def _mapped_samples(
    raster: LabelledRaster, trained: TrainedModel, layout: Layout, rows: np.ndarray
) -> np.ndarray:
    """The probabilities that a map with this layout has at these samples."""
    positions = raster.samples.positions[rows]
    group_and_block = np.column_stack([raster.samples.groups[rows], positions // _BLOCK])
    blocks = np.unique(group_and_block, axis=0, return_inverse=True)[1]
    probabilities = np.empty((len(rows), len(trained.class_names)))
    for block in range(blocks.max() + 1):
        cells = positions[blocks == block] // layout.strides
        tiles = layout.down.tiles_over(cells[:, 0]), layout.across.tiles_over(cells[:, 1])
        task = WindowTask(raster.reader.source, raster.reader.choice, raster.reader.options, layout, *tiles)
        window = classify_window(trained, task, task.read(raster.image))
        mapped = Cells.from_sums(window.top, window.sums).probabilities
        probabilities[blocks == block] = mapped[*(cells - (window.top, window.left)).T]
    return probabilities
