"""The runner: where a network runs, and what is kept."""

import errno
import os
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers

from keras_rs import KerasRSError
from keras_rs.backbones.transformer import TransformerBlock
from keras_rs.classifier import cache, conversion, runner
from keras_rs.classifier.array_preparation import Preparation
from keras_rs.classifier.functions import NetworkFunction
from keras_rs.classifier.preparation import ScenePreparation
from keras_rs.classifier.runner import Runner, reused_work
from keras_rs.classifier.scene_classifier import mean_over_views

pytestmark = pytest.mark.usefixtures("empty_cache")
IMAGES = np.random.default_rng(0).normal(size=(6, 8, 8, 3)).astype(np.float32)


def network(*middle, activation="relu", seed=0):
    start = layers.Conv2D(4, 3, activation=activation, kernel_initializer=keras.initializers.HeNormal(seed))
    return keras.Sequential([keras.Input((8, 8, 3)), start, *middle, layers.Flatten()])


@pytest.mark.parametrize("shape", [(1, 1, 2), (7, 50, 1), (33, 40, 3), (66, 80, 4), (90, 61, 13)])
@pytest.mark.parametrize(
    ("size", "downscale"), [((33, 40), 1), ((33, 40), 2), ((35, 40), 3), ((None, None), 1)]
)
def test_the_preparation_equals_the_layer(shape, size, downscale, rng):
    layer = ScenePreparation(size, downscale, *rng.uniform(0.5, 1, (3, shape[2])))
    scene = rng.random(shape, np.float32)
    scene[0, 0, 0], scene[-1, -1, -1] = np.nan, np.inf
    found = Preparation.from_config(layer.get_config())(scene)
    np.testing.assert_allclose(found, layer(scene[None])[0], atol=5e-5, strict=True)


def test_a_graph_is_converted_once_the_work_pays_and_then_comes_from_the_cache(monkeypatch):
    monkeypatch.setattr(runner, "PIXELS_THAT_PAY", 10 * 64)
    model = network(
        layers.Normalization(mean=np.ones((6, 6, 4)), variance=np.ones((6, 6, 4)), axis=(1, 2, 3))
    )
    frozen = Runner.of(model)
    for is_converted in (False, True):
        np.testing.assert_allclose(frozen.stacked(IMAGES, len(IMAGES)), model(IMAGES), atol=1e-5)
        assert bool(cache.entries("graphs")) == is_converted
    monkeypatch.delattr(NetworkFunction, "__call__")
    np.testing.assert_allclose(Runner.of(model).stacked(IMAGES[:1]), model(IMAGES[:1]), atol=1e-5)


def test_a_conversion_that_answers_otherwise_is_not_used(monkeypatch):
    other, convert = network(seed=1), conversion.to_onnx
    monkeypatch.setattr(conversion, "to_onnx", lambda _: convert(NetworkFunction(other, [(8, 8, 3)])))
    monkeypatch.setattr(runner, "PIXELS_THAT_PAY", 0)
    np.testing.assert_allclose(Runner.of(network()).stacked(IMAGES), network()(IMAGES), atol=1e-5)


def test_what_does_not_convert_runs_in_tensorflow(monkeypatch):
    monkeypatch.setattr(runner, "PIXELS_THAT_PAY", 0)
    model = network(layers.Lambda(lambda x: tf.math.lgamma(x + 1)))
    np.testing.assert_allclose(Runner.of(model).stacked(IMAGES), model(IMAGES), atol=1e-5)
    with pytest.raises(KerasRSError, match=r"int8 needs.*float32"):
        Runner.of(model, precision="int8").stacked(IMAGES)


def test_a_deep_convolutional_network_is_refused_eight_bits():
    with pytest.raises(KerasRSError, match=r"9 convolutions.*export it to ONNX"):
        Runner.of(network(*(layers.Conv2D(4, 1) for _ in range(8))), precision="int8")


def test_a_transformers_normalisation_and_activation_are_fused():
    model = keras.Sequential([keras.Input((5, 8)), TransformerBlock(2, 16)])
    model.set_weights([weight + 0.1 * np.arange(weight.shape[-1]) for weight in model.get_weights()])
    converted = conversion.to_onnx(NetworkFunction(model, [(5, 8)]))
    kinds = [node.op_type for node in converted.graph.node]
    assert kinds.count("LayerNormalization") == 2 and "Neg" not in kinds


def test_a_mobile_block_converts_to_what_onnx_runtime_fuses_and_a_resizing_keeps_its_size():
    parts = layers.Resizing(40, 40), layers.Resizing(84, 84), layers.Activation("hard_silu")
    model = keras.Sequential([keras.Input((8, 8, 3)), *parts, layers.GlobalAveragePooling2D()])
    converted = conversion.to_onnx(NetworkFunction(model, [(8, 8, 3)]))
    assert "GlobalAveragePool" in {node.op_type for node in converted.graph.node}
    (means,) = runner.onnx_function(converted.SerializeToString())([4 * IMAGES])
    np.testing.assert_allclose(means, model(4 * IMAGES), atol=1e-5)


