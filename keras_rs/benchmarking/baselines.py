"""The baselines: descriptors, a coding, perhaps topics, and a support vector machine."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import cv2
import numpy as np
import pandas as pd
import scipy.spatial.distance
from scipy.special import expit
from sklearn.base import TransformerMixin
from sklearn.decomposition import NMF, LatentDirichletAllocation
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, KFold, StratifiedKFold
from sklearn.multiclass import OneVsRestClassifier
from sklearn.preprocessing import FunctionTransformer, normalize
from sklearn.svm import SVC, LinearSVC

from keras_rs.benchmarking.descriptors import DESCRIPTORS, WINDOW, Codebook, FisherKernel
from keras_rs.errors import KerasRSError, note
from keras_rs.inference.predict import prediction_table
from keras_rs.progress import progress
from keras_rs.raster.resampling import for_model
from keras_rs.scenes.scene_set import SceneSet
from keras_rs.scenes.store import ArrayStore
from keras_rs.threads import map_ahead
from keras_rs.training.settings import Count, Positive, Settings

COSTS, _USUAL_COST, _FOLDS = (1.0, 10.0, 100.0, 1000.0), 10.0, 3
# A kernel's time and memory grow with the square of the scenes.
MOST_KERNEL_SCENES = 6000
Coding = Callable[[np.ndarray], np.ndarray]
_SAMPLE = 100_000
_WORDS = {"bovw": 4096, "spm": 256, "llc": 4096, "vlad": 128, "ifk": 128, "plsa": 1024, "lda": 1024}


def intersection_kernel(first: np.ndarray, second: np.ndarray | None = None) -> np.ndarray:
    """The sum of the smaller entries, for each pair of rows. Without `second`, those of `first`."""
    if second is None:
        gaps = scipy.spatial.distance.squareform(scipy.spatial.distance.pdist(first, "cityblock"))
        second = first
    else:
        gaps = scipy.spatial.distance.cdist(first, second, "cityblock")
    return (first.sum(axis=1)[:, None] + second.sum(axis=1) - gaps) / 2


class SupportVectorMachine:
    """Fitted to `features`. A `cost` of None is chosen among `COSTS`, on folds of these same scenes.

    `labels` are class indexes, or 0 and 1 for scenes x labels.
    """

    def __init__(
        self, features: np.ndarray, labels: np.ndarray, kernel: str, cost: float | None, seed: int
    ) -> None:
        if kernel == "intersection" and len(features) > MOST_KERNEL_SCENES:
            note(f"The intersection kernel is too slow past {MOST_KERNEL_SCENES} scenes, so it is linear.")
            kernel = "linear"
        self.histograms = normalize(features, "l1") if kernel == "intersection" else None
        if self.histograms is None:
            inputs, machine = _rooted(features), LinearSVC(random_state=seed)
        else:
            inputs, machine = intersection_kernel(self.histograms), SVC(kernel="precomputed")
        machine, key = (machine, "C") if labels.ndim == 1 else (OneVsRestClassifier(machine), "estimator__C")
        self.cost = cost or _best_cost(machine, key, inputs, labels, seed)
        self.machine = machine.set_params(**{key: self.cost}).fit(inputs, labels)

    def predict(self, features: np.ndarray) -> np.ndarray:
        """Each row's class index."""
        return self.machine.predict(self._inputs(features))

    def margins(self, features: np.ndarray) -> np.ndarray:
        """Rows x labels. A margin above 0 gives the label."""
        return self.machine.decision_function(self._inputs(features))

    def _inputs(self, features: np.ndarray) -> np.ndarray:
        if self.histograms is None:
            return _rooted(features)
        return intersection_kernel(normalize(features, "l1"), self.histograms)


def _rooted(features: np.ndarray) -> np.ndarray:
    return normalize(np.sign(features) * np.sqrt(np.abs(features)))


def _best_cost(machine: Any, key: str, inputs: np.ndarray, labels: np.ndarray, seed: int) -> float:
    if labels.ndim == 1:
        fewest, kind, scoring = np.unique(labels, return_counts=True)[1].min(), StratifiedKFold, "accuracy"
    else:
        fewest, kind, scoring = len(labels), KFold, "f1_micro"
    if fewest < _FOLDS:
        return _USUAL_COST
    folds = kind(_FOLDS, shuffle=True, random_state=seed)
    search = GridSearchCV(machine, {key: COSTS}, scoring=scoring, cv=folds, refit=False)
    return search.fit(inputs, labels).best_params_[key]


@dataclass(frozen=True, kw_only=True)
class BaselineSettings(Settings):
    """The settings of the classical baselines.

    Attributes:
        descriptor: What a coding takes from each window of a scene.
        words: The size of a coding's vocabulary. None is the size published for AID.
        topics: The number of topics of `plsa` and `lda`.
        kernel: The support vector machine's. "linear" is on square-rooted features.
        svm_c: Its cost of a mistake. None chooses that by cross-validation on the training scenes.
    """

    descriptor: Literal["sift", "color_histogram", "lbp", "spectral"] = "sift"
    words: Count | None = None
    topics: Count = 64
    kernel: Literal["linear", "intersection"] = "linear"
    svm_c: Positive | None = 10.0


