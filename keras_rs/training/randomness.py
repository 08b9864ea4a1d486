"""Makes a model's random layers a function of a seed, in place of their own running state."""

import keras
import tensorflow as tf

from keras_rs.layers.precision import all_layers


def reseed(model: keras.Layer, seed: tf.Tensor) -> None:
    """Sets every seed generator in `model` from two integers."""
    layers = [model, *all_layers(model)]
    generators = [
        value
        for layer in layers
        for value in vars(layer).values()
        if isinstance(value, keras.random.SeedGenerator)
    ]
    for number, generator in enumerate(generators):
        generator.state.assign(tf.cast(seed + tf.constant([number, 0], seed.dtype), generator.state.dtype))
