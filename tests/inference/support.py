"""Variations of a trained model, which need no training."""

from dataclasses import replace

import keras_rs


def with_metadata(model, network=None, **changes):
    metadata = replace(model.metadata, **changes)
    return keras_rs.SceneClassifier(model.preparation, network or model.network, metadata, model.views)