# As in the work that LPCNN and HCSAE were compared with.
_SPECTRAL = BaselineSettings(descriptor="spectral", kernel="intersection", svm_c=None)
_OWN_SETTINGS = {
    "spm": replace(_SPECTRAL, words=1024),
    "llc": replace(_SPECTRAL, kernel="linear"),
    "plsa": replace(_SPECTRAL, topics=256),
    "lda": replace(_SPECTRAL, topics=256),
}


def baseline_settings(name: str) -> BaselineSettings:
    """The settings that a baseline starts from."""
    return _OWN_SETTINGS.get(name, BaselineSettings())


class Baseline:
    """A classical method, fitted to `scenes`."""

    def __init__(self, name: str, settings: BaselineSettings, scenes: SceneSet, seed: int) -> None:
        self.imagery = scenes.describe()
        self.descriptor = name if name in DESCRIPTORS else settings.descriptor
        grids, labels = self._describe(scenes), scenes.targets if scenes.multi_label else scenes.labels
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            self.encode = _mean if name in DESCRIPTORS else self._fit_coding(name, settings, grids, seed)
            self.topics = _topic_model(name, settings.topics, seed)
            features = self.topics.fit_transform(self._encoded(grids))
            self.machine = SupportVectorMachine(features, labels, settings.kernel, settings.svm_c, seed)

    def predict(self, scenes: SceneSet) -> pd.DataFrame:
        """A table like `keras_rs.predict`'s. Its probabilities only rank the scenes."""
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            features = self.topics.transform(self._encoded(self._describe(scenes)))
        names = scenes.class_names
        if scenes.multi_label:
            scores = expit(self.machine.margins(features))
            return prediction_table(scenes.paths, scores, names, [0.5] * len(names))
        return prediction_table(scenes.paths, np.eye(len(names))[self.machine.predict(features)], names)

    def _describe(self, scenes: SceneSet) -> ArrayStore:
        imagery, grids = self.imagery, ArrayStore()
        is_8_bit = imagery.dtype == "uint8" and (imagery.scale, imagery.offset) == (1, 0)
        low, high = np.array((0, 255) if is_8_bit else (imagery.low, imagery.high), np.float32)

        def describe_one(index: int) -> np.ndarray:
            pixels = scenes.pixels(index)
            if (ready := for_model(pixels, imagery.tile_size)) is not None:
                pixels = ready
            pixels = np.where(np.isnan(pixels), np.array(imagery.mean, np.float32), pixels)
            if min(pixels.shape[:2]) < 2 * WINDOW:
                planes = np.moveaxis(pixels, -1, 0)
                pixels = np.dstack([cv2.resize(plane, (2 * WINDOW, 2 * WINDOW)) for plane in planes])
            stretched = (pixels - low) * (255 / np.maximum(high - low, 1e-12))
            return DESCRIPTORS[self.descriptor](stretched.round().clip(0, 255).astype(np.uint8))

        with progress("Descriptors", len(scenes)) as advance:
            for grid in map_ahead(describe_one, range(len(scenes))):
                grids.append(grid)
                advance()
        return grids

    def _encoded(self, grids: ArrayStore) -> np.ndarray:
        codes = map_ahead(lambda index: self.encode(self._scaled(grids[index])), range(len(grids)))
        return np.array(list(codes), np.float32)

    def _scaled(self, grid: np.ndarray) -> np.ndarray:
        """Histograms compare better by the Hellinger distance, as in RootSIFT."""
        if self.descriptor == "spectral":
            return grid
        return np.sqrt(grid / np.maximum(grid.sum(axis=-1, keepdims=True, dtype=np.float32), 1e-12))

    def _fit_coding(self, name: str, settings: BaselineSettings, grids: ArrayStore, seed: int) -> Coding:
        words = settings.words or _WORDS[name]
        random = np.random.default_rng(seed)
        each = _SAMPLE // len(grids) + 1
        parts = (grids[index].reshape(-1, grids[index].shape[-1]) for index in range(len(grids)))
        sample = self._scaled(np.concatenate([part[random.permutation(len(part))[:each]] for part in parts]))
        if len(sample) < words:
            raise KerasRSError(
                f"The scenes give {len(sample)} descriptors, too few for {words} words. Lower words."
            )
        if name == "ifk":
            return FisherKernel(sample, words, seed).encode
        book = Codebook(sample, words, seed)
        return {"spm": book.pyramid, "llc": book.llc, "vlad": book.vlad}.get(name, book.counts)


def _mean(grid: np.ndarray) -> np.ndarray:
    return np.square(grid).mean(axis=(0, 1))


def _topic_model(name: str, topics: int, seed: int) -> TransformerMixin:
    """From counts of words to shares of topics. The methods without topics keep their features."""
    if name == "plsa":  # pLSA is this factorisation (Gaussier and Goutte 2005).
        return NMF(
            topics, beta_loss="kullback-leibler", solver="mu", init="random", max_iter=100, random_state=seed
        )
    if name == "lda":
        return LatentDirichletAllocation(topics, max_iter=8, max_doc_update_iter=25, random_state=seed)
    return FunctionTransformer()
