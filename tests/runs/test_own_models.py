"""A user's builder or fitted network goes the same way as ours."""

import functools
import json

import keras
import numpy as np
import pandas as pd
import pytest
import rasterio
from keras import layers

import keras_rs
from keras_rs import KerasRSError
from keras_rs.models.registry import MODELS, find_model
from tests.support import (
    CLASSES,
    UTM,
    arrays,
    cli,
    probabilities,
    python,
    same_weights,
    scene_set,
    train_tiny,
    write_folder,
    write_raster,
)

pytestmark = pytest.mark.filterwarnings("ignore:Too small to evaluate")
QUICK = {"epochs": 3, "precision": "float32"}


def small(num_classes, input_shape, activation="softmax", **options):
    return keras.Sequential(
        [
            keras.Input(input_shape),
            layers.Conv2D(8, 5, activation="relu", **options),
            layers.GlobalAveragePooling2D(),
            layers.Dense(num_classes, activation),
        ]
    )


@keras.saving.register_keras_serializable()
class Subclassed(keras.Model):
    def __init__(self, flat=False, **kwargs):
        super().__init__(**kwargs)
        self.flat, self.out = flat, layers.Dense(3, "softmax")
        self.conv = layers.Conv2D(4, 3, activation="relu")
        self.pool = layers.Flatten() if flat else layers.GlobalAveragePooling2D()

    def call(self, x):
        return self.out(self.pool(self.conv(x / 255)))

    def get_config(self):
        return super().get_config() | {"flat": self.flat}


def scaled(shape, units=3, activation=None):
    head = small(units, shape, activation)
    return keras.Sequential([keras.Input(shape), layers.Rescaling(1 / 255), head])


NETWORKS = {
    "logits": lambda: scaled((32, 32, 3)),
    "free size": lambda: scaled((None, None, 3), activation="softmax"),
    "ours": lambda: keras_rs.lpcnn(3, width=0.1, batch_norm=True),
    "subclassed": Subclassed,
    "subclassed with a fixed size": lambda: Subclassed(flat=True),
}


@pytest.mark.parametrize("kind", NETWORKS)
def test_a_wrapped_network_keeps_its_probabilities(kind, tmp_path):
    network, images = NETWORKS[kind](), arrays(1)[0].astype(np.float32)
    expected = keras.ops.softmax(network(images)) if kind == "logits" else network(images)
    model = keras_rs.wrap(network, CLASSES)
    model.save(tmp_path / "model.keras")
    np.testing.assert_allclose(model(images), expected, atol=1e-6)
    np.testing.assert_allclose(
        probabilities(keras_rs.predict(tmp_path / "model.keras", images)), expected, atol=1e-5
    )
    other = arrays(1, shape=(40, 50))[0].astype(np.float32)
    if kind in ("free size", "ours", "subclassed"):
        np.testing.assert_allclose(model(other), network(other), atol=1e-6)
    else:
        assert model.tile_size == (32, 32) and model(other).shape == (3, 3)


def test_a_wrapped_application_agrees_with_the_bare_one(rng):
    network = keras.applications.MobileNetV3Small((32, 32, 3), minimalistic=True, weights=None, classes=3)
    last = next(layer for layer in reversed(network.layers) if layer.weights)
    last.set_weights([rng.normal(size=weight.shape) for weight in last.weights])
    images = arrays(1)[0].astype(np.float32)
    assert np.ptp(network(images)) > 0.05
    np.testing.assert_allclose(keras_rs.wrap(network, CLASSES)(images), network(images), atol=1e-6)


def test_sigmoids_are_one_class_of_two_or_several_labels():
    images = arrays(1)[0].astype(np.float32)
    binary, several = (scaled((32, 32, 3), units, "sigmoid") for units in (1, 3))
    expected = np.hstack([1 - binary(images), binary(images)])
    np.testing.assert_allclose(keras_rs.wrap(binary, ["no", "yes"])(images), expected, atol=1e-6)
    model = keras_rs.wrap(several, CLASSES)
    assert model.multi_label and model.thresholds == [0.5] * 3
    np.testing.assert_allclose(model(images), several(images), atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"class_names": "abc"}, "two or more different names"),
        ({"class_names": list("abcd")}, r"must give 4 values .* gives \(3,\)"),
        ({"band_names": ["red"]}, "takes 3 bands"),
        ({"tile_size": 64}, "does not take scenes of"),
        ({"multi_label": True}, "ends in a softmax"),
    ],
)
def test_what_cannot_be_wrapped_is_named(arguments, cause):
    with pytest.raises(KerasRSError, match=cause):
        keras_rs.wrap(small(3, (32, 32, 3)), **{"class_names": CLASSES} | arguments)


