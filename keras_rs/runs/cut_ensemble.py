"""`cut_ensemble`: fewer learners, for more speed."""

from dataclasses import replace
from typing import TYPE_CHECKING

from keras_rs.errors import KerasRSError
from keras_rs.inference.loading import Trained
from keras_rs.inference.predictor import open_predictor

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
    predictor = open_predictor(model)
    if (architecture := predictor.metadata.architecture) != "gbrcn":
        raise KerasRSError(f"This model is {architecture}, which has no learners. Give a gbrcn.")
    from keras_rs.classifier.scene_classifier import SceneClassifier  # These start TensorFlow.
    from keras_rs.models.gbrcn.network import first_learners, learners_of

    whole = predictor.model
    metadata = replace(whole.metadata, recipe=whole.recipe | {"learners": learners})
    if learners != len(learners_of(whole.network)):  # These describe the whole ensemble.
        metadata = replace(metadata, temperature=1.0, novelty=None, history=metadata.history[:learners])
    return SceneClassifier(whole.preparation, first_learners(whole.network, learners), metadata, whole.views)
