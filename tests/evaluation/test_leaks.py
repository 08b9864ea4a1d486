"""A model knows the ground that it has seen, and is not scored on it."""

import base64
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

import keras_rs
from keras_rs import KerasRSError, KerasRSWarning
from keras_rs.evaluation.metrics import accuracy_interval
from keras_rs.raster.read_options import ReadOptions
from keras_rs.runs.plan import plan_job
from keras_rs.runs.request import Request
from keras_rs.runs.teaching import teach
from keras_rs.scenes.loading import as_scenes
from tests.support import arrays, noted, scene_set, write_folder

RELEASED = Path(__file__).parents[1] / "released" / "format_3" / "runs"


def mixed():
    """Three scenes that trained the shared model, three mirrored ones, and six new ones."""
    known, labels = arrays(12)
    new, new_labels = arrays(2, seed=1)
    return keras_rs.load_scenes([*known[::12], *known[1::12, ::-1], *new], labels[::12] * 2 + new_labels)


def test_seen_scenes_are_left_out_and_counted_also_by_a_copy_of_the_model(model, model_file, tmp_path):
    with noted("Left out 6 of the 12 scenes"):
        assert keras_rs.evaluate(model, mixed()).predictions["path"].tolist() == list(map(str, range(6, 12)))
    result = keras_rs.evaluate(shutil.copy(model_file, tmp_path / "copy.keras"), mixed(), tmp_path)
    written = json.loads((tmp_path / "metrics.json").read_text())
    assert (written["scene_count"], written["left_out"], written["include_seen"]) == (6, 6, False)
    assert "6 seen ones are left out" in result.summary()


def test_scoring_only_seen_scenes_is_refused_unless_it_is_asked_for(model, tmp_path):
    with pytest.raises(KerasRSError, match=r"All 36 scenes.*`include_seen=True`"):
        keras_rs.evaluate(model, scene_set(), tmp_path / "out")
    assert not (tmp_path / "out").exists()
    result = keras_rs.evaluate(model, scene_set(), include_seen=True)
    assert (result.scene_count, result.left_out, result.include_seen) == (36, 0, True)


def test_validation_and_unlabelled_scenes_and_those_of_a_teacher_or_a_start_are_seen(model, model_file):
    training, validation, unlabelled, new = (scene_set(2, seed) for seed in (1, 2, 3, 4))
    request = Request.of("lpcnn", unlabelled=unlabelled, teacher=model)
    taught = plan_job(request, training, validation)
    teach(taught, request.teacher)
    for scenes in (training, validation, unlabelled, scene_set()):
        assert taught.seen.holds(scenes.records).all()
    assert not taught.seen.holds(new.records).any()
    for start in (model, str(model_file)):
        job = plan_job(Request.of("lpcnn", settings={"start": start}), training)
        assert job.seen.holds(scene_set().records).all()


def test_a_teacher_that_records_nothing_is_doubted_where_scenes_are_held_out(model):
    request = Request.of("lpcnn", teacher=model)
    request.teacher.source = type(model)(model.preparation, model.network, replace(model.metadata, seen=None))
    with pytest.warns(KerasRSWarning, match="does not record what it has seen"):
        teach(plan_job(request, scene_set(2, 1).split()[0]), request.teacher)


def test_a_run_leaves_out_what_its_start_or_its_given_split_repeats_and_names_no_folder(model_file, tmp_path):
    client = tmp_path / "Client"
    data = write_folder(client / "scenes" / "train", 2, seed=1).parent
    write_folder(data / "test", 2, seed=2)
    shutil.copy(data / "train/checks/scene00.tif", data / "test/checks/repeated.tif")
    shutil.copy(write_folder(tmp_path / "earlier", 1) / "checks/scene00.tif", data / "test/checks/known.tif")
    shutil.copy(model_file, client)
    run = keras_rs.train_run("lpcnn", data, tmp_path / "run", start=str(client), epochs=1)
    assert (run.evaluation.scene_count, run.evaluation.left_out) == (6, 2)
    fingerprints = base64.b64decode(run.model.metadata.seen["fingerprints"])
    assert b"scene0" not in fingerprints and len(fingerprints) < 3000
    assert "Client" not in json.dumps(run.model.get_config()) + (run.folder / "report.html").read_text()

    with pytest.raises(KerasRSError, match="include_seen"):
        keras_rs.train_run("lpcnn", data / "train", tmp_path / "again", start=run.model)
    assert not (tmp_path / "again").exists()


@pytest.mark.parametrize("options", [{"sep": ";"}, {"sep": "\t", "encoding": "utf-16"}])
def test_a_stored_runs_split_tells_what_its_model_saw(tmp_path, options):
    run = shutil.copytree(RELEASED / "finished", tmp_path / "run")
    split = pd.read_csv(run / "split.csv")
    split["path"] = [RELEASED.joinpath("scenes", *Path(path).parts[-2:]) for path in split["path"]]
    split.to_csv(run / "split.csv", index=False, **options)
    result = keras_rs.evaluate(shutil.copy(run / "model.keras", run / "copy.keras"), RELEASED / "scenes")
    assert (result.scene_count, result.left_out) == (3, 9)
    (run / "split.csv").unlink()
    with noted("does not record what it has seen"):
        assert keras_rs.evaluate(run, RELEASED / "scenes").left_out is None


def test_a_data_sets_indexes_are_not_paired_with_numbered_folders_by_guess(model):
    images = arrays(4)[0][:11]
    indexed = tf.data.Dataset.from_tensor_slices((images, np.arange(11)))
    named = keras_rs.load_scenes(arrays(4, seed=1)[0][:11], list(map(str, range(11))))
    metadata = plan_job(Request.of("lpcnn"), keras_rs.load_scenes(indexed)).metadata()
    model = type(model)(model.preparation, model.network, metadata)
    for attempt in (
        lambda: keras_rs.evaluate(model, named),
        lambda: keras_rs.train("lpcnn", named, validation=indexed),
        lambda: keras_rs.train("lpcnn", (indexed, named)),
        lambda: keras_rs.train("lpcnn", named, teacher=model),
    ):
        with pytest.raises(KerasRSError, match="`class_names`"):
            attempt()
    # Up to ten classes, both orders agree.
    pair = indexed.take(3), keras_rs.load_scenes(images[3:6], ["0", "1", "2"])
    assert len(as_scenes(pair, ReadOptions())) == 6


@pytest.mark.parametrize("likeness", [0.02, 0.3, 0.99])
@pytest.mark.parametrize("accuracy", [0.6, 0.9, 0.97])
@pytest.mark.parametrize("group_count", [5, 15, 60])
def test_the_interval_holds_on_grouped_scenes(group_count, accuracy, likeness, rng):
    held = []
    for _ in range(400):
        rates = rng.beta(*np.array([accuracy, 1 - accuracy]) * (1 / likeness - 1), group_count)
        groups = np.repeat(np.arange(group_count), rng.geometric(0.1, group_count))
        low, high = accuracy_interval(rng.random(len(groups)) < rates[groups], groups)
        assert 0 <= low < high <= 1
        held.append(low <= accuracy <= high)
    assert np.mean(held) >= 0.93


def test_many_groups_whose_scenes_are_unrelated_cost_the_interval_little(rng):
    is_right = rng.random(2000) < 0.8
    grouped, plain = (np.ptp(accuracy_interval(is_right, groups)) for groups in (np.arange(2000) // 5, None))
    assert plain <= grouped < 1.15 * plain
