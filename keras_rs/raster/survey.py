"""What a raster's values say that its tags do not."""

import math
from typing import Literal

import numpy as np

from keras_rs.raster.imagery import LARGEST_VALUE

# What a last band tagged as alpha holds. A blank one, all zero, could be either.
Alpha = Literal["none", "transparency", "data", "blank"]
_OPAQUE = frozenset({1, *(2**bits - 1 for bits in range(8, 17))})
# The usual values of undeclared fill.
FILL_VALUES = frozenset({0, 255, 4095, 32767, 65535, -999, -9999, -99999, -32767, -32768})
# Those that mark holes wherever no other value is near them.
_SENTINELS = (-999, -9999, -99999, -32767, -32768, 32767, 65535)


def judge_alpha(values: np.ndarray) -> Alpha:
    """Tells transparency, which is mostly opaque where it is not clear, from a band of data."""
    shown = values[values > 0]
    if not shown.size:
        return "blank"
    top = shown.max()
    is_opaque = top.item() in _OPAQUE and 2 * np.count_nonzero(shown == top) > shown.size
    return "transparency" if is_opaque else "data"


def level_of(values: np.ndarray, missing: np.ndarray | None) -> float | None:
    """The size of the larger values, to the nearest power of two, or None if there are none."""
    if values.dtype == np.uint8:
        return 128.0
    grid = tuple(slice(None, None, 1 + side // 16) for side in values.shape[:2])
    sample = values[grid] if missing is None else values[grid][~missing[grid]]
    sizes = np.abs(sample[~np.isin(sample, list(FILL_VALUES - {255, 4095}))].astype(float))
    sizes = np.sort(sizes[sizes < LARGEST_VALUE])
    return 2.0 ** round(math.log2(sizes[len(sizes) * 9 // 10])) if len(sizes) else None


def lacking_bands(values: np.ndarray, missing: np.ndarray | None) -> set[int]:
    """The bands that have no value in over a tenth of the pixels where another has one."""
    if values.dtype.kind == "f" and np.isnan(values.min()):
        missing = np.isnan(values) if missing is None else missing | np.isnan(values)
    if missing is None:
        return set()
    counts = np.count_nonzero(~missing[::4, ::4], axis=(0, 1))
    return set(np.flatnonzero(counts < 0.9 * counts.max()).tolist())


def sentinels_in(values: np.ndarray) -> dict[float, np.ndarray]:
    """The values such as -9999 that no other value of their band comes near, and where they are."""
    if values.dtype.itemsize == 1:
        return {}
    low = np.fmin.reduce(values, axis=None)
    high = np.fmax.reduce(values, axis=None)
    holes = {}
    for value in _SENTINELS:
        if low <= value <= high and (is_hole := values == value).any():
            is_near = np.abs(values.astype(np.float32) - value) < abs(value) / 2
            is_hole &= ~(is_near & ~np.isin(values, _SENTINELS)).any(axis=(0, 1))
            if is_hole.any():
                holes[float(value)] = is_hole
    return holes
