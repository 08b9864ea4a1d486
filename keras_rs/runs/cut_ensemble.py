"""`cut_ensemble`: fewer learners, for more speed."""

from dataclasses import replace

from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.errors import KerasRSError
from keras_rs.inference.loading import Trained, as_model
from keras_rs.models.gbrcn.network import first_learners, learners_of


def cut_ensemble(model: Trained, learners: int) -> SceneClassifier:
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
        >>> model = keras_rs.train("gbrcn", "scenes", learners=2, epochs=1, width=0.05, size=32)
        >>> keras_rs.cut_ensemble(model, 1).recipe["learners"]
        1
    """
    whole = as_model(model)
    if not learners_of(whole.network):
        raise KerasRSError(
            f"This model is {whole.metadata.architecture}, which has no learners. Give a gbrcn."
        )
    metadata = replace(whole.metadata, recipe=whole.recipe | {"learners": learners})
    if learners != len(learners_of(whole.network)):  # These describe the whole ensemble.
        metadata = replace(metadata, temperature=1.0, novelty=None, history=metadata.history[:learners])
    return SceneClassifier(whole.preparation, first_learners(whole.network, learners), metadata, whole.views)
