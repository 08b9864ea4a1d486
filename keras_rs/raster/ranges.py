"""Notices imagery whose values or resolution are far from a model's training scenes."""

import math

import numpy as np

from keras_rs.errors import warn
from keras_rs.raster.imagery import Imagery
from keras_rs.raster.options import ReadOptions

_REMEDY = "Bring them to that range with --scale and --offset."


def sample_pixels(pixels: np.ndarray, most: int) -> np.ndarray:
    """About `most` evenly spread pixels that have no missing band, as pixels x bands."""
    step = math.ceil(math.sqrt(pixels.shape[0] * pixels.shape[1] / most))
    for candidates in (pixels[step // 2 :: step, step // 2 :: step], pixels):
        rows = candidates.reshape(-1, pixels.shape[-1])
        rows = rows[~np.isnan(rows).any(axis=1)]
        if len(rows):
            break
    return rows[:: max(1, len(rows) // most)].copy()


def value_range(pixels: np.ndarray) -> np.ndarray | None:
    """A scene's low and high value per band (2 x bands), or None if it is empty."""
    sample = sample_pixels(pixels, 1024)
    if not len(sample):
        return None
    margin = len(sample) // 100
    return np.sort(sample, axis=0)[[margin, -1 - margin]]


class RangeWatch:
    """Compares the value ranges of scenes with those of training, and warns once."""

    def __init__(self, imagery: Imagery, options: ReadOptions) -> None:
        self.imagery, self.options = imagery, options
        self.low, self.high = min(imagery.low), max(imagery.high)
        self.floor = np.full(imagery.band_count, np.inf)
        self.ceiling = -np.inf
        self.far: list[str] = []
        self.far_count = 0

    def see(self, name: str, bounds: np.ndarray | None, dtype: str) -> None:
        """Takes note of one scene's `value_range`."""
        # Undeclared black fill says nothing about the scale.
        if bounds is None or not bounds.any() or not self.imagery.is_measured:
            return
        low, high = float(bounds[0].min()), float(bounds[1].max())
        self.floor = np.minimum(self.floor, np.where(bounds[0] == 0, bounds[1], bounds[0]))
        self.ceiling = max(self.ceiling, high)
        if self._is_far(low, high, dtype):
            self.far_count += 1
            self.far = self.far or [f"{name} has values from {low:.4g} to {high:.4g}"]

    def report(self, count: bool = True) -> None:
        """Warns of what was seen. `count` also says how many scenes are far off."""
        trained = f"the model was trained on {self.low:.4g} to {self.high:.4g}"
        if self.far:
            others = f" ({self.far_count - 1} more are as far off)" if count and self.far_count > 1 else ""
            warn(f"{self.far[0]}{others}, but {trained}. {_REMEDY}")
        elif self._is_shifted():
            warn(
                f"The values run from {self.floor.min():.4g} to {self.ceiling:.4g}, but {trained}. Newer "
                f"Sentinel-2 products add 1000 to every value. {_REMEDY}"
            )

    def _is_far(self, low: float, high: float, dtype: str) -> bool:
        imagery, size = self.imagery, max(abs(self.low), abs(self.high))
        same_units = (self.options.scale, self.options.offset) == (imagery.scale, imagery.offset)
        if dtype == imagery.dtype == "uint8" and same_units:
            return False
        # A scene of the same type may just be cloud or water, so it has to be further off.
        factor = 8 if dtype == imagery.dtype and not self.options.rescales else 2
        span = max(self.high - self.low, size / 2)
        is_outside = high > self.high + factor * span / 2 or low < self.low - factor * span / 2
        return (
            is_outside
            or max(abs(low), abs(high)) * 5 * factor < size
            or (dtype == "uint8" and not self.options.rescales and high <= 255 and size > 1000)
        )

    def _is_shifted(self) -> bool:
        # An offset moves the darkest value of every band; land cover rarely does.
        if not (1000 < self.high < 30000 and np.isfinite(self.floor).all()):
            return False
        shift = self.floor - np.array(self.imagery.low)
        return bool(shift.min() > 700 or (self.low > 700 and np.median(shift) < -500))


def check_resolution(name: str, resolution: float | None, imagery: Imagery, zoom: float = 1.0) -> None:
    """Warns if a tile, `zoom` times as wide in pixels as in training, covers much more or less ground."""
    trained = imagery.ground_resolution
    if resolution and trained and not 2 / 3 < resolution * zoom / trained < 3 / 2:
        warn(
            f"{name} has {resolution:.3g} m pixels, and the training scenes had {trained:.3g} m. "
            f"Tiles of {round(max(imagery.tile_size) * trained / resolution)} px would cover the same ground."
        )
