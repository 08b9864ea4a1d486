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
    return resized(pixels, np.minimum(pixels.shape[:2], size).tolist(), by_area=True)


def resized(pixels: np.ndarray, size: Sequence[int], by_area: bool = False) -> np.ndarray:
    """Any number of bands at this height and width, by bilinear interpolation or by the mean of each area."""
    import cv2  # It is slow to import.

    method = cv2.INTER_AREA if by_area else cv2.INTER_LINEAR
    parts = np.array_split(pixels, range(_OPENCV_BANDS, pixels.shape[2], _OPENCV_BANDS), axis=2)
    parts = [cv2.resize(part, (size[1], size[0]), interpolation=method) for part in parts]
    return np.dstack(parts) if len(parts) > 1 else np.atleast_3d(parts[0])
