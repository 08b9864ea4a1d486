"""What a raster's values say that its tags do not."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np

from keras_rs.raster.imagery import LARGEST_VALUE

# What a last band tagged as alpha holds. A blank one, all zero, could be either.
Alpha = Literal["none", "transparency", "data", "blank"]
# Where a collar is looked for, in halves of the height and width: the corners, and the middle of each edge.
EDGE_POINTS = ((0, 0), (0, 2), (2, 0), (2, 2), (0, 1), (1, 0), (1, 2), (2, 1))
_OPAQUE = frozenset({1, *(2**bits - 1 for bits in range(8, 17))})
FILL_VALUES = frozenset({0, 255, 4095, 32767, 65535, -999, -9999, -99999, -32767, -32768})
# Values that mark holes wherever no other value is near them.
_SENTINELS = (-999, -9999, -99999, -32767, -32768, 32767, 65535)
_LEAST_COLLAR_SHARE = 0.02
# A collar of an unusual value must stand out from imagery of this size, and with this many values.
_LEAST_SIDE, _FEW_VALUES = 32, 16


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


def pixel_at(shape: Sequence[int], point: tuple[int, int]) -> tuple[int, int]:
    """The row and column of one of `EDGE_POINTS`."""
    return (shape[0] - 1) * point[0] // 2, (shape[1] - 1) * point[1] // 2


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


def far_values(values: np.ndarray) -> set[float]:
    """Any other value that recurs at either end, far from all the rest. Glare is nearer than fill."""
    levels, counts = np.unique(values[np.abs(values) < LARGEST_VALUE], return_counts=True)
    if len(levels) <= _FEW_VALUES:
        return set()
    levels = levels.astype(float)
    spread = levels[-2] - levels[1]
    ends = ((0, levels[1] - levels[0], 10), (-1, levels[-1] - levels[-2], 100))
    return {
        float(levels[end])
        for end, gap, factor in ends
        if counts[end] > 3 and gap > factor * spread and levels[end]
    }


def collar_at(values: np.ndarray, point: tuple[int, int], is_whole: bool) -> float | None:
    """The value of a collar that covers this point: a fill around the imagery, the same in every band."""
    row, column = pixel_at(values.shape, point)
    fill, *others = values[row, column].tolist()
    if any(other != fill for other in others) or not abs(fill) < LARGEST_VALUE:
        return None
    # White in the middle of an edge is as often a roof or a cloud.
    if (fill > 0 and 1 in point) or not _runs_along_an_edge(values, row, column):
        return None
    is_usual = fill in FILL_VALUES
    # In one band, flat ground may be a lake in an elevation model.
    if not is_usual and (min(values.shape[:2]) < _LEAST_SIDE or not others):
        return None
    distance = np.abs(np.nan_to_num(values.astype(np.float32), nan=fill) - np.float32(fill)).max(axis=-1)
    if not distance.any():
        return float(fill) if is_usual and others and not is_whole else None
    is_flat = (distance[:, 1:] == distance[:, :-1])[distance[:, 1:] > 0]
    if len(np.unique(distance)) <= _FEW_VALUES or is_flat.mean() > 0.8:  # Classes, or a drawing.
        return None
    # Lossy compression leaves ripples in a collar, near its edge.
    ripples = (0, np.percentile(distance[distance > 0], 75) / 10) if is_usual else (0,)
    return float(fill) if any(_is_cut_off(distance, ripple) for ripple in ripples) else None


def _runs_along_an_edge(values: np.ndarray, row: int, column: int) -> bool:
    """Whether a pixel's value fills two fifths of an edge that it lies on."""
    fill = values[row, column, 0]
    lines = [values[row]] * (row in (0, len(values) - 1)) + [values[:, column]] * (
        column in (0, values.shape[1] - 1)
    )
    return any(np.mean(line == fill) > 0.4 for line in lines)


def _is_cut_off(distance: np.ndarray, ripple: float) -> bool:
    """Tells a collar from shadow or glare, which fade into the scene and recur inside it."""
    from scipy import ndimage  # Slow to import, and seldom needed.

    parts, _ = ndimage.label(distance <= ripple)
    seeds = (pixel_at(distance.shape, point) for point in EDGE_POINTS)
    collar = np.isin(parts, [parts[seed] for seed in seeds if distance[seed] == 0])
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
