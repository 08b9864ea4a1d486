"""Lets a scene with gaps be classified from its valid pixels."""

import numpy as np

# A scene or tile with a smaller share of valid pixels gets no class.
MIN_VALID_SHARE = 0.25
# Each reflection doubles the valid part. What is left after these lies among specks, and copies the nearest.
_REFLECTIONS = 5


def valid_pixels(pixels: np.ndarray) -> np.ndarray:
    """Where a scene has a value in some band, as height x width."""
    return ~np.isnan(pixels).all(axis=-1)


def from_valid_pixels(pixels: np.ndarray) -> np.ndarray | None:
    """The scene without its gaps, or None if too little of it is valid."""
    if not np.isnan(pixels.min()):
        return pixels
    return None if valid_pixels(pixels).mean() < MIN_VALID_SHARE else without_gaps(pixels)


def without_gaps(pixels: np.ndarray) -> np.ndarray:
    """A scene that has a valid pixel, with its valid part mirrored into its gaps.

    A flat fill would look like a class of its own, such as water or a field; a mirror keeps the texture.
    A band with no value at all stays NaN, and the model gives it the training mean.
    """
    missing = np.isnan(pixels)
    if not missing.any():
        return pixels
    empty = missing.all(axis=-1)
    filled = pixels[_mirror_sources(empty)] if empty.any() else pixels.copy()
    for band in np.flatnonzero((missing != empty[..., None]).any(axis=(0, 1))):
        if not missing[..., band].all():
            filled[..., band] = pixels[..., band][_mirror_sources(missing[..., band])]
    return filled


def _mirror_sources(missing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each pixel, the row and column of the valid one that stands in for it."""
    from scipy import ndimage  # Slow to import, and most scenes have no gap.

    sources, missing = np.indices(missing.shape), missing.copy()
    last = np.array(missing.shape)[:, None] - 1
    for reflections in range(_REFLECTIONS, -1, -1):
        gaps = np.array(np.nonzero(missing))
        if not gaps.size:
            break
        edge = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)[:, *gaps]
        images = last - np.abs(last - np.abs(2 * edge - gaps)) if reflections else edge
        is_found = ~missing[*images]
        gaps, images = gaps[:, is_found], images[:, is_found]
        sources[:, *gaps], missing[*gaps] = sources[:, *images], False
    return sources[0], sources[1]
