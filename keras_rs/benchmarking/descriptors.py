"""Hand-made descriptors of an 8-bit image, and the codings that turn a grid of them into one vector."""

import functools

import cv2
import numpy as np
import scipy.fft
import scipy.spatial
from sklearn.cluster import MiniBatchKMeans
from sklearn.decomposition import PCA
from sklearn.mixture import GaussianMixture

_LLC_NEIGHBOURS, _FISHER_SIZE = 5, 64
# In more dimensions, a tree is slower than comparing with every word.
_MOST_TREE_DIMENSIONS = 12
WINDOW, STEP = 16, 8
_SPECTRAL_STEP = 4
_COLOUR_BINS = 32
_NEIGHBOURS = ((0, 0), (0, 1), (0, 2), (1, 2), (2, 2), (2, 1), (2, 0), (1, 0))
_GIST_SIDE, _GIST_GRID, _GIST_SCALES, _GIST_ANGLES = 128, 4, 4, 8


def _flat(grid: np.ndarray) -> np.ndarray:
    return grid.reshape(-1, grid.shape[-1])


class Codebook:
    """Visual words from k-means, and the codings that use them."""

    def __init__(self, sample: np.ndarray, words: int, seed: int) -> None:
        clustering = MiniBatchKMeans(
            words, init="random", n_init=1, batch_size=4096, max_iter=10, random_state=seed
        )
        self.words = clustering.fit(sample).cluster_centers_
        self.tree = scipy.spatial.KDTree(self.words) if sample.shape[1] <= _MOST_TREE_DIMENSIONS else None

    def _nearest(self, grid: np.ndarray, count: int = 1) -> np.ndarray:
        """Each descriptor's nearest words, as descriptors x count."""
        if self.tree is not None:
            return self.tree.query(_flat(grid), count)[1].reshape(-1, count)
        closeness = _flat(grid) @ self.words.T - np.square(self.words).sum(axis=1) / 2
        nearest = np.empty((len(closeness), count), np.intp)
        for rank in range(count):  # Faster than a partition, for so few of so many.
            nearest[:, rank] = closeness.argmax(axis=1)
            closeness[np.arange(len(closeness)), nearest[:, rank]] = -np.inf
        return nearest

    def counts(self, grid: np.ndarray) -> np.ndarray:
        """The bag of visual words."""
        return np.bincount(self._nearest(grid).ravel(), minlength=len(self.words))

    def pyramid(self, grid: np.ndarray) -> np.ndarray:
        """Spatial pyramid matching: the bags of the whole and of its quarters."""
        nearest = self._nearest(grid).reshape(grid.shape[:2])
        quarters = [part for half in np.array_split(nearest, 2) for part in np.array_split(half, 2, axis=1)]
        bags = [np.bincount(part.ravel(), minlength=len(self.words)) for part in (nearest, *quarters)]
        return np.concatenate(bags)

    def llc(self, grid: np.ndarray) -> np.ndarray:
        """Locality-constrained linear coding: each word's largest weight in rebuilding a descriptor."""
        count = min(_LLC_NEIGHBOURS, len(self.words))
        nearest = self._nearest(grid, count)
        offsets = self.words[nearest] - _flat(grid)[:, None]
        gram = offsets @ offsets.swapaxes(1, 2)
        gram = gram + (1e-4 * np.trace(gram, axis1=1, axis2=2)[:, None, None] + 1e-9) * np.eye(count)
        weights = np.linalg.solve(gram, np.ones((len(gram), count, 1)))[..., 0]
        pooled = np.zeros(len(self.words))
        np.maximum.at(pooled, nearest, weights / weights.sum(axis=1, keepdims=True))
        return pooled

    def vlad(self, grid: np.ndarray) -> np.ndarray:
        """The summed offsets of the descriptors from their words."""
        members = np.eye(len(self.words), dtype=np.float32)[self._nearest(grid).ravel()]
        return (members.T @ _flat(grid) - members.sum(axis=0)[:, None] * self.words).ravel()


class FisherKernel:
    """A mixture of diagonal Gaussians over decorrelated descriptors."""

    def __init__(self, sample: np.ndarray, gaussians: int, seed: int) -> None:
        self.pca = PCA(min(_FISHER_SIZE, *sample.shape), random_state=seed).fit(sample)
        mixture = GaussianMixture(
            gaussians, covariance_type="diag", reg_covar=1e-5, max_iter=30, random_state=seed
        )
        self.mixture = mixture.fit(self.pca.transform(sample))

    def encode(self, grid: np.ndarray) -> np.ndarray:
        """The gradients of the log-likelihood with respect to the means and deviations."""
        x, mixture = self.pca.transform(_flat(grid)), self.mixture
        shares = mixture.predict_proba(x).T / len(x)
        mass, first, second = shares.sum(axis=1, keepdims=True), shares @ x, shares @ x**2
        mean, variance, weight = mixture.means_, mixture.covariances_, mixture.weights_[:, None]
        by_mean = (first - mass * mean) / np.sqrt(variance * weight)
        by_deviation = ((second - 2 * mean * first + mass * mean**2) / variance - mass) / np.sqrt(2 * weight)
        return np.concatenate([by_mean, by_deviation]).ravel()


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
    small = cv2.resize(_grey(image), (_GIST_SIDE, _GIST_SIDE), interpolation=cv2.INTER_AREA)
    grey = np.log1p(small.astype(np.float32))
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
    filters = [np.exp(-3.5 * ring - 2 * np.pi * turn**2) for ring in rings for turn in turns]
    return np.array(filters, np.float32)


DESCRIPTORS = {function.__name__: function for function in (color_histogram, lbp, sift, spectral, gist)}
