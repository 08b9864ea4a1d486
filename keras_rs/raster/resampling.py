"""Brings a scene to the state in which a model gets it."""

from collections.abc import Sequence

import numpy as np

from keras_rs.raster.missing import from_valid_pixels

# From this factor on, the model's own bilinear resizing would skip pixels.
_ALIASING_FACTOR = 2
_OPENCV_BANDS = 4


def for_model(pixels: np.ndarray, tile_size: Sequence[int]) -> np.ndarray | None:
    """A scene without gaps and no finer than the training scenes need, or None if it gets no class."""
    filled = from_valid_pixels(pixels)
    return None if filled is None else averaged_down(filled, tile_size)


def averaged_down(pixels: np.ndarray, size: Sequence[int]) -> np.ndarray:
    """A scene of twice `size` or more, averaged down to it as by a coarser sensor. Others as they are."""
    if all(side < _ALIASING_FACTOR * wanted for side, wanted in zip(pixels.shape[:2], size, strict=True)):
        return pixels
    import cv2

    height, width = min(pixels.shape[0], size[0]), min(pixels.shape[1], size[1])
    return np.dstack(
        [
            cv2.resize(
                pixels[..., first : first + _OPENCV_BANDS], (width, height), interpolation=cv2.INTER_AREA
            )
            for first in range(0, pixels.shape[2], _OPENCV_BANDS)
        ]
    )
