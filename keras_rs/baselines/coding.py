"""Ways to turn a grid of local descriptors (rows x columns x size) into one vector."""

import numpy as np
import scipy.spatial
from sklearn.cluster import MiniBatchKMeans
from sklearn.decomposition import PCA
from sklearn.mixture import GaussianMixture

_LLC_NEIGHBOURS, _FISHER_SIZE = 5, 64
# In more dimensions, a tree is slower than comparing with every word.
_MOST_TREE_DIMENSIONS = 12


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
        return np.concatenate(
            [np.bincount(part.ravel(), minlength=len(self.words)) for part in (nearest, *quarters)]
        )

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
