"""The report's pictures. Users' text stays out of them, since a browser has fonts for every script."""

import math

import keras
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from keras_rs.data.raster.imagery import Imagery
from keras_rs.layers.precision import all_layers

_COLOURS = {"": "#1f6f8b", "val_": "#d9822b"}
_AXIS_NAMES = {"epoch": "epoch", "round": "boosting round"}
_THUMBNAIL_SIDE, _MOST_FILTERS = 256, 192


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


def first_filters(network: keras.Model) -> np.ndarray | None:
    """The first convolution's filters, side by side."""
    kernels = (
        getattr(layer, "kernel", None) for layer in all_layers(network) if not layer.name.startswith("other_")
    )
    kernel = next(
        (kernel.numpy() for kernel in kernels if kernel is not None and len(kernel.shape) == 4), None
    )
    if kernel is None:
        return None
    filters = np.moveaxis(kernel, -1, 0)[
        :_MOST_FILTERS, :, :, [0, 1, 2] if kernel.shape[2] >= 3 else [0, 0, 0]
    ]
    filters = 0.5 + filters / (2 * np.abs(filters).max(axis=(1, 2, 3), keepdims=True) + 1e-12)
    columns = min(len(filters), 16 if len(filters) <= 64 else 24)
    filters = np.pad(filters, ((0, -len(filters) % columns), (0, 1), (0, 1), (0, 0)), constant_values=1)
    _, height, width, _ = filters.shape
    return (
        filters.reshape(-1, columns, height, width, 3)
        .swapaxes(1, 2)
        .reshape(-1, columns * width, 3)[:-1, :-1]
        .clip(0, 1)
    )


def thumbnail(pixels: np.ndarray, imagery: Imagery) -> np.ndarray:
    """A small RGB picture of a scene that has the bands of `imagery`."""
    step = math.ceil(max(pixels.shape[:2]) / _THUMBNAIL_SIDE)
    bands = [band - 1 for band in imagery.rgb_bands]
    low, high = min(imagery.low[band] for band in bands), max(imagery.high[band] for band in bands)
    return np.nan_to_num((pixels[::step, ::step][..., bands] - low) / ((high - low) or 1), nan=0.5).clip(0, 1)
