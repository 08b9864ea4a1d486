"""The baselines' settings."""

from dataclasses import dataclass, replace
from typing import Literal

from keras_rs.training.settings import Count, Positive, Settings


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
