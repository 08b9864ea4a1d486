"""Figures and pictures. Those for pages hold no users' text: a browser has fonts for more scripts."""

import math
from collections.abc import Sequence

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

_COLOURS = {"": "#1f6f8b", "val_": "#d9822b"}
_AXIS_NAMES = {"epoch": "epoch", "round": "boosting round"}


def curves(history: pd.DataFrame) -> Figure:
    """Loss and accuracy over each stage of training."""
    panels = [
        (str(stage), rows, measure)
        for stage, rows in history.groupby("stage", sort=False)
        for measure in ("loss", "accuracy")
        if rows[measure].notna().any()
    ]
    lines = math.ceil(len(panels) / 2)
    figure = Figure(figsize=(9, 2.9 * lines), layout="constrained")
    for place, (stage, rows, measure) in enumerate(panels, 1):
        axes = figure.add_subplot(lines, 2, place)
        for prefix, label in (("", "training"), ("val_", "validation")):
            if prefix + measure in rows and rows[prefix + measure].notna().any():
                marker = "o" if len(rows) < 20 else None
                axes.plot(
                    rows["step"], rows[prefix + measure], color=_COLOURS[prefix], marker=marker, label=label
                )
        axes.set(xlabel=_AXIS_NAMES.get(stage, f"L-BFGS iteration, {stage}"), ylabel=measure)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(frameon=False)
    return figure


def confusion_matrix(counts: np.ndarray, class_names: Sequence[str]) -> Figure:
    """The counts, shaded by their share of the true class. For a notebook or a paper, so it has the names."""
    side = 3 + 0.28 * len(class_names)
    figure = Figure(figsize=(side, side), layout="constrained")
    axes = figure.add_subplot(xlabel="predicted class", ylabel="true class")
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    axes.set_xticks(range(len(class_names)), class_names, rotation=90, parse_math=False)
    axes.set_yticks(range(len(class_names)), class_names, parse_math=False)
    for row, column in np.argwhere(counts):
        colour = "white" if shares[row, column] > 0.5 else "black"
        axes.text(column, row, str(counts[row, column]), color=colour, size=8, ha="center", va="center")
    return figure


def overlay(picture: np.ndarray, heat: np.ndarray) -> np.ndarray:
    """An RGB picture under a heat map of its size: dimmed where that is 0, and yellow where it is 1."""
    colours = matplotlib.colormaps["inferno"](np.nan_to_num(heat))[..., :3]
    return (0.45 * picture + 0.55 * colours).clip(0, 1)
