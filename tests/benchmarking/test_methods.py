"""Users' builders, recipes that change, and runs that are interrupted."""

import functools
from dataclasses import dataclass

import pandas as pd
import pytest

import keras_rs
from keras_rs import KerasRSError, upgrades
from keras_rs.baselines import methods as baselines
from keras_rs.benchmarking.methods import plan_methods, revision
from keras_rs.models.registry import MODELS
from keras_rs.training.job import Job
from tests.support import arrays, cli, scene_set, write_folder

BUILDER = """
import keras

def mine(num_classes, input_shape):
    layers = [keras.layers.Conv2D(4, 3), keras.layers.GlobalAveragePooling2D()]
    return keras.Sequential([keras.Input(input_shape), *layers, keras.layers.Dense(num_classes)])
"""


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


def test_builders_are_told_apart():
    def make(width):
        return lambda num_classes, input_shape: width

    def sift(num_classes, input_shape, width=1):
        return width

    builders = [make(1), make(2), sift, functools.partial(sift, width=2)]
    assert len({revision(builder, "fast", "scenes") for builder in builders}) == 4
    assert revision(make(1), "fast", "scenes") == revision(builders[0], "fast", "scenes")
    assert [method.name for method in plan_methods([sift, "sift"], "fast", {}, {})] == ["own_sift", "sift"]
    assert [method.name for method in plan_methods({"a": make(1), "b": make(2)}, "fast", {}, {})] == [
        "a",
        "b",
    ]
    with pytest.raises(KerasRSError, match="Two builders are called lambda"):
        plan_methods(builders[:2], "fast", {}, {})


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
        upgrades, "_ADDED_SETTINGS", [*upgrades._ADDED_SETTINGS, (3, ["baseline"], {"new_field": 1})]
    )
    pd.testing.assert_frame_equal(rows_with(Extended()), first)
    both = rows_with(Extended(new_field=2))
    pd.testing.assert_frame_equal(both[:1], first)
    assert len(rows_with(Extended(new_field=2))) == 2
    page = (tmp_path / "results.md").read_text()
    assert f"lbp (as of {keras_rs.__version__}) | 1 |" in page and "lbp | 1 |" in page


def test_released_recipes_keep_the_revisions_of_their_rows():
    assert revision("resnet50", "paper", "uc_merced") == ""
    assert revision("lpcnn", "paper", "siri_whu") == "3911b444"
    assert revision("spm", "fast", "uc_merced") == "d390b3fd"


def test_an_interrupted_run_goes_on_from_its_checkpoint(tmp_path, monkeypatch):
    saved, save = [], Job.save

    def save_and_stop_once(job, done, state):
        save(job, done, state)
        saved.append(done)
        if saved[-1] == 2 and saved.count(2) == 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(Job, "save", save_and_stop_once)
    run = functools.partial(keras_rs.benchmark, scene_set(5), "lpcnn", 1, out=tmp_path)
    settings = MODELS["lpcnn"].tiny | {"epochs": 4}
    with pytest.raises(KeyboardInterrupt):
        run(**settings)
    assert run(**settings)["error"].tolist() == [""]
    assert [done for done in saved if done] == [1, 2, 3, 4]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["report.html", "results.csv", "results.md"]
