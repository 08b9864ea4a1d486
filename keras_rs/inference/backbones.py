"""A pretrained backbone by itself, for feature vectors without any labels."""

import inspect
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from keras_rs.classifier.metadata import Metadata
from keras_rs.data.raster.imagery import Imagery
from keras_rs.data.raster.names import RGB
from keras_rs.errors import KerasRSError
from keras_rs.models.registry import MODELS
from keras_rs.version import __version__

if TYPE_CHECKING:
    from keras_rs.classifier.scene_classifier import SceneClassifier

_SIDE, _CLASSES = 224, ("first", "second")


def backbone_names() -> list[str]:
    """The models of the zoo that have pretrained weights."""
    entries = [entry for entry in MODELS.values() if entry.for_cells is None]
    return [entry.name for entry in entries if getattr(entry.recipe("fast", {}), "weights", None)]


def bare_backbone(name: str, settings: Mapping[str, Any]) -> "SceneClassifier":
    """The backbone under an untrained head. `settings` are `size`, and arguments of its builder.

    It takes red, green and blue from 0 to 255, whatever the scenes hold, so that a scene's vector does not
    depend on the others.
    """
    if name not in backbone_names():
        raise KerasRSError(
            f"{name} has no pretrained weights. Give a trained one, or one of: {', '.join(backbone_names())}."
        )
    recipe = MODELS[name].recipe("fast", settings)
    builder, side = MODELS[name].builder, getattr(recipe, "size", None) or _SIDE
    arguments = {key: getattr(recipe, key) for key in settings if key != "size"}
    if unused := sorted(set(arguments) - set(inspect.signature(builder).parameters)):
        raise KerasRSError(f"{unused[0]} is a setting for training, and changes no backbone. Leave it out.")

    from keras_rs.classifier.preparation import ScenePreparation  # These start TensorFlow.
    from keras_rs.classifier.scene_classifier import SceneClassifier

    network = builder(len(_CLASSES), (side, side, 3), classifier_activation=None, seed=0, **arguments)
    imagery = Imagery(RGB, (side, side), "uint8", (115.0,) * 3, (58.0,) * 3, (0.0,) * 3, (255.0,) * 3)
    preparation = ScenePreparation(imagery.tile_size, 1, imagery.mean, [0] * 3, [1] * 3)
    return SceneClassifier(preparation, network, Metadata(name, _CLASSES, imagery, {}, 0, __version__))
