"""What a raster's values say that its tags do not."""

import math
from typing import Literal

import numpy as np

from keras_rs.data.raster.imagery import LARGEST_VALUE

# What a last band tagged as alpha holds. A blank one, all zero, could be either.
Alpha = Literal["none", "transparency", "data", "blank"]
CORNERS = ((0, 0), (0, -1), (-1, 0), (-1, -1))
_OPAQUE = frozenset({1, *(2**bits - 1 for bits in range(8, 17))})
FILL_VALUES = frozenset({0, 255, 4095, 32767, 65535, -999, -9999, -99999, -32767, -32768})
_LEAST_COLLAR_SHARE = 0.02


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


def collar_at(values: np.ndarray, corner: tuple[int, int]) -> float | None:
    """The value of a collar that covers this corner: a fill around the imagery, the same in every band."""
    fill, *others = values[corner].tolist()
    if fill not in FILL_VALUES or any(other != fill for other in others):
        return None
    distance = np.abs(np.nan_to_num(values.astype(np.float32), nan=fill) - np.float32(fill)).max(axis=-1)
    if np.mean(distance == 0) < _LEAST_COLLAR_SHARE:
        return None
    if not distance.any():
        return float(fill)
    # Lossy compression leaves ripples in a collar, near its edge.
    ripples = 0, np.percentile(distance[distance > 0], 75) / 10
    return float(fill) if any(_is_cut_off(distance, ripple) for ripple in ripples) else None


def _is_cut_off(distance: np.ndarray, ripple: float) -> bool:
    """Tells a collar from shadow or glare, which fade into the scene and recur inside it."""
    from scipy import ndimage  # Slow to import, and seldom needed.

    parts, _ = ndimage.label(distance <= ripple)
    collar = np.isin(parts, [parts[corner] for corner in CORNERS if distance[corner] == 0])
    area, rest = np.count_nonzero(collar), distance[~collar]
    if area < _LEAST_COLLAR_SHARE * distance.size:
        return False
    depth = ndimage.distance_transform_cdt(~collar)[~collar]
    pieces, _ = ndimage.label(~collar)
    return bool(
        np.mean(distance[collar] == 0) > 0.6
        and np.count_nonzero(rest == 0) < area / 10
        and np.bincount(pieces[~collar]).max() > 0.9 * rest.size
        and np.median(rest[depth <= 2]) > 0.6 * np.median(rest[depth <= 16])
    )
