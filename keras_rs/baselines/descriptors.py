"""Hand-made descriptors of an 8-bit image: local ones on a grid of windows, and GIST."""

import functools

import cv2
import numpy as np
import scipy.fft

WINDOW, STEP = 16, 8
_SPECTRAL_STEP = 4
_COLOUR_BINS = 32
_NEIGHBOURS = ((0, 0), (0, 1), (0, 2), (1, 2), (2, 2), (2, 1), (2, 0), (1, 0))
_GIST_SIDE, _GIST_GRID, _GIST_SCALES, _GIST_ANGLES = 128, 4, 4, 8


def _grey(image: np.ndarray) -> np.ndarray:
    return image.mean(axis=-1).round().astype(np.uint8)


def _window_histograms(codes: np.ndarray, bins: int) -> np.ndarray:
    """Rows x columns x bins. A window is 2 x 2 cells, so each pixel is counted once."""
    rows, columns = codes.shape[0] // STEP, codes.shape[1] // STEP
    cells = np.add.outer(np.arange(rows * STEP) // STEP * columns, np.arange(columns * STEP) // STEP)
    flat = cells * bins + codes[: rows * STEP, : columns * STEP]
    counts = np.bincount(flat.ravel(), minlength=rows * columns * bins).reshape(rows, columns, bins)
    return (counts[:-1, :-1] + counts[1:, :-1] + counts[:-1, 1:] + counts[1:, 1:]).astype(np.uint16)


def color_histogram(image: np.ndarray) -> np.ndarray:
    """Each window's histogram of each band."""
    planes = np.moveaxis(image // (256 // _COLOUR_BINS), -1, 0)
    return np.concatenate([_window_histograms(plane, _COLOUR_BINS) for plane in planes], axis=-1)


def lbp(image: np.ndarray) -> np.ndarray:
    """Each window's histogram of local binary patterns of eight neighbours."""
    grey = _grey(image)
    padded, codes = np.pad(grey, 1, "edge"), np.zeros(grey.shape, np.int64)
    for bit, (top, left) in enumerate(_NEIGHBOURS):
        codes += (padded[top : top + grey.shape[0], left : left + grey.shape[1]] >= grey) * (1 << bit)
    return _window_histograms(codes, 256)


def sift(image: np.ndarray) -> np.ndarray:
    """Each window's upright SIFT descriptor."""
    rows, columns = (side // STEP - 1 for side in image.shape[:2])
    # OpenCV's descriptor spans six times a key point's size.
    points = [
        cv2.KeyPoint((x + 1) * STEP - 0.5, (y + 1) * STEP - 0.5, WINDOW / 6, 0)
        for y in range(rows)
        for x in range(columns)
    ]
    return np.asarray(cv2.SIFT.create().compute(_grey(image), points)[1], np.uint8).reshape(rows, columns, -1)


def spectral(image: np.ndarray) -> np.ndarray:
    """Each band's mean and standard deviation, in windows of 8 px at a step of 4 px."""
    step = _SPECTRAL_STEP
    rows, columns = image.shape[0] // step, image.shape[1] // step
    pixels = image[: rows * step, : columns * step].astype(np.float32)

    def window_means(values: np.ndarray) -> np.ndarray:
        strips = values.reshape(rows, step, columns, step, -1).sum(axis=1)
        cells = functools.reduce(np.add, (strips[:, :, at] for at in range(step)))
        return (cells[:-1, :-1] + cells[1:, :-1] + cells[:-1, 1:] + cells[1:, 1:]) / (2 * step) ** 2

    mean = window_means(pixels)
    return np.concatenate([mean, np.sqrt(np.maximum(window_means(pixels**2) - mean**2, 0))], axis=-1)


def gist(image: np.ndarray) -> np.ndarray:
    """The mean energy of 32 Gabor filters in each cell of a 4 x 4 grid (Oliva and Torralba 2001)."""
    grey = np.log1p(
        cv2.resize(_grey(image), (_GIST_SIDE, _GIST_SIDE), interpolation=cv2.INTER_AREA).astype(np.float32)
    )
    detail = grey - cv2.GaussianBlur(grey, (0, 0), 8)
    detail = detail / (0.2 + np.sqrt(cv2.GaussianBlur(detail**2, (0, 0), 8)))
    energy = np.abs(scipy.fft.ifft2(scipy.fft.fft2(detail) * _gabor_bank()))
    cell = _GIST_SIDE // _GIST_GRID
    return energy.reshape(-1, _GIST_GRID, cell, _GIST_GRID, cell).mean(axis=(2, 4)).reshape(1, 1, -1)


@functools.cache
def _gabor_bank() -> np.ndarray:
    down, across = np.meshgrid(*[np.fft.fftfreq(_GIST_SIDE)] * 2, indexing="ij")
    radius, angle = np.hypot(down, across), np.arctan2(down, across)
    turns = [np.angle(np.exp(1j * (angle - np.pi * step / _GIST_ANGLES))) for step in range(_GIST_ANGLES)]
    rings = [(radius / (0.3 / 1.85**scale) - 1) ** 2 for scale in range(_GIST_SCALES)]
    return np.array(
        [np.exp(-3.5 * ring - 2 * np.pi * turn**2) for ring in rings for turn in turns], np.float32
    )


DESCRIPTORS = {
    "color_histogram": color_histogram,
    "lbp": lbp,
    "sift": sift,
    "spectral": spectral,
    "gist": gist,
}
