"""Chooses the tile and the stride, and trains the model that `train_map` maps with."""

import functools
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.errors import KerasRSError, KerasRSWarning, warn
from keras_rs.inference.predictor import Predictor
from keras_rs.maps.learning import candidates
from keras_rs.maps.learning.labelled_raster import LabelledRaster
from keras_rs.maps.learning.probing import CellProbe
from keras_rs.maps.radiometry import sample_sites
from keras_rs.maps.tiling import Layout, ShareCompute
from keras_rs.maps.windows import Cells, WindowTask, classify_window
from keras_rs.models.registry import MODELS
from keras_rs.outputs import staged_file
from keras_rs.progress import status
from keras_rs.runs.folder import Unfinished
from keras_rs.runs.request import Request
from keras_rs.runs.train import train_resumably
from keras_rs.training.linear_head import grouped_folds

_CHIPS = 1000
_EDGE_RADIUS = 3
# Approximate sharing makes the map if it costs less held-out accuracy than this.
_SHARING_LOSS = 0.01
# A shape's samples are mapped in blocks of this side.
_BLOCK = 64


class MapFit(NamedTuple):
    """The comparison of the candidates, the reason for the choice, and how the map is to be made.

    `held_out_logits` are each sample's, from a fit without its shape, or else NaN.
    """

    candidates: pd.DataFrame
    reason: str
    held_out_logits: np.ndarray
    share_compute: ShareCompute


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
    probe = functools.lru_cache(2)(functools.partial(CellProbe, raster, entry, recipe))
    if per_cell:
        backbone = recipe.has_backbone and candidates.suits_backbone(
            samples, raster.imagery.ground_resolution
        )
        tried = candidates.probe_candidates(*sizes, backbone)
    else:
        tried = candidates.network_candidates(*sizes)

    backbone_name = "DINOv2" if "weights" not in request.settings else str(request.settings["weights"])
    held_out = []
    for candidate in tried:
        if candidate.has_backbone and not _can_build(probe, candidate, request):
            break
        name = f"held_out_{candidate.tile}_{candidate.has_backbone}"
        held_out.append(unfinished.array(name, lambda x: probe(x).held_out_logits(), candidate))
    table = candidates.compare(tried[: len(held_out)], held_out, samples, backbone_name)
    chosen = tried[int(table["chosen"].argmax())]
    reason = candidates.explain_choice(table, samples, None if per_cell else request.architecture.name)
    status(reason)

    def fit() -> np.ndarray:
        model, logits = (
            probe(chosen).fit() if per_cell else _fit_on_chips(raster, chosen, request, unfinished)
        )
        metadata = replace(
            model.metadata,
            edge_radius=_EDGE_RADIUS if per_cell and stride is None else None,
            sites=sample_sites(raster.read, raster.image.place),
        )
        with staged_file(unfinished.folder / "model.keras") as stage:
            SceneClassifier(model.preparation, model.network, metadata, model.views).save(stage)
        return logits

    logits = unfinished.array(f"final_{chosen.tile}_{chosen.has_backbone}", fit)
    if logits.ndim == 2:
        return MapFit(table, reason, logits, True)
    exact, approximate = (np.mean((x.argmax(axis=1) == samples.labels)[np.isfinite(x[:, 0])]) for x in logits)
    if exact - approximate < _SHARING_LOSS:
        return MapFit(table, reason, logits[1], "approximate")
    return MapFit(table, reason, logits[0], True)


def _can_build(probe: Any, candidate: candidates.Candidate, request: Request) -> bool:
    """Whether DINOv2 can be had. Without a network there is still a map, unless a setting is at fault."""
    try:
        return bool(probe(candidate))
    except KerasRSError as error:
        if {"weights", "config"} & set(request.settings):
            raise
        warn(f"Going on without DINOv2, which makes maps of aerial imagery much worse. {error}")
        return False


def _fit_on_chips(
    raster: LabelledRaster, chosen: candidates.Candidate, request: Request, unfinished: Unfinished
) -> tuple[SceneClassifier, np.ndarray]:
    """A scene classifier of all shapes, and the held-out logits with exact and with approximate sharing."""
    samples, entry = raster.samples, request.architecture
    scenes, origins = raster.chips(chosen.tile, _CHIPS)
    model = entry.source or (entry.name if entry.name in MODELS else entry.build)

    def train(name: str, rows: np.ndarray) -> SceneClassifier:
        part, checkpoint = scenes.subset(rows.tolist()), unfinished.folder / f"{name}.npz"
        return train_resumably(model, part, request.recipe_name, raster.seed, request.settings, checkpoint)[0]

    def judge(name: str, fit: np.ndarray, held: np.ndarray) -> np.ndarray:
        with warnings.catch_warnings(action="ignore", category=KerasRSWarning):  # The last training says it.
            predictor = Predictor(train(name, fit))
        layout = Layout.of(predictor, raster.image.shape, None, chosen.stride)
        layouts = layout.shared(predictor, True), layout.shared(predictor, "approximate")
        mapped = {x: _mapped_samples(raster, predictor, x, held) for x in set(layouts)}
        probabilities = np.zeros((2, len(held), len(samples.class_names)))
        columns = [samples.class_names.index(label) for label in predictor.class_names]
        probabilities[..., columns] = [mapped[x] for x in layouts]
        probabilities[np.isnan(probabilities).any(axis=-1)] = np.nan
        return np.log(probabilities.clip(1e-12))

    logits = np.full((2, len(samples.table), len(samples.class_names)), np.nan)
    for number, (fit, held) in enumerate(grouped_folds(scenes.labels, samples.groups[origins], raster.seed)):
        rows = np.flatnonzero(np.isin(samples.groups, samples.groups[origins[held]]))
        logits[:, rows] = unfinished.array(f"mapped_{number}", judge, f"fold_{number}", fit, rows)
    return train("final", np.arange(len(scenes))), logits


def _mapped_samples(
    raster: LabelledRaster, predictor: Predictor, layout: Layout, rows: np.ndarray
) -> np.ndarray:
    """The probabilities that a map with this layout has at these samples."""
    positions = raster.samples.positions[rows]
    blocks = np.unique(
        np.column_stack([raster.samples.groups[rows], positions // _BLOCK]), axis=0, return_inverse=True
    )[1]
    probabilities = np.empty((len(rows), len(predictor.class_names)))
    for block in range(blocks.max() + 1):
        cells = positions[blocks == block] // layout.strides
        tiles = layout.down.tiles_over(cells[:, 0]), layout.across.tiles_over(cells[:, 1])
        task = WindowTask(raster.image.files[0], raster.choice, raster.options, layout, *tiles)
        window = classify_window(predictor, task, *task.read(raster.image))
        mapped = Cells.from_sums(window.top, window.sums).probabilities
        probabilities[blocks == block] = mapped[*(cells - (window.top, window.left)).T]
    return probabilities