def test_a_builder_trains_alike_with_logits_or_probabilities_and_by_its_seed():
    plain, logits, other = (
        keras_rs.train(functools.partial(small, activation=activation), arrays(4), seed=seed, **QUICK)
        for activation, seed in (("softmax", 1), (None, 1), (None, 2))
    )
    assert same_weights(plain, logits) and not same_weights(plain, other)
    assert plain.metadata.architecture == "small"


def test_a_builders_penalties_and_constraints_hold():
    def kernel(**options):
        model = keras_rs.train(functools.partial(small, **options), scene_set(4), learning_rate=0.03, **QUICK)
        return model.get_weights()[0]

    assert (
        np.abs(kernel(kernel_regularizer=keras.regularizers.L2(10.0))).mean() < 0.8 * np.abs(kernel()).mean()
    )
    assert kernel(kernel_constraint="non_neg").min() >= 0


def test_the_command_takes_a_builder_from_a_file(tmp_path):
    (tmp_path / "my_net.py").write_text(
        "import keras\n"
        "def flat(classes, shape):\n"
        "    return keras.Sequential([keras.layers.Flatten(), keras.layers.Dense(classes)])\n"
        "def wrong(classes, shape):\n"
        "    return flat(7, shape)\n"
    )
    scenes = write_folder(tmp_path / "scenes")
    for builder, cause in (
        ("wrong", "must give 3 values"),
        ("absent", "has no function 'absent'"),
        ("flat", ""),
    ):
        result = cli(
            "train", f"{tmp_path}/my_net.py:{builder}", scenes, "--out", tmp_path / "run", "--set", "epochs=1"
        )
        assert cause in result.output and bool(result.exit_code) == bool(cause)
    assert keras_rs.load_model(tmp_path / "run").metadata.architecture == "flat"
    with pytest.raises(KerasRSError, match="Cannot find no_such"):
        find_model("no_such.module:builder")


@pytest.mark.slow
def test_a_sequential_of_three_layers_goes_the_whole_way(tmp_path):
    scenes, (images, labels) = scene_set(), arrays(2, seed=3)
    rows = keras_rs.benchmark(scenes, [small, "lpcnn"], 1, **QUICK)
    assert sorted(rows["model"]) == ["lpcnn", "small"] and rows["overall_accuracy"].notna().all()

    model = keras_rs.train(small, scenes, epochs=30, learning_rate=0.02, precision="float32")
    assert keras_rs.evaluate(model, (images, labels)).overall_accuracy == 1
    expected = probabilities(keras_rs.predict(model, images))

    raster = write_raster(tmp_path / "in.tif", np.concatenate(images, axis=1), **UTM)
    keras_rs.map_raster(model, raster, tmp_path / "map.tif", stride=32)
    with rasterio.open(tmp_path / "map.tif") as classified:
        assert classified.read(1)[0].tolist() == expected.argmax(axis=1).tolist()

    for name in ("serving", "model.onnx", "model.tflite"):
        assert keras_rs.export(model, tmp_path / name).largest_difference < 1e-5

    model.save(tmp_path / "model.keras")
    np.save(tmp_path / "images.npy", images)
    code = (
        "import sys, numpy, keras_rs\n"
        "print(keras_rs.load_model(sys.argv[1])(numpy.load(sys.argv[2])).numpy().tolist())"
    )
    printed = python(code, tmp_path / "model.keras", tmp_path / "images.npy")
    np.testing.assert_allclose(json.loads(printed), expected, atol=1e-5)


def test_a_builder_never_passes_for_a_model_of_the_zoo():
    assert find_model(keras_rs.lpcnn) is MODELS["lpcnn"]
    assert find_model(functools.partial(keras_rs.lpcnn, depth=4)).name == "own_lpcnn"


