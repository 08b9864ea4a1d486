"""A pretrained backbone by itself, for feature vectors without any labels."""

import inspect
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from keras_rs.classifier.metadata import Metadata
from keras_rs.errors import KerasRSError
from keras_rs.models.registry import MODELS, find_model
from keras_rs.version import __version__

if TYPE_CHECKING:
    from keras_rs.classifier.scene_classifier import SceneClassifier

_CLASSES = ("first", "second")


def bare_backbone(name: str, settings: Mapping[str, Any]) -> "SceneClassifier":
    """The backbone under an untrained head. `settings` are `size`, and arguments of its builder.

    It takes its own bands and units, such as red, green and blue from 0 to 255, whatever the scenes hold. So
    a scene's vector does not depend on the others.
    """
    entry = find_model(name)
    recipe = entry.recipes["fast"].updated(settings)
    if not hasattr(recipe, "own_imagery"):
        known = [other.name for other in MODELS.values() if hasattr(other.recipes["fast"], "own_imagery")]
        raise KerasRSError(
            f"{name} has no pretrained weights. Give a trained one, or one of: {', '.join(known)}."
        )
    arguments = {key: getattr(recipe, key) for key in settings if key not in ("size", "input_bands", "units")}
    if unused := sorted(set(arguments) - set(inspect.signature(entry.builder).parameters)):
        raise KerasRSError(f"{unused[0]} is a setting for training, and changes no backbone. Leave it out.")

    from keras_rs.classifier.preparation import ScenePreparation  # These start TensorFlow.
    from keras_rs.classifier.scene_classifier import SceneClassifier

    imagery = recipe.own_imagery()
    count = imagery.band_count
    shape = (*imagery.tile_size, count)
    network = entry.builder(len(_CLASSES), shape, classifier_activation=None, seed=0, **arguments)
    preparation = ScenePreparation(imagery.tile_size, 1, imagery.mean, [0] * count, [1] * count)
    return SceneClassifier(preparation, network, Metadata(entry.name, _CLASSES, imagery, {}, 0, __version__))
