import numpy as np
import pytest
import tensorflow as tf
from sklearn.linear_model import LogisticRegression

import keras_rs
from tests.support import textures


@pytest.mark.parametrize("contrast", [False, True])
def test_levels_are_learnt_alike_at_any_scale_of_the_pixels_and_then_frozen(contrast):
    images, labels = textures(6)
    features = []
    for scale, given in ((1, images), (1 / 256, tf.data.Dataset.from_tensor_slices(images / 256))):
        network = keras_rs.hcsae(
            levels=1, units=[8], patch_sizes=[4], contrast=contrast, pooling="mean", include_top=False
        )
        history = keras_rs.fit_levels(network, given, patches=500, iterations=5)
        assert history["loss"].is_monotonic_decreasing and not network.trainable_weights
        features.append(network(images * np.float32(scale)).numpy())
    np.testing.assert_allclose(*features, atol=1e-3)
    assert (
        LogisticRegression(C=1e4).fit(features[0][::2], labels[::2]).score(features[0][1::2], labels[1::2])
        > 0.8
    )