def test_callbacks_log_stop_and_steer_the_rate(tmp_path):
    stopping = keras.callbacks.EarlyStopping(min_delta=100, patience=2, restore_best_weights=True)
    callbacks = [
        keras.callbacks.CSVLogger(tmp_path / "log.csv"),
        keras.callbacks.TensorBoard(str(tmp_path / "board")),
        keras.callbacks.LearningRateScheduler(lambda epoch, rate: 0.01 / (epoch + 1)),
        stopping,
    ]
    validation, settings = (
        write_folder(tmp_path / "held", 2, seed=1),
        {"schedule": "constant", "learning_rate": 0.01},
    )
    model = train_tiny(
        "lpcnn", scene_set(4), epochs=9, validation=validation, callbacks=callbacks, **settings
    )
    assert model.history["learning_rate"].tolist() == pytest.approx([0.01, 0.005, 0.01 / 3])
    assert pd.read_csv(tmp_path / "log.csv")["val_loss"].tolist() == pytest.approx(
        model.history["val_loss"].tolist()
    )
    assert list(tmp_path.glob("board/validation/events.*"))
    assert same_weights(model, train_tiny("lpcnn", scene_set(4), epochs=1, **settings))
    model.save(tmp_path / "model.keras")
    pd.testing.assert_frame_equal(keras_rs.load_model(tmp_path / "model.keras").history, model.history)
    with pytest.raises(KerasRSError, match="callbacks cannot follow"):
        keras_rs.train("hcsae", scene_set(4), callbacks=[stopping])


def test_a_keras_optimizer_equals_ours_and_resumes(tmp_path):
    optimizer, scenes = keras.optimizers.SGD(0.02, momentum=0.5), scene_set(4)
    ours = {
        "optimizer": "sgd",
        "learning_rate": 0.02,
        "momentum": 0.5,
        "weight_decay": 0,
        "schedule": "constant",
    }
    expected = keras_rs.train(small, scenes, **ours, **QUICK).get_weights()

    def interrupt(epoch, logs):
        if epoch == 2:
            raise KeyboardInterrupt

    run = functools.partial(
        keras_rs.train_run, small, scenes, tmp_path, train_ratio=1, optimizer=optimizer, **QUICK
    )
    with pytest.raises(KeyboardInterrupt):
        run(callbacks=[keras.callbacks.LambdaCallback(on_epoch_begin=interrupt)])
    assert int(optimizer.iterations) == 2
    for found, wanted in zip(run(resume=True).model.get_weights(), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-6)
    with pytest.raises(KerasRSError, match="brings its own learning_rate"):
        keras_rs.train(small, scenes, optimizer=optimizer, learning_rate=0.1)


@pytest.mark.filterwarnings("ignore:The same image")
def test_a_dictionary_weighs_the_classes():
    scenes = (np.full((16, 8, 8, 3), 9, np.uint8), ["a", "b"] * 8)
    settings = {"epochs": 60, "learning_rate": 0.1, "label_smoothing": 0, "jitter": 0, "precision": "float32"}
    for weights in ({"b": 3}, {0: 1, 1: 3}):
        model = keras_rs.train(small, scenes, class_weights=weights, **settings)
        assert model(scenes[0][:1]).numpy()[0, 1] == pytest.approx(0.75, abs=0.03)
    with pytest.raises(KerasRSError, match="The classes are a, b"):
        keras_rs.train(small, scenes, class_weights={"c": 2})


def test_start_takes_a_model_and_refuses_another_shape(model):
    started = keras_rs.train("lpcnn", scene_set(4), start=model, epochs=1, learning_rate=1e-9)
    np.testing.assert_allclose(started.get_weights()[0], model.get_weights()[0], atol=1e-5)
    for settings in ({"depth": 5}, {"width": 2}):
        with pytest.raises(KerasRSError, match=f"has {next(iter(settings))}=.*must keep"):
            keras_rs.train("lpcnn", scene_set(4), start=model, **settings)
    first = keras_rs.train(small, scene_set(4), **QUICK)
    second = keras_rs.train(small, scene_set(4), start=first, seed=5, epochs=1, learning_rate=1e-9)
    np.testing.assert_allclose(second.get_weights()[0], first.get_weights()[0], atol=1e-5)


def test_mistaken_calls_say_what_to_write():
    with pytest.raises(KerasRSError, match=r"train\(model, \(images, labels\)\)"):
        keras_rs.train("lpcnn", *arrays(2))
    with pytest.raises(KerasRSError, match=r"keras_rs\.wrap"):
        keras_rs.train(small(3, (32, 32, 3)), arrays(2))
