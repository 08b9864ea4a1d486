"""The eight orientations of an image."""

import cv2
import numpy as np

# As `dihedral` numbers them: the four quarter turns, then their mirror images.
VIEW_ORDER = (0, 5, 3, 6, 1, 4, 2, 7)


def dihedral(image: np.ndarray, view: int) -> np.ndarray:
    """One of an image's eight orientations. The first four keep a non-square shape."""
    if not view:
        return image
    if image.dtype != np.float16 or image.shape[2] > 4:
        image = image[:: -1 if view & 1 else 1, :: -1 if view & 2 else 1]
        return image.swapaxes(0, 1) if view & 4 else image
    # OpenCV moves whole pixels, where NumPy would copy a turned view value by value.
    bits: np.ndarray = image.view(np.uint16)
    if view & 3:
        bits = cv2.flip(bits, {1: 0, 2: 1, 3: -1}[view & 3])
    return np.atleast_3d(cv2.transpose(bits) if view & 4 else bits).view(np.float16)
