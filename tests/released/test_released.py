"""What a release wrote opens for ever, with the same answers."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import keras_rs
from keras_rs.training.checkpoints import read_checkpoint
from keras_rs.training.registry import MODELS
from tests.support import CLASSES, scene_set

FORMATS = sorted(Path(__file__).parent.glob("format_*"))
FILES = sorted(Path(__file__).parent.glob("format_*/*.keras"))


def test_every_architecture_is_kept():
    assert {path.stem for path in FILES} >= set(MODELS)


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_opens_with_the_same_answers(path):
    model, expected = keras_rs.load_model(path), np.load(path.with_suffix(".npz"))
    assert model.class_names == list(CLASSES)
    assert model.tile_size == (32, 32)
    np.testing.assert_allclose(model(expected["images"]), expected["probabilities"], atol=1e-4)


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_an_unfinished_run_resumes(folder, tmp_path):
    shutil.copy(folder / "unfinished" / "checkpoint.npz", tmp_path)
    stored, before = (
        np.load(folder / "unfinished" / "scenes.npz"),
        read_checkpoint(tmp_path / "checkpoint.npz"),
    )
    scenes = keras_rs.load_scenes(stored["images"], stored["labels"])
    keras_rs.train_run("lpcnn", scenes, tmp_path, resume=True, **before.identity["recipe"])
    losses = pd.read_csv(tmp_path / "history.csv")["loss"].tolist()
    assert losses[:2] == pytest.approx([row["loss"] for row in before.history], rel=1e-12)
    assert len(losses) == 4


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_benchmark_results_stay_whole(folder, tmp_path):
    shutil.copy(folder / "results.csv", tmp_path)
    keras_rs.benchmark(scene_set(4), ["lbp", "sift"], 1, out=tmp_path)
    old, new = (pd.read_csv(place / "results.csv") for place in (folder, tmp_path))
    pd.testing.assert_frame_equal(new[old.columns][:-1], old)
