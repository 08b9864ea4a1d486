"""Chooses the tile and the stride, and trains the model that `train_map` maps with."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from keras_rs.data.raster.imagery import Imagery
from keras_rs.errors import KerasRSError, warn
from keras_rs.mapping.source import check_sizes
from keras_rs.models.pretrained.recipes import CellProbeRecipe
from keras_rs.models.registry import find_model
from keras_rs.outputs import staged_file
from keras_rs.progress import status
from keras_rs.runs.request import Request
from keras_rs.runs.train_map.candidates import (
    compare,
    explain_choice,
    network_candidates,
    probe_candidates,
    suits_backbone,
)
from keras_rs.runs.train_map.labelled_raster import LabelledRaster
from keras_rs.runs.train_map.unfinished import Unfinished


@dataclass(frozen=True)
class Method:
    """What the user asks for. Without a `model`, it is the cell probe."""

    model: str | Callable[..., Any] | None
    recipe: str
    settings: Mapping[str, Any]
    tile: int | None
    stride: int | None
    seed: int

    def __post_init__(self) -> None:
        check_sizes(tile=self.tile, stride=self.stride)
        if self.tile and self.stride and self.stride > self.tile:
            raise KerasRSError(
                f"A stride of {self.stride} px is more than the tile of {self.tile} px. Lower it."
            )
        if self.model is not None:
            Request.of(self.model, self.recipe, self.settings, self.seed)
        elif self.recipe != "fast":
            raise KerasRSError(f"The recipe {self.recipe!r} needs a --model. The default one has no recipes.")
        elif not 0 <= self.seed < 2**30:
            raise KerasRSError(f"The seed must be from 0 to {2**30 - 1}; got {self.seed}.")
        self.probe_recipe()

    def probe_recipe(self) -> CellProbeRecipe:
        """The cell probe's recipe. With a `model`, the probe only compares the tiles."""
        return CellProbeRecipe().updated(self.settings if self.model is None else {})

    @property
    def name(self) -> str | None:
        """The model's name, unless it is the cell probe."""
        return None if self.model is None else find_model(self.model).name


@dataclass(frozen=True)
class Choice:
    """The trained model's file, its sizes, why those, and each sample's held-out logits (or NaN)."""

    model: Path
    tile: int
    stride: int
    reason: str
    candidates: pd.DataFrame
    held_out_logits: np.ndarray


def choose_and_fit(
    method: Method, raster: LabelledRaster, imagery: Imagery, unfinished: Unfinished
) -> Choice:
    """Compares the candidates on held-out shapes, and trains the chosen one on all shapes."""
    from keras_rs.runs.train_map.probing import CellProbe  # These start TensorFlow.
    from keras_rs.runs.train_map.zoo import fit_on_chips

    samples, side, path = raster.samples, min(raster.image.shape), unfinished.folder / "model.keras"
    recipe, sizes = method.probe_recipe(), (samples, side, method.tile, method.stride)
    if method.model is None:
        backbone = suits_backbone(samples, imagery.ground_resolution) and _has_weights(recipe, method)
        candidates = probe_candidates(*sizes, backbone)
    else:
        candidates = network_candidates(*sizes)
    held_out = [
        unfinished.array(
            f"{x.tile}_{x.has_backbone}", lambda x: CellProbe(raster, imagery, x, recipe).held_out_logits(), x
        )
        for x in candidates
    ]
    table = compare(candidates, held_out, samples)
    chosen = candidates[int(table["chosen"].argmax())]
    reason = explain_choice(table, samples, method.name, method.stride is not None)
    status(reason)

    def fit() -> np.ndarray:
        if method.model is None:
            model, logits = CellProbe(raster, imagery, chosen, recipe).fit()
        else:
            model, logits = fit_on_chips(
                raster, chosen.tile, method.model, method.recipe, method.settings, unfinished
            )
        with staged_file(path) as stage:
            model.save(stage)
        return logits

    logits = unfinished.array(f"final_{chosen.tile}_{chosen.has_backbone}", fit)
    return Choice(path, chosen.tile, chosen.stride, reason, table, logits)


def _has_weights(recipe: CellProbeRecipe, method: Method) -> bool:
    """Whether DINOv2 can be had. Without a network there is still a map, unless weights were named."""
    from keras_rs.models.pretrained.hub import read_checkpoint

    try:
        return recipe.weights is not None and bool(read_checkpoint(recipe.weights, "dinov2"))
    except KerasRSError as error:
        if "weights" in method.settings:
            raise
        warn(f"Going on without DINOv2, which makes maps of aerial imagery much worse. {error}")
        return False
