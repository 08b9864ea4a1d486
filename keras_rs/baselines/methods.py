"""The baselines: descriptors, a coding, perhaps topics, and a linear SVM."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import cv2
import numpy as np
from sklearn.decomposition import NMF, LatentDirichletAllocation
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, Normalizer
from sklearn.svm import LinearSVC

from keras_rs.baselines.coding import Codebook, FisherKernel
from keras_rs.baselines.descriptors import DESCRIPTORS, WINDOW
from keras_rs.data.scenes.scene_set import SceneSet, describe
from keras_rs.data.store import ArrayStore
from keras_rs.data.threads import map_ahead
from keras_rs.errors import KerasRSError
from keras_rs.progress import progress
from keras_rs.training.settings import Count, Positive, Settings

_SAMPLE = 100_000
_WORDS = {"bovw": 4096, "spm": 256, "llc": 4096, "vlad": 128, "ifk": 128, "plsa": 1024, "lda": 1024}


@dataclass(frozen=True, kw_only=True)
class BaselineSettings(Settings):
    """`descriptor` and `words` are those of a coding; `words` defaults to the published number."""

    descriptor: Literal["sift", "color_histogram", "lbp"] = "sift"
    words: Count | None = None
    topics: Count = 64
    svm_c: Positive = 10.0


class Baseline:
    """A classical method, fitted to `scenes`."""

    def __init__(self, name: str, settings: BaselineSettings, scenes: SceneSet, seed: int) -> None:
        self.imagery = describe(scenes)
        self.descriptor = name if name in DESCRIPTORS else settings.descriptor
        grids = self._describe(scenes)
        self.encode = (
            _mean if name in DESCRIPTORS else _fit_coding(name, settings.words or _WORDS[name], grids, seed)
        )
        topics = {
            # pLSA is this factorisation under the Kullback-Leibler loss (Gaussier and Goutte 2005).
            "plsa": [
                NMF(
                    settings.topics,
                    beta_loss="kullback-leibler",
                    solver="mu",
                    init="random",
                    random_state=seed,
                )
            ],
            "lda": [LatentDirichletAllocation(settings.topics, max_iter=20, random_state=seed)],
        }
        svm = LinearSVC(C=settings.svm_c, random_state=seed)
        self.classifier = make_pipeline(
            *topics.get(name, ()), FunctionTransformer(_signed_root), Normalizer(), svm
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            self.classifier.fit(self._features(grids), scenes.labels)

    def predict(self, scenes: SceneSet) -> np.ndarray:
        """Each scene's class index."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            return self.classifier.predict(self._features(self._describe(scenes)))

    def _describe(self, scenes: SceneSet) -> ArrayStore:
        imagery, grids = self.imagery, ArrayStore()
        is_8_bit = imagery.dtype == "uint8" and (imagery.scale, imagery.offset) == (1, 0)
        low, high = np.array((0, 255) if is_8_bit else (imagery.low, imagery.high), np.float32)

        def describe_one(index: int) -> np.ndarray:
            pixels = scenes.pixels(index)
            pixels = np.where(np.isnan(pixels), np.array(imagery.mean, np.float32), pixels)
            if min(pixels.shape[:2]) < 2 * WINDOW:
                pixels = np.dstack(
                    [cv2.resize(plane, (2 * WINDOW, 2 * WINDOW)) for plane in np.moveaxis(pixels, -1, 0)]
                )
            stretched = (pixels - low) * (255 / np.maximum(high - low, 1e-12))
            return DESCRIPTORS[self.descriptor](stretched.round().clip(0, 255).astype(np.uint8))

        with progress("Descriptors", len(scenes)) as advance:
            for grid in map_ahead(describe_one, range(len(scenes))):
                grids.append(grid)
                advance()
        return grids

    def _features(self, grids: ArrayStore) -> np.ndarray:
        return np.array([self.encode(_rooted(grids[index])) for index in range(len(grids))], np.float32)


def _rooted(grid: np.ndarray) -> np.ndarray:
    """Histograms compare better by the Hellinger distance, as in RootSIFT."""
    return np.sqrt(grid / np.maximum(grid.sum(axis=-1, keepdims=True, dtype=np.float32), 1e-12))


def _signed_root(values: np.ndarray) -> np.ndarray:
    return np.sign(values) * np.sqrt(np.abs(values))


def _mean(grid: np.ndarray) -> np.ndarray:
    return np.square(grid).mean(axis=(0, 1))


def _fit_coding(name: str, words: int, grids: ArrayStore, seed: int) -> Callable[[np.ndarray], np.ndarray]:
    random, each = np.random.default_rng(seed), _SAMPLE // len(grids) + 1
    parts = (grids[index].reshape(-1, grids[index].shape[-1]) for index in range(len(grids)))
    sample = _rooted(np.concatenate([part[random.permutation(len(part))[:each]] for part in parts]))
    if len(sample) < words:
        raise KerasRSError(
            f"The scenes give {len(sample)} descriptors, too few for {words} words. Lower words."
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        if name == "ifk":
            return FisherKernel(sample, words, seed).encode
        book = Codebook(sample, words, seed)
    return {"spm": book.pyramid, "llc": book.llc, "vlad": book.vlad}.get(name, book.counts)
