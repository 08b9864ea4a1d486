"""Importing this module registers every class that a saved model can hold."""

from keras_rs.classifier import scene_classifier
from keras_rs.models.gbrcn import network
from keras_rs.models.pretrained import dinov2

__all__ = ["dinov2", "network", "scene_classifier"]
