"""Users' builders, recipes that change, and runs that are interrupted."""

import functools
from dataclasses import dataclass

import keras
import numpy as np
import pandas as pd
import pytest

import keras_rs
from keras_rs import KerasRSError
from keras_rs.benchmarking import baselines
from keras_rs.benchmarking.identity import identify
from keras_rs.benchmarking.methods import plan_methods, revision
from keras_rs.models.registry import MODELS
from keras_rs.training.job import Job
from keras_rs.upgrades import recipe_fields
from tests.support import arrays, cli, scene_set, write_folder

BUILDER = """
import keras

def mine(num_classes, input_shape):
    layers = [keras.layers.Conv2D(4, 3), keras.layers.GlobalAveragePooling2D()]
    return keras.Sequential([keras.Input(input_shape), *layers, keras.layers.Dense(num_classes)])
"""


@pytest.mark.slow
def test_a_builder_in_a_file_is_compared_and_not_repeated(tmp_path):
    (tmp_path / "own.py").write_text(BUILDER)
    data, out = write_folder(tmp_path / "scenes"), tmp_path / "out"
    command = ["benchmark", data, "--out", out, "--models", f"{tmp_path}/own.py:mine,lbp", "--repeats", 1]
    assert cli(*command, "--set", "epochs=1").exit_code == 0
    written = (out / "results.csv").read_bytes()
    assert cli(*command, "--set", "epochs=1").exit_code == 0
    assert (out / "results.csv").read_bytes() == written
    row = next(line for line in (out / "results.md").open() if "mine (epochs=1)" in line)
    assert 0 < float(row.split("|")[7]) <= 1


def known_as(model, callbacks=(), **settings):
    (method,) = plan_methods([model], "fast", settings, {}, callbacks)
    return identify(method, "scenes", scene_set(1))


def net(num_classes, input_shape, filters=(2,), rate=0.1, **options):
    convolutions = [keras.layers.Conv2D(count, 3, **options) for count in filters]
    last = [
        keras.layers.GlobalAveragePooling2D(),
        keras.layers.Dropout(rate),
        keras.layers.Dense(num_classes),
    ]
    return keras.Sequential([keras.Input(input_shape), *convolutions, *last])


def test_a_builder_is_known_by_the_network_that_it_makes():
    options = [{}, {"filters": [3]}, {"rate": 0.2}, {"kernel_regularizer": "l2"}, {"trainable": False}]
    options += [
        {"activation": lambda x: x * 2},
        {"activation": lambda x: x * 3},
        {"bias_initializer": "ones"},
    ]
    found = [known_as(functools.partial(net, **given)) for given in options]
    assert len(set(found)) == len(options)
    assert known_as(lambda *arguments: net(*arguments, filters=[3])) == found[1]


def test_a_method_is_known_by_its_files_and_by_the_callbacks_that_steer_it(tmp_path):
    found = set()
    for content in (b"1", b"2", b"2"):
        (tmp_path / "weights.h5").write_bytes(content)
        found.add(known_as("se_inception_v3", weights=tmp_path / "weights.h5"))
    assert len(found) == 2
    steering = [keras.callbacks.EarlyStopping(patience=patience) for patience in (1, 2)]
    steering += [
        keras.callbacks.LearningRateScheduler(rate) for rate in (lambda _: 0.1, lambda _, now: now / 2)
    ]
    assert len({known_as("lpcnn"), *(known_as("lpcnn", callback) for callback in steering)}) == 5
    assert known_as("lpcnn", keras.callbacks.CSVLogger(tmp_path / "log.csv")) == known_as("lpcnn")


@pytest.mark.slow
def test_a_copy_of_a_model_ties_with_it_and_a_builders_other_training_is_stated(tmp_path):
    def copy(num_classes, input_shape, **arguments):
        return keras_rs.lpcnn(num_classes, input_shape, **arguments)

    models = {"lpcnn": "lpcnn", "copy": keras_rs.variant("lpcnn", copy), "net": net}
    rows = keras_rs.benchmark(scene_set(5), models, 1, out=tmp_path, epochs=2, width=0.1)
    first, second, _ = (pd.read_csv(tmp_path / name) for name in rows["history"])
    pd.testing.assert_frame_equal(first, second)
    differences = (tmp_path / "results.md").read_text().partition("differences in training")[2].splitlines()
    assert ["optimizer=muon" in line for line in differences[2:]] == [True, True, False]
    assert "optimizer=adam" in differences[-1]


