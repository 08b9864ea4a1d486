"""Pictures of what a network's first layers have learnt."""

import keras
import numpy as np

from keras_rs.classifier.structure import structure_of
from keras_rs.classifier.tracing import layer_paths

_MOST_FILTERS = 192


def filter_pictures(network: keras.Model) -> list[np.ndarray]:
    """The first convolution's filters side by side and, for HCSAE, those of its second level."""
    layers = [
        layer
        for path, layer in layer_paths(network).items()
        if getattr(getattr(layer, "kernel", None), "ndim", 0) == 4 and path not in structure_of(network).added
    ]
    if not layers:
        return []
    first = np.asarray(layers[0].kernel)
    above = [
        np.asarray(layer.kernel)
        for layer in layers[1:]
        if getattr(layer, "shows_filters", False) and layer.kernel.shape[2] == first.shape[3]
    ]
    return [_mosaic(first), *(_mosaic(in_pixels(first, kernel)) for kernel in above[:1])]


def in_pixels(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Filters of the second level: at each of their places, the first level's filters by their weights."""
    blocks = np.einsum("hwbu,rcuv->rhcwbv", first, second[..., :_MOST_FILTERS], optimize=True)
    return blocks.reshape(len(second) * len(first), -1, *blocks.shape[-2:])


def _mosaic(kernel: np.ndarray) -> np.ndarray:
    bands = [0, 1, 2] if kernel.shape[2] >= 3 else [0, 0, 0]
    filters = np.moveaxis(kernel, -1, 0)[:_MOST_FILTERS, :, :, bands]
    filters = 0.5 + filters / (2 * np.abs(filters).max(axis=(1, 2, 3), keepdims=True) + 1e-12)
    columns = min(len(filters), 16 if len(filters) <= 64 else 24)
    filters = np.pad(filters, ((0, -len(filters) % columns), (0, 1), (0, 1), (0, 0)), constant_values=1)
    _, height, width, _ = filters.shape
    rows = filters.reshape(-1, columns, height, width, 3).swapaxes(1, 2)
    return rows.reshape(-1, columns * width, 3)[:-1, :-1].clip(0, 1)
