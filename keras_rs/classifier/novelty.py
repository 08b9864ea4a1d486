"""A small summary of the training scenes' features, by which a model notices imagery unlike them."""

import base64
import hashlib
import math
import warnings
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from keras_rs.errors import warn

# The share of familiar scenes that the threshold is set to flag, and the most that we promise.
_FALSE_ALARMS = 0.05
_PROMISED_ALARMS = 0.1
_DIMENSIONS = 128
_CENTRES = 64
_FOLDS = 5
_MOST_SCENES = 5000


@dataclass(frozen=True, eq=False)
class FeatureSummary:
    """The training features as clusters with one covariance. Novelty is the distance to the nearest.

    Features are divided by their deviation, folded into at most 128 dimensions and scaled to length 1. They
    are not centred, which would hide imagery that excites no feature. The distance is Mahalanobis's, in
    units of the threshold.
    """

    deviation: np.ndarray
    whitening: np.ndarray
    centres: np.ndarray

    @classmethod
    def of(cls, features: np.ndarray, groups: np.ndarray, seed: int = 0) -> Self | None:
        """Summarises features, or gives None if they are too few. Related rows share a number in `groups`.

        The threshold comes from scenes that the clusters were fitted without, with their relatives.
        """
        random = np.random.default_rng(seed)
        numbers, groups = np.unique(groups, return_inverse=True)
        folds = random.permutation(len(numbers)).argsort()[groups] % _FOLDS
        rows = random.permutation(len(features))[:_MOST_SCENES]
        features = features[rows].astype(np.float32, copy=False)
        folds = folds[rows]
        deviation = features.std(axis=0)
        if len(features) - np.bincount(folds).max() < 2 or not deviation.any():
            return None
        deviation = np.maximum(deviation, 0.1 * deviation.mean() + 1e-6)
        points = _directions(features, deviation)
        held = [
            cls._fit(deviation, points[folds != fold], seed)._distances(points[folds == fold])
            for fold in np.unique(folds)
        ]
        threshold = max(float(np.quantile(np.concatenate(held), 1 - _FALSE_ALARMS, method="higher")), 1e-6)
        whole = cls._fit(deviation, points, seed)
        return replace(whole, whitening=whole.whitening / np.float32(threshold))

    @classmethod
    def _fit(cls, deviation: np.ndarray, points: np.ndarray, seed: int) -> Self:
        from sklearn.cluster import KMeans  # Slow to import, and a loaded model does not need it.
        from sklearn.covariance import ledoit_wolf

        with warnings.catch_warnings(action="ignore"):  # Of equal points, which do no harm.
            clusters = KMeans(min(_CENTRES, math.ceil(len(points) / 8)), n_init=1, random_state=seed)
            centres = clusters.fit(points).cluster_centers_
            covariance = ledoit_wolf(points - centres[clusters.labels_], assume_centered=True)[0]
        variances, axes = np.linalg.eigh(covariance)
        whitening = axes / np.sqrt(np.maximum(variances, 0.01 * variances.mean() + 1e-10))
        return cls(deviation, whitening.astype(np.float32), centres.astype(np.float32))

    def scores(self, features: np.ndarray) -> np.ndarray:
        """Each row's novelty. Above 1, it is unfamiliar. Features after the summarised ones do not count."""
        return self._distances(_directions(features[:, : len(self.deviation)], self.deviation))

    def _distances(self, points: np.ndarray) -> np.ndarray:
        origin = self.centres.mean(axis=0)  # Far from it, the squares below would lose their digits.
        points = (points - origin) @ self.whitening
        centres = (self.centres - origin) @ self.whitening
        squares = (points**2).sum(axis=1)[:, None] - 2 * points @ centres.T + (centres**2).sum(axis=1)
        return np.sqrt(np.maximum(squares.min(axis=1), 0)).astype(np.float32)

    def to_config(self) -> dict[str, Any]:
        """Each array's shape, and its little-endian float32 values in Base64."""
        arrays = {field.name: getattr(self, field.name).astype("<f4") for field in fields(self)}
        return {
            name: {"shape": list(array.shape), "values": base64.b64encode(array.tobytes()).decode()}
            for name, array in arrays.items()
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        """The inverse of `to_config`."""
        arrays = {
            name: np.frombuffer(base64.b64decode(entry["values"]), "<f4").reshape(entry["shape"])
            for name, entry in config.items()
        }
        return cls(**arrays)


def _directions(features: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    count, width = features.shape
    if width <= _DIMENSIONS:
        features = features / deviation
    else:
        # A count sketch, which keeps distances. Its signs come from a hash, so they are the same for ever.
        signs = np.frombuffer(hashlib.shake_128(b"keras_rs").digest(width), np.uint8) % 2 * np.float32(2) - 1
        factors = signs / deviation
        folded = np.zeros((count, _DIMENSIONS), np.float32)
        for start in range(0, width, _DIMENSIONS):
            part = slice(start, start + _DIMENSIONS)
            folded[:, : width - start] += features[:, part] * factors[part]
        features = folded
    return features / np.maximum(np.linalg.norm(features, axis=1, keepdims=True), 1e-12)


def warn_of_novelty(
    unfamiliar: int, total: int, what: str = "scenes", usual: float = _PROMISED_ALARMS
) -> None:
    """Warns if more are unfamiliar than chance explains, when familiar imagery has the share `usual`."""
    expected = total * usual
    if unfamiliar > expected + 2 * math.sqrt(expected * (1 - usual)):
        warn(
            f"{unfamiliar / total:.0%} of the {what} ({unfamiliar} of {total}) are unfamiliar: unlike the "
            "imagery that trained the model, so their classes may be wrong. `novelty=True` shows which."
        )
