"""`cut_ensemble`: fewer learners, for more speed."""

import pkgutil
from dataclasses import replace
from typing import TYPE_CHECKING

from keras_rs.errors import KerasRSError
from keras_rs.inference.load_model import Trained
from keras_rs.inference.trained import open_trained
from keras_rs.models.registry import MODELS

if TYPE_CHECKING:
    from keras_rs.classifier.scene_classifier import SceneClassifier


def cut_ensemble(model: Trained, learners: int) -> "SceneClassifier":
    """A trained GBRCN as it stood after its first `learners` rounds. It shares their weights.

    Fewer learners are faster. They are not calibrated, and do not notice unfamiliar scenes.

    Args:
        model: A trained GBRCN, or what `load_model` takes.
        learners: How many to keep.

    Returns:
        The smaller model.

    Raises:
        KerasRSError: The model is no GBRCN, or has fewer learners.

    Examples:
        >>> import keras_rs
        >>> model = keras_rs.train("gbrcn", "scenes", learners=2, epochs=1, width=0.05)
        >>> keras_rs.cut_ensemble(model, 1).recipe["learners"]
        1
    """
    trained = open_trained(model)
    metadata = trained.metadata
    entry = MODELS.get(metadata.architecture.partition("+")[0])
    if entry is None or entry.cut is None:
        raise KerasRSError(f"This model is {metadata.architecture}, which has no learners. Give a gbrcn.")
    whole = trained.model
    network = pkgutil.resolve_name(entry.cut)(whole.network, learners)
    if learners != metadata.recipe["learners"]:  # These describe the whole ensemble.
        metadata = replace(metadata, temperature=1.0, novelty=None, history=metadata.history[:learners])
    metadata = replace(metadata, recipe=metadata.recipe | {"learners": learners})
    return type(whole)(whole.preparation, network, metadata, whole.views)
