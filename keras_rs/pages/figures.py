"""Matplotlib figures for a notebook or a paper."""

import io
from collections.abc import Sequence

import matplotlib.figure
import numpy as np


class Figure(matplotlib.figure.Figure):
    """A figure that a notebook shows. Matplotlib's own is a line of text there, unless pyplot is used."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def confusion_matrix(counts: np.ndarray, class_names: Sequence[str]) -> Figure:
    """The counts, shaded by their share of the true class."""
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