def test_features_are_known_by_what_is_computed_and_not_by_names():
    def reuses(model, images=IMAGES, **options):
        with reused_work() as work:
            found = Runner.of(model, keep=True, **options).stacked(images)
        np.testing.assert_allclose(found, mean_over_views(model, images, options.get("views", 1)), atol=1e-5)
        return work.saved_seconds > 0

    assert not reuses(network(), IMAGES[::2])
    assert reuses(network())
    assert len(cache.entries("features")) == len(IMAGES)
    assert not reuses(network(seed=1))
    assert not reuses(network(activation="tanh"))
    assert not reuses(network(), views=8)
    assert not reuses(network(), IMAGES + 1)
    assert [reuses(network(layers.Dropout(0.5, seed=seed))) for seed in (1, 2)] == [False, True]
    inner = [tf.function(tf.sin, autograph=False)]
    own = network(layers.Lambda(lambda x: inner[-1](x)))
    assert [reuses(own), reuses(own)] == [False, True]
    inner.append(tf.function(tf.cos, autograph=False))
    assert not reuses(own)


def test_kept_features_need_no_trace_and_later_weights_do_not_reach_them(monkeypatch):
    model = network()
    expected = model(IMAGES)
    first = Runner.of(model, keep=True)
    model.set_weights([weight + 1 for weight in model.get_weights()])
    np.testing.assert_allclose(first.stacked(IMAGES), expected, atol=1e-5)
    monkeypatch.delattr(NetworkFunction, "__call__")
    np.testing.assert_allclose(Runner.of(network(), keep=True).stacked(IMAGES), expected, atol=1e-5)


def test_a_full_disk_is_not_remembered_as_a_network_that_does_not_convert(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    model = keras.Sequential([keras.Input((8, 8, 3)), layers.Flatten(), layers.Dense(4)])
    with monkeypatch.context() as patch, pytest.raises(KerasRSError, match="disk is full"):
        patch.setattr(Path, "write_bytes", full)
        Runner.of(model, precision="int8").stacked(IMAGES)
    np.testing.assert_allclose(Runner.of(model, precision="int8").stacked(IMAGES), model(IMAGES), atol=0.1)


@pytest.mark.skipif(os.name != "posix", reason="It reads POSIX permissions")
def test_the_cache_is_its_owners_alone(tmp_path, monkeypatch):
    monkeypatch.setenv("KERAS_RS_CACHE", str(tmp_path / "cache"))
    cache.write("features", cache.key_of(1), 1)
    assert [path.stat().st_mode & 0o077 for path in tmp_path.rglob("*")] == [0, 0, 0]


def test_several_inputs_and_outputs_of_any_size():
    first, second = keras.Input((None, None, 3)), keras.Input((None, None, 3))
    frozen = Runner.of(keras.Model([first, second], [first - second, layers.GlobalMaxPooling2D()(second)]))
    pairs = [(image[:side], 3 * image[:side]) for image, side in zip(IMAGES, (8, 8, 5, 8), strict=False)]
    for (a, b), (difference, largest) in zip(pairs, frozen(pairs), strict=True):
        np.testing.assert_array_equal(difference, a - b)
        np.testing.assert_array_equal(largest, b.max(axis=(0, 1)))


def test_a_damaged_or_unwritable_cache_costs_only_time(tmp_path, monkeypatch):
    frozen = Runner.of(network(), keep=True)
    expected = frozen.stacked(IMAGES)
    one, two, three, four, *_ = (entry.path for entry in cache.entries("features"))
    one.write_bytes(b"")
    two.write_bytes(two.read_bytes()[:-30])
    three.write_bytes(four.read_bytes())
    np.testing.assert_allclose(frozen.stacked(IMAGES), expected, atol=1e-6)
    monkeypatch.setenv("KERAS_RS_CACHE", str(one / "below a file"))
    np.testing.assert_array_equal(frozen.stacked(IMAGES), expected)


def test_the_entries_that_were_used_longest_ago_make_room(monkeypatch):
    monkeypatch.setenv("KERAS_RS_CACHE_GB", "4e-5")
    keys = [cache.key_of(number) for number in range(5)]
    for age, key in enumerate(keys[:3]):
        cache.write("features", key, np.zeros(10_000, np.uint8))
        os.utime(cache.folder() / "features" / key, (age, age))
    cache.read("features", keys[0])
    cache.write("features", keys[3], np.zeros(10_000, np.uint8))
    cache.write("features", keys[4], np.zeros(50_000, np.uint8))
    assert [cache.read("features", key) is not None for key in keys] == [True, False, True, True, False]
    monkeypatch.setenv("KERAS_RS_CACHE_GB", "much")
    with pytest.raises(KerasRSError, match="KERAS_RS_CACHE_GB must be a number"):
        cache.read("features", keys[0])
