"""Variations of a trained model, which need no training."""

from dataclasses import replace

import keras_rs
from keras_rs.classifier import cache


def with_metadata(model, network=None, **changes):
    metadata = replace(model.metadata, **changes)
    return keras_rs.SceneClassifier(model.preparation, network or model.network, metadata, model.views)


def is_converted(trained):
    """Whether the cache holds a conversion of an opened model's network."""
    key = trained.fact(("key", "scenes", "float32"), None)
    return cache.read("graphs", key).size > 0
