"""Figures and pictures. Those for pages hold no users' text: a browser has fonts for more scripts."""

from collections.abc import Sequence

import matplotlib
import numpy as np

from keras_rs.scenes.figures import Figure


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
