"""The chart of a training's history."""

import math

import pandas as pd
from matplotlib.ticker import MaxNLocator

from keras_rs.pages.figures import Figure

# The prefix of each line's column, its label and its colour.
_LINES = (("", "training", "#1f6f8b"), ("val_", "validation", "#d9822b"))
_AXIS_NAMES = {"epoch": "epoch", "round": "boosting round", "softmax": "step to a weaker weight decay"}


def curves(history: pd.DataFrame) -> Figure:
    """Loss and accuracy over each stage of training."""
    panels = [
        (str(stage), rows, measure)
        for stage, rows in history.groupby("stage", sort=False)
        for measure in ("loss", "accuracy")
        if measure in rows and rows[measure].notna().any()
    ]
    lines = math.ceil(len(panels) / 2)
    figure = Figure(figsize=(9, 2.9 * lines), layout="constrained")
    for place, (stage, rows, measure) in enumerate(panels, 1):
        axes = figure.add_subplot(lines, 2, place)
        marker = "o" if len(rows) < 20 else None
        for prefix, label, colour in _LINES:
            if prefix + measure in rows and rows[prefix + measure].notna().any():
                axes.plot(rows["step"], rows[prefix + measure], color=colour, marker=marker, label=label)
        axes.set(xlabel=_AXIS_NAMES.get(stage, f"L-BFGS iteration, {stage}"), ylabel=measure)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(frameon=False)
    return figure
