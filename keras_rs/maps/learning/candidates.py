"""Which tiles and strides suit the shapes, and which of them does best on held-out shapes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from keras_rs.maps.labels.samples import Samples
from keras_rs.training.calibration import cross_entropy, fit_temperature

_STATISTICS_TILES = (4, 8, 16, 32, 64)
_BACKBONE_TILES = (112, 224, 448)
# A backbone's middle maps have 16 x 16 positions on a tile, each of 7 px or more.
_POSITIONS = 16
_POSITION_SIDE = 7
_LEAST_BACKBONE_TILE = 28
_COARSE_METRES = 5
# Losses that differ by less are equal. A finer model's thin features are worth more than that.
_SAME_LOSS = 0.01
# The least tile that the zoo's networks can make use of.
_LEAST_NETWORK_TILE = 8


class Candidate(NamedTuple):
    """In pixels: the tile is the ground that decides a cell's class, and the stride is a cell's side."""

    tile: int
    stride: int
    has_backbone: bool = False


def shape_widths(samples: Samples) -> tuple[float, float]:
    """The usual width of a shape of the narrowest class, and of any shape, in pixels."""
    shapes = samples.shapes
    if not shapes["is_point"].all():  # Points that join polygons say nothing of the ground's scale.
        shapes = shapes[~shapes["is_point"]]
    return float(shapes.groupby("label")["width"].median().min()), float(shapes["width"].median())


def probe_candidates(
    samples: Samples, side: int, tile: int | None, stride: int | None, backbone: bool
) -> list[Candidate]:
    """The candidates for the cell probe on a raster whose shorter side is `side`, the simplest first."""
    narrowest, usual = shape_widths(samples)
    # Inside a shape, more blur always looks better, so a tile may not reach far beyond the shapes.
    # A point has no width, but may lie at an edge, which shows too much blur for what it is.
    reach = side / 4 if usual == 1 else 2 * usual
    plain = [tile] if tile else _up_to(_STATISTICS_TILES, reach, stride)
    deep = [tile] if tile else _up_to(_BACKBONE_TILES, min(_POSITIONS * reach / 8, side), stride)
    candidates = [Candidate(x, stride or _power_of_two(narrowest / 4, x / 16, x / 4)) for x in plain]
    for x in deep if backbone else ():
        if x >= _LEAST_BACKBONE_TILE:
            position = max(x / _POSITIONS, _POSITION_SIDE)
            cell = stride or _power_of_two(narrowest / 2, position / 1.75, position / 0.875)
            candidates.append(Candidate(x, cell, has_backbone=True))
    return candidates


def is_coarse(resolution: float | None) -> bool:
    """Whether the pixels are a satellite's, too large to show cars, shadows and roofs."""
    return (resolution or 0) > _COARSE_METRES


def suits_backbone(samples: Samples, resolution: float | None) -> bool:
    """False for points and small shapes on satellite imagery.

    A backbone would mix several fields there, and shapes that lie inside the fields do not show the harm.
    """
    return not is_coarse(resolution) or shape_widths(samples)[1] >= 2 * _POSITION_SIDE


def needs_backbone(samples: Samples, resolution: float | None) -> bool:
    """True for wide shapes on aerial imagery, where statistics alone would not do better."""
    return not is_coarse(resolution) and shape_widths(samples)[1] >= 2 * _POSITION_SIDE


def network_candidates(samples: Samples, side: int, tile: int | None, stride: int | None) -> list[Candidate]:
    """The candidates for a scene classifier. Its cells average the tiles over them, so a quarter will do."""
    tiles = [x.tile for x in probe_candidates(samples, side, tile, stride, backbone=False)]
    tiles = tiles if tile else sorted({min(max(x, _LEAST_NETWORK_TILE), side) for x in tiles})
    return [Candidate(x, min(stride or max(x // 4, 1), x)) for x in tiles]


def _up_to(tiles: Sequence[int], most: float, stride: int | None) -> list[int]:
    """The tiles that are at most `most`, and always the smallest that is no smaller than the stride."""
    usable = [x for x in tiles if x >= (stride or 1)] or [int(stride or 1)]
    return [x for x in usable if x <= most] or usable[:1]


def _power_of_two(wanted: float, least: float, most: float) -> int:
    return 2 ** max(math.floor(math.log2(min(max(wanted, least), most))), 0)


def compare(
    candidates: Sequence[Candidate],
    held_out: Sequence[np.ndarray],
    samples: Samples,
    backbone: str = "DINOv2",
) -> pd.DataFrame:
    """A row per candidate, from its held-out logits. `chosen` is the first that is as good as the best.

    As good means that its loss is within one standard error of the least, taken over the groups of shapes.
    """
    judged = np.isfinite(held_out[0]).all(axis=1)
    rows = [(f"{backbone} and " * x.has_backbone + "local statistics", x.tile, x.stride) for x in candidates]
    table = pd.DataFrame(rows, columns=["features", "tile", "stride"])
    if not judged.any():
        return table.assign(accuracy=None, loss=None, chosen=table.index == 0)
    truth = samples.labels[judged]
    shapes = np.unique(samples.groups[judged], return_inverse=True)[1]
    weights = samples.weights[judged] / samples.weights[judged].sum()
    targets = np.eye(len(samples.class_names))[truth]
    losses = []
    for logits in (x[judged] for x in held_out):
        calibrated = logits / fit_temperature(logits, targets, False, weights)
        losses.append(np.bincount(shapes, weights * cross_entropy(calibrated, targets, False)))
    totals = np.sum(losses, axis=1)
    excess = np.array(losses) - losses[totals.argmin()]
    is_as_good = excess.sum(axis=1) <= np.maximum(excess.std(axis=1) * math.sqrt(excess.shape[1]), _SAME_LOSS)
    accuracies = [weights @ (logits[judged].argmax(axis=1) == truth) for logits in held_out]
    return table.assign(accuracy=accuracies, loss=totals, chosen=table.index == is_as_good.argmax())


def explain_choice(table: pd.DataFrame, samples: Samples, model: str | None) -> str:
    """What was chosen and why, for the user. `model` names a scene classifier."""
    row = table[table["chosen"]].iloc[0]
    narrowest, usual = shape_widths(samples)
    sizes = f"a tile of {row['tile']} px and a stride of {row['stride']} px"
    text = f"Chose {model or row['features']}, with {sizes}."
    if usual > 1:
        text += f" The shapes are about {usual:.0f} px wide, and {narrowest:.0f} px in the narrowest class."
    if len(table) == 1:
        return text
    if row["loss"] is None:
        return f"{text} No shape could be held out, so this is simply the smallest tile."
    by = ", judged by a quick model on local statistics" if model else ""
    return f"{text} Of {len(table)} candidates, it is the simplest of the best on held-out shapes{by}."
