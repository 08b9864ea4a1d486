"""What a network is shown in training, against the scenes standardised in NumPy."""

import keras
import numpy as np
import pytest
import scipy.stats
import tensorflow as tf

import keras_rs

IMAGES = np.random.default_rng(0).integers(256, size=(16, 8, 8, 3), dtype=np.uint8)
STANDARD = ((IMAGES - IMAGES.mean(axis=(0, 1, 2))) / IMAGES.std(axis=(0, 1, 2))).reshape(16, -1)


def shown(jitter):
    """The batches that reach a network's first layer: in training, and in a prediction."""
    seen = {True: [], False: []}

    class Spy(keras.layers.Layer):
        def call(self, images, training=False):
            tf.numpy_function(lambda batch: seen[bool(training)].append(batch.copy()), [images], [])
            return images

    def network(num_classes, input_shape):
        return keras.Sequential(
            [keras.Input(input_shape), Spy(), keras.layers.Flatten(), keras.layers.Dense(num_classes)]
        )

    settings = {"epochs": 20, "batch_size": 16, "flips": False, "precision": "float32"}
    model = keras_rs.train(network, (IMAGES, np.arange(16) % 2), jitter=jitter, **settings)
    seen[False].clear()
    model(IMAGES)
    return np.concatenate(seen[True]).reshape(320, -1), np.concatenate(seen[False]).reshape(16, -1)


def gains_and_shifts(inputs):
    """Fits each input as `gain * scene + shift`, with one gain and one shift for all of its bands."""
    scenes = np.corrcoef(inputs, STANDARD)[: len(inputs), len(inputs) :].argmax(axis=1)
    assert (np.sort(scenes.reshape(-1, 16)) == np.arange(16)).all()
    fits = np.array([np.polyfit(STANDARD[at], values, 1) for at, values in zip(scenes, inputs, strict=True)])
    np.testing.assert_allclose(fits[:, :1] * STANDARD[scenes] + fits[:, 1:], inputs, atol=3e-3)
    return fits.T


@pytest.mark.filterwarnings("ignore::keras_rs.KerasRSWarning")
@pytest.mark.parametrize("jitter", [0, 0.3])
def test_each_visit_draws_its_own_contrast_and_brightness_in_training_only(jitter):
    training, predicting = shown(jitter)
    np.testing.assert_allclose(predicting, STANDARD, atol=1e-4)
    gains, shifts = gains_and_shifts(training)
    for draws, reach in ((gains - 1, jitter), (shifts, 2 * jitter)):
        np.testing.assert_allclose([draws.min(), draws.max()], [-reach, reach], atol=1e-3 + 0.03 * reach)
        if jitter:
            assert scipy.stats.kstest(draws, "uniform", (-reach, 2 * reach)).pvalue > 0.01
            by_step = draws.reshape(20, 16)
            assert min(by_step.std(axis=0).min(), by_step.std(axis=1).min()) > reach / 4
    assert not jitter or abs(np.corrcoef(gains, shifts)[0, 1]) < 0.15
