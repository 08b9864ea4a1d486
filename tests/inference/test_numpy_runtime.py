import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers

import keras_rs
from keras_rs.inference.predictor import Predictor
from keras_rs.inference.runtimes import filled_and_resized
from keras_rs.inference.runtimes.kernels import Convolution
from keras_rs.inference.runtimes.numpy import NumPyRuntime
from tests.inference.support import with_metadata
from tests.support import arrays


@pytest.fixture(autouse=True)
def no_gpu(monkeypatch):
    monkeypatch.setattr("shutil.which", lambda _: None)


@pytest.mark.parametrize("pool", [1, 2, 3, 4])
@pytest.mark.parametrize("kernel", [(3, 3, 32, 40), (3, 3, 3, 8), (5, 2, 9, 4)])
def test_convolutions_equal_tensorflows(kernel, pool, rng):
    weights = rng.normal(size=kernel).astype(np.float32)
    for height, width in ((8, 9), (10, 15), (23, 12)):
        x = rng.normal(size=(2, height, width, kernel[2])).astype(np.float32)
        expected = tf.nn.max_pool2d(tf.nn.conv2d(x, weights, 1, "VALID"), pool, pool, "VALID")
        np.testing.assert_allclose(Convolution(weights, pool)(x), expected, atol=2e-3)  # Values reach 60.


@pytest.mark.parametrize("shape", [(1, 1), (7, 50), (32, 40), (33, 40), (90, 61)])
def test_resizing_equals_tensorflows(shape, rng):
    scene, fill = rng.random((*shape, 2), np.float32), np.array([0.25, 0.5], np.float32)
    expected = tf.image.resize(np.dstack([scene[..., 0], np.full(shape, 0.5)]), (32, 40))
    scene[..., 1] = np.inf
    np.testing.assert_allclose(filled_and_resized(scene, fill, (32, 40)), expected, atol=1e-5)


def assert_same_answers(trained, model, scenes, in_numpy=True):
    predictor = Predictor(trained)
    assert isinstance(predictor.runtime, NumPyRuntime) == in_numpy
    probabilities, features = predictor.with_features(scenes)
    prepared = tf.concat([model.preparation(scene[None]) for scene in scenes], 0)
    expected = model.classify_with_features(prepared)
    np.testing.assert_allclose(probabilities, expected[0], atol=2e-5)
    np.testing.assert_allclose(features, expected[1], atol=1e-4 * np.abs(features).max())


@pytest.mark.parametrize("name", ["lpcnn_uc_merced", "lpcnn_eurosat"])
def test_the_presets_answer_as_in_keras(name):
    model = keras_rs.load_model(name)
    scenes = [*arrays(1, shape=model.tile_size)[0], arrays(1, shape=(71, 90))[0][0]]
    assert_same_answers(name, model, [scene.astype(np.float32) for scene in scenes])


@pytest.mark.parametrize(
    ("options", "changes"),
    [
        ({"width": 0.5, "batch_norm": True, "pool_grid": 3}, {"temperature": 0.7}),
        ({"width": 0.1, "padding": "valid"}, {"multi_label": True, "thresholds": (0.5,) * 3}),
    ],
)
def test_any_lpcnn_answers_as_in_keras(options, changes, model, rng, tmp_path):
    network = keras_rs.lpcnn(3, classifier_activation=None, **options)
    for weight in network.weights:
        if weight.ndim == 1:  # A negative gamma after a pool cannot be folded into the kernel.
            weight.assign(rng.uniform(0.5 if "variance" in weight.name else -0.5, 1, weight.shape))
    other = with_metadata(model, network, **changes)
    other.save(tmp_path / "model.keras")
    scenes = arrays(1)[0].astype(np.float32)
    scenes[0, ..., 1] = np.nan
    assert_same_answers(tmp_path, other, scenes)


@pytest.mark.parametrize(
    "middle",
    [
        lambda x: layers.Conv2D(4, 3, strides=2)(x),
        lambda x: layers.Conv2D(4, 3, activation="gelu")(x),
        lambda x: layers.MaxPooling2D(3, 2)(x),
        lambda x: layers.Conv2D(3, 1)(x) + x,
        lambda x: (lambda twice: twice(twice(x)))(layers.Conv2D(3, 3)),
    ],
)
def test_other_networks_are_left_to_tensorflow(middle, model, tmp_path):
    image = keras.Input((None, None, 3))
    logits = layers.GlobalAveragePooling2D()(layers.Conv2D(3, 1)(middle(image)))
    other = with_metadata(model, keras.Model(image, logits))
    other.save(tmp_path / "model.keras")
    assert_same_answers(tmp_path, other, arrays(1)[0].astype(np.float32), in_numpy=False)