def test_a_variant_in_a_file_may_end_in_a_softmax_but_may_not_rescale_again(tmp_path):
    (tmp_path / "own.py").write_text(BUILDER.replace("(num_classes)", "(num_classes, 'softmax')"))
    model = keras_rs.train(f"lpcnn+{tmp_path}/own.py:mine", scene_set(), epochs=15)
    model.save(tmp_path / "model.keras")
    loaded = keras_rs.load_model(tmp_path / "model.keras")
    assert loaded.recipe == model.recipe and model.recipe["optimizer"] == "muon"
    assert model.network(np.ones((1, 32, 32, 3))).numpy().max() < 0  # The logarithm of its probabilities.
    with pytest.raises(KerasRSError, match="rescales its input"):
        keras_rs.train(keras_rs.variant("lpcnn", lambda n, shape: keras_rs.lpcnn(n, shape)), scene_set(2))


def test_a_variant_is_known_by_the_network_that_it_makes():
    def deeper(extra):
        def build(num_classes, input_shape, **arguments):
            return net(num_classes, input_shape, filters=[2] * (arguments["depth"] + extra))

        return keras_rs.variant("lpcnn", build)

    assert known_as(deeper(0)) == known_as(deeper(0)) != known_as(deeper(1))


def test_builders_need_names_of_their_own():
    def make(width):
        return lambda num_classes, input_shape: width

    def sift(num_classes, input_shape, width=1):
        return width

    assert [method.name for method in plan_methods([sift, "sift"], "fast", {}, {})] == ["own_sift", "sift"]
    assert [method.name for method in plan_methods({"a": make(1), "b": make(2)}, "fast", {}, {})] == [
        "a",
        "b",
    ]
    with pytest.raises(KerasRSError, match="Two builders are called lambda"):
        plan_methods([make(1), make(2)], "fast", {}, {})


def test_a_changed_recipe_gets_rows_of_its_own_and_a_new_field_does_not(tmp_path, monkeypatch):
    @dataclass(frozen=True, kw_only=True)
    class Extended(baselines.BaselineSettings):
        new_field: int = 1

    def rows_with(settings):
        monkeypatch.setitem(baselines._OWN_SETTINGS, "lbp", settings)
        keras_rs.benchmark(arrays(5), ["lbp"], 1, out=tmp_path)
        return pd.read_csv(tmp_path / "results.csv")

    first = rows_with(baselines.BaselineSettings())
    monkeypatch.setattr(
        recipe_fields,
        "_ADDED_SETTINGS",
        [*recipe_fields._ADDED_SETTINGS, (3, ["baseline"], {"new_field": 1})],
    )
    pd.testing.assert_frame_equal(rows_with(Extended()), first)
    both = rows_with(Extended(new_field=2))
    pd.testing.assert_frame_equal(both[:1], first)
    assert len(rows_with(Extended(new_field=2))) == 2
    page = (tmp_path / "results.md").read_text()
    assert f"lbp (as of {keras_rs.__version__}) | 1 |" in page and "lbp | 1 |" in page


def test_released_recipes_keep_the_revisions_of_their_rows():
    assert revision("lbp", "fast", "uc_merced") == ""
    assert revision("lpcnn", "paper", "siri_whu") == "3911b444"
    assert revision("spm", "fast", "uc_merced") == "d390b3fd"


@pytest.mark.slow
def test_an_interrupted_run_goes_on_from_its_checkpoint(tmp_path, monkeypatch):
    saved, save = [], Job.save

    def save_and_stop_once(job, done, state):
        save(job, done, state)
        saved.append(done)
        if saved[-1] == 2 and saved.count(2) == 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(Job, "save", save_and_stop_once)
    followed = []
    callback = keras.callbacks.LambdaCallback(
        on_epoch_end=lambda *_: followed.append(callback.trial["model"])
    )
    run = functools.partial(
        keras_rs.benchmark, scene_set(5), ["lbp", "lpcnn"], 1, out=tmp_path, callbacks=[callback]
    )
    settings = MODELS["lpcnn"].tiny | {"epochs": 4}
    with pytest.raises(KeyboardInterrupt):
        run(**settings)
    table = run(**settings)
    assert table["error"].tolist() == ["", ""] and followed == ["lpcnn"] * 4
    assert pd.read_csv(tmp_path / table["history"][1])["step"].tolist() == [1, 2, 3, 4]
    assert [done for done in saved if done] == [1, 2, 3, 4]
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "histories",
        "report.html",
        "results.csv",
        "results.md",
        "results.tex",
    ]
