"""Importing this module registers every class that a saved model can hold."""

import keras_rs.classifier.logits
import keras_rs.classifier.scene_classifier  # noqa: F401
from keras_rs.models.registry import MODELS

BUILDERS = {name: entry.builder for name, entry in MODELS.items()}  # Each imports its own layers.
