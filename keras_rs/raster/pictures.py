"""Turns pixel values into pictures: RGB arrays from 0 to 1."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from keras_rs.raster.imagery import Imagery

# Ground is lifted until its median is this bright, so that a few roofs or clouds do not leave it dark.
_LEAST_GREY = 0.35
# A band's span is at least this share of the widest, so that ground of one hue keeps it.
_LEAST_SPAN = 0.6


class Stretch(NamedTuple):
    """Each band's black, its distance from there to white, and a power that lifts dark ground."""

    black: np.ndarray | float
    span: np.ndarray | float
    gamma: float = 1.0

    @classmethod
    def of(cls, pixels: np.ndarray) -> Self:
        """The stretch for these RGB pixels, which removes haze and evens out the bands' gains."""
        values = pixels[np.isfinite(pixels).all(axis=-1)]
        if not values.size:
            return cls(0.0, 1.0)
        black, middle, white = np.percentile(values, [0.5, 50, 99.5], axis=0).astype(np.float32)
        span = white - black
        if not span.any():  # One flat colour.
            return cls(min(black.min(), 0), np.abs(black).max() or 1)
        span = span.clip(_LEAST_SPAN * span.max())
        grey = np.mean((middle - black) / span).clip(_LEAST_GREY**1.7, _LEAST_GREY)
        return cls(black, span, math.log(_LEAST_GREY) / math.log(grey))

    def __call__(self, pixels: np.ndarray, hatch: bool = False) -> np.ndarray:
        """The picture. Missing pixels are white, or with `hatch` striped, as no ground is."""
        picture = ((pixels - self.black) / self.span).clip(0, 1) ** self.gamma
        blank = np.ones((*pixels.shape[:2], 1), np.float32)
        if hatch:
            stripe = max(len(pixels) // 40, 1)
            diagonals = np.indices(blank.shape).sum(axis=0) // stripe
            blank = np.where(diagonals % 3, 0.85, 0.55)
        return np.where(np.isnan(picture).any(axis=-1, keepdims=True), blank, picture)


def shown_bands(imagery: Imagery, wanted: Sequence[int] | None = None) -> list[int]:
    """The indexes of the bands to show as red, green and blue. `wanted` counts from 1."""
    numbers = wanted or imagery.rgb_bands
    if not (wanted or imagery.named_rgb_bands) and imagery.band_count > 4 and numbers[0] == 1:
        numbers = 3, 2, 1  # A multispectral sensor's bands start with blue.
    return [number - 1 for number in numbers]


def thumbnail(pixels: np.ndarray, imagery: Imagery, side: int = 256) -> np.ndarray:
    """A picture, of at most `side` pixels, of a scene that has the bands of `imagery`."""
    step = math.ceil(max(pixels.shape[:2]) / side)
    bands = shown_bands(imagery)
    pixels = pixels[::step, ::step][..., bands].astype(np.float32)
    black = min(imagery.low[band] for band in bands)
    white = max(imagery.high[band] for band in bands)
    # A wrapped model may not know its imagery's range.
    stretch = Stretch(black, white - black) if white > black else Stretch.of(pixels)
    return stretch(pixels, hatch=True)


def overlay(picture: np.ndarray, heat: np.ndarray) -> np.ndarray:
    """A picture under a heat map of its ground: dimmed where that is 0, and yellow where it is 1."""
    import matplotlib  # It is slow to import.

    rows, columns = (
        np.arange(picture.shape[axis]) * heat.shape[axis] // picture.shape[axis] for axis in (0, 1)
    )
    colours = matplotlib.colormaps["inferno"](np.nan_to_num(heat[np.ix_(rows, columns)]))[..., :3]
    return (0.45 * picture + 0.55 * colours).clip(0, 1)
