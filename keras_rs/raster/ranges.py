"""Tells imagery in other units than a model's training scenes from imagery of other land cover."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from keras_rs.errors import KerasRSError
from keras_rs.raster.bands import Band, Scaling
from keras_rs.raster.choice import BandChoice
from keras_rs.raster.imagery import Imagery
from keras_rs.raster.read_options import ReadOptions

# The usual ways to store one image, each with what leads to values from 0 to 1.
_ADDED = 0.1  # By newer Sentinel-2 products.
_ENCODINGS = (
    *(Scaling(1 / top) for top in (1, 255, 10_000, 65_535)),
    Scaling(1, -_ADDED),
    Scaling(1e-4, -_ADDED),
    Scaling(2.75e-5, -0.2),  # Landsat Collection 2.
)
_MOST_VALUES = 2**21
# The shares of the values that lie in the training's range, from which they fit and up to which they do not.
_FITS = 0.9
_MISFITS = 0.25


class Misfit(NamedTuple):
    """Why values cannot go to a model, and the `scale` and `offset` that would fit, if any would."""

    message: str
    scaling: Scaling | None


def sample_pixels(pixels: np.ndarray, most: int) -> np.ndarray:
    """About `most` evenly spread pixels that have no missing band, as pixels x bands."""
    step = math.ceil(math.sqrt(pixels.shape[0] * pixels.shape[1] / most))
    for candidates in (pixels[step // 2 :: step, step // 2 :: step], pixels):
        rows = candidates.reshape(-1, pixels.shape[-1])
        rows = rows[~np.isnan(rows).any(axis=1)]
        if len(rows):
            break
    return rows[:: max(1, len(rows) // most)].copy()


class UnitCheck:
    """Gathers samples of scenes or of a raster, as the model would get them, and judges their units.

    One scene is judged only by the size of its values. An offset shows only in all of them together.
    """

    def __init__(self, imagery: Imagery, options: ReadOptions) -> None:
        self._imagery = imagery
        self._options = options
        self._samples: list[np.ndarray] = []
        self._size = 0
        self._first: tuple[str, Scaling] | None = None
        self._far: Misfit | None = None
        sources = np.array([band.source or "" for band in imagery.bands])
        self._ranges = [_Range(imagery.bands, sources == source) for source in dict.fromkeys(sources)]

    def see(self, name: str, sample: np.ndarray, dtype: str, choice: BandChoice | None = None) -> None:
        """Takes in the `sample_pixels` of one scene, which is stored as `dtype` and was read by `choice`."""
        imagery = self._imagery
        converted = choice.scalings[0] if choice and choice.scalings else Scaling()
        applied = converted.then(self._options.scaling)
        is_converted = not applied.into(imagery.scaling).is_identity
        is_as_trained = dtype == imagery.dtype and not is_converted
        sample = sample[sample.any(axis=1)]  # Black says nothing about the units.
        if self._far or not (imagery.is_measured and len(sample)) or (is_as_trained and dtype == "uint8"):
            return
        for trained in self._ranges:
            values = sample[:, trained.bands]
            is_bytes = dtype == "uint8" and not is_converted and trained.size > 1000 and values.max() <= 255
            # A scene of the same type may just be cloud or water, so it has to be further off.
            if is_bytes or trained.is_far(values, 8 if is_as_trained else 2):
                self._far = trained.in_decibels(name, values) or self._misfit(name, values, trained, applied)
                return
        if not (choice and choice.has_known_units):
            self._first = self._first or (name, applied)
            self._samples.append(sample)
            self._size += sample.size
        if self._size > _MOST_VALUES:
            self._samples = [np.concatenate(self._samples)[::2]]
            self._size //= 2

    def misfit(self) -> Misfit | None:
        """What is wrong with the units of all that was seen, if anything."""
        if self._far or not self._first:
            return self._far
        name, applied = self._first
        for trained in self._ranges:
            values = np.concatenate(self._samples)[:, trained.bands]
            if misfit := trained.in_decibels(name, values):
                return misfit
            if scaling := trained.added_offset(values) or trained.other_encoding(values):
                return self._misfit(name, values, trained, applied, scaling)
        return None

    def refuse(self) -> None:
        """Raises the misfit, if there is one."""
        if misfit := self.misfit():
            raise KerasRSError(misfit.message)

    def _misfit(
        self, name: str, values: np.ndarray, trained: "_Range", applied: Scaling, fix: Scaling | None = None
    ) -> Misfit:
        if len(self._ranges) > 1:  # `scale` and `offset` would apply to every source.
            return Misfit(f"{trained.compared(name, values)}. Convert that source to those units.", None)
        # What the user gives replaces all that was applied.
        scaling = applied.then(fix or trained.best_scaling(values))
        if scaling.is_identity:  # To give nothing is to ask for the training's scale and offset.
            scaling = Scaling(1, 1e-6)
        return Misfit(f"{trained.compared(name, values)}. They would fit with {scaling.arguments}.", scaling)


class _Range:
    """The values that one source's bands had in training. Its methods take values as pixels x bands."""

    def __init__(self, bands: Sequence[Band], chosen: np.ndarray) -> None:
        self.bands = chosen
        statistics = np.array([(band.low, band.high, band.mean, max(band.std, 1e-9)) for band in bands])
        self.low, self.high, self.mean, self.std = statistics[chosen].T
        self.size = max(abs(self.low.min()), abs(self.high.max()))

    def compared(self, name: str, values: np.ndarray) -> str:
        low, high = _bounds(values)
        return (
            f"{name} has values from {low.min():.4g} to {high.max():.4g}, "
            f"but the model was trained on {self.low.min():.4g} to {self.high.max():.4g}"
        )

    def share_inside(self, values: np.ndarray) -> float:
        """Of the pixels, those that lie in the training's range in nearly all bands."""
        margin = 0.1 * (self.high - self.low)
        is_inside = (values >= self.low - margin) & (values <= self.high + margin)
        return float(np.mean(is_inside.mean(axis=1) >= 0.9))

    def is_far(self, values: np.ndarray, factor: float) -> bool:
        """Whether the values are of another order of magnitude."""
        low, high = _bounds(values)
        room = factor * max(self.high.max() - self.low.min(), self.size / 2) / 2
        is_outside = high.max() > self.high.max() + room or low.min() < self.low.min() - room
        is_tiny = max(abs(low.min()), abs(high.max())) * 5 * factor < self.size
        # Radar power and heights span orders of magnitude in one image, so the bulk must be outside too.
        if is_outside:
            return self.share_inside(values) < _MISFITS
        is_a_dark_class = factor > 2 and high.max() >= self.low.min() and not high.max() < 2 < self.size / 25
        return bool(is_tiny and not is_a_dark_class)

    def in_decibels(self, name: str, values: np.ndarray) -> Misfit | None:
        """Backscatter is mostly negative in decibels, and never as power."""
        with np.errstate(all="ignore"):
            if values.min() >= 0 and np.median(self.mean) < -3:
                fix, converted = "power; convert them to decibels, 10 * log10(value)", 10 * np.log10(values)
            elif self.low.min() >= 0 and np.median(values) < -3:
                fix, converted = "decibels; convert them to power, 10 ** (value / 10)", 10 ** (values / 10)
            else:
                return None
        if self.share_inside(converted) < 0.5:
            return None
        return Misfit(f"{self.compared(name, values)}. They look like {fix}.", None)

    def added_offset(self, values: np.ndarray) -> Scaling | None:
        """Sentinel-2's offset, on either side. It lifts the darkest value of every band alike."""
        if len(self.low) < 2 or not (0.1 < self.size < 3 or 1000 < self.size < 30_000):
            return None
        added = _ADDED * (10_000 if self.size > 1000 else 1)
        floor, _ = _bounds(values)
        is_varied = np.median(values.std(axis=0) / self.std) > 0.5
        for offset, darkest in ((-added, floor), (added, self.low)):
            lift = (self.low - floor) / offset
            if darkest.min() < 0.9 * added or self.share_inside(values + offset) < _FITS:
                continue
            # One bright class lifts them too, but unevenly, and it stays within the training's range.
            is_even = lift.min() > 0.7 and np.median(lift) < 1.3
            if self.share_inside(values) < _MISFITS or (is_even and is_varied):
                return Scaling(1, offset)
        return None

    def other_encoding(self, values: np.ndarray) -> Scaling | None:
        """What makes values fit that lie outside the training's range, unless they are one flat cover."""
        if self.share_inside(values) >= _MISFITS:
            return None
        scaling = self._nearest_encoding(values)
        is_varied = np.median(values.std(axis=0) * scaling.scale / self.std) > 0.5
        is_far = not 1 / 3 < scaling.scale < 3
        return scaling if is_far and is_varied and self._fits(values, scaling) else None

    def best_scaling(self, values: np.ndarray) -> Scaling:
        """A usual one if that fits, else the one between the two ranges."""
        scaling = self._nearest_encoding(values)
        ratio = self.size / max(np.abs(_bounds(values)).max(), 1e-30)
        if self._fits(values, scaling) or 1 / 2 < scaling.scale / ratio < 2:
            return scaling
        return Scaling(float(f"{ratio:.3g}"))

    def _fits(self, values: np.ndarray, scaling: Scaling) -> bool:
        return self.share_inside(values * scaling.scale + scaling.offset) >= 0.75

    def _nearest_encoding(self, values: np.ndarray) -> Scaling:
        def distance(scaling: Scaling) -> float:
            means = values.mean(axis=0) * scaling.scale + scaling.offset
            return float(np.mean(np.abs(means - self.mean) / self.std))

        pairs = itertools.product(_encodings(*_bounds(values)), _encodings(self.low, self.high))
        return min((own.into(trained) for own, trained in pairs), key=distance, default=Scaling())


def _encodings(low: np.ndarray, high: np.ndarray) -> list[Scaling]:
    """Those under which such values could be reflectances."""
    return [
        Scaling(scale, offset)
        for scale, offset in _ENCODINGS
        if low.min() * scale + offset > -0.03 and 0.03 < high.max() * scale + offset < 1.6
    ]


def _bounds(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each band's low and high value, without the outermost hundredth."""
    margin = len(values) // 100
    ordered = np.sort(values, axis=0)
    return ordered[margin], ordered[-1 - margin]
