import json
import resource
import signal
import warnings

import keras
import numpy as np
import pandas as pd
import pytest

import keras_rs
from keras_rs import KerasRSError, KerasRSWarning
from keras_rs.models.registry import MODELS
from keras_rs.runs import train_run
from keras_rs.runs.folder import RUN_FILES, locked
from tests.support import (
    arrays,
    cli,
    finished_steps,
    noted,
    same_weights,
    snapshot,
    start,
    tiny_flags,
    wait_for,
    write_folder,
    write_raster,
)

TRAINERS = {
    "lpcnn": {"epochs": 30, "patch_ratio": (0.7, 0.9), "schedule": "plateau", "validation_ratio": 0.2},
    "hcsae": {"iterations": 60},
    "gbrcn": {"learners": 4, "epochs": 6},
    "resnet50": {"method": "finetune", "freeze": "stage_1", "epochs": 30, "refit": True},
}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write_folder(tmp_path_factory.mktemp("scenes"), 8)


@pytest.mark.slow
@pytest.mark.parametrize("name", TRAINERS)
def test_a_killed_run_resumes_to_the_same_weights(name, data, tmp_path):
    command, killed, whole = (
        ["train", name, data, *tiny_flags(name, **TRAINERS[name]), "--out"],
        tmp_path / "a",
        tmp_path / "b",
    )
    process = start(*command, killed)
    wait_for(lambda: finished_steps(killed) >= 1, process)
    process.kill()
    process.communicate()
    assert not (killed / "model.keras").exists()
    assert "--resume" in cli(*command, killed).stderr
    assert cli(*command, killed, "--resume").exit_code == cli(*command, whole).exit_code == 0
    assert same_weights(keras_rs.load_model(killed), keras_rs.load_model(whole))
    assert (killed / "history.csv").read_text() == (whole / "history.csv").read_text()
    assert sorted(path.name for path in killed.iterdir()) == sorted(RUN_FILES)


@pytest.mark.slow
def test_a_run_holds_its_folder_and_refuses_to_become_another(data, tmp_path):
    run, flags = tmp_path / "run", tiny_flags("lpcnn", epochs=100_000)
    process = start(
        "train",
        "lpcnn",
        data,
        "--out",
        run,
        *flags,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        wait_for(lambda: finished_steps(run) >= 1, process)
        assert (
            "Another run is writing"
            in cli("train", "lpcnn", data, "--out", run, *flags, "--overwrite").stderr
        )
        process.send_signal(signal.SIGINT)
        message = process.communicate(timeout=120)[1]
    finally:
        process.kill()
    assert process.returncode == 130
    assert "--resume" in message and "Traceback" not in message

    with locked(run):  # Clears a staging folder, should the signal have come just as one was made.
        pass
    before = snapshot(run)
    for arguments, cause in (
        ([data, "--set", "dropout=0.4"], "dropout was 0.1, and is now 0.4"),
        ([data, "--seed", 1], "the seed was 0, and is now 1"),
        ([write_folder(tmp_path / "other", 8, seed=1)], "the training scenes differ"),
    ):
        result = cli("train", "lpcnn", *flags, *arguments, "--out", run, "--resume")
        assert result.exit_code == 1 and cause in result.stderr
    assert snapshot(run) == before


@pytest.mark.slow
def test_a_full_disk_is_named_and_spoils_nothing(data, tmp_path):
    command = ["train", "lpcnn", data, "--out", tmp_path, *tiny_flags("lpcnn", epochs=1, optimizer="sgd")]
    assert cli(*command).exit_code == 0
    before = {name: (tmp_path / name).read_bytes() for name in RUN_FILES}
    limit = 20_000  # Stands in for a full disk: every write past it fails.
    process = start(
        *command,
        "--overwrite",
        "--seed",
        1,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
    )
    message = process.communicate()[1]
    assert process.returncode == 1
    assert "The disk is full" in message and "Traceback" not in message
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    "name", ["lpcnn", *(pytest.param(name, marks=pytest.mark.slow) for name in ("hcsae", "gbrcn", "dinov2"))]
)
def test_test_scenes_change_no_weight(name, tmp_path):
    write_folder(tmp_path / "set" / "train", 4)
    models = []
    for seed in (1, 2):
        write_folder(tmp_path / "set" / "test", 2, seed=seed)
        models.append(
            keras_rs.train_run(name, tmp_path / "set", tmp_path / str(seed), **MODELS[name].tiny).model
        )
    assert same_weights(*models)
    assert models[0].metadata.to_config() == models[1].metadata.to_config()


def test_a_run_records_itself_and_overwrite_replaces_only_its_own_files(data, tmp_path):
    command = ["train", "lpcnn", data, "--out", tmp_path, *tiny_flags("lpcnn", epochs=3)]
    (tmp_path / "notes.txt").write_text("mine")
    assert cli(*command, "--train-ratio", 0.75).exit_code == 0
    record, split = json.loads((tmp_path / "run.json").read_text()), pd.read_csv(tmp_path / "split.csv")
    assert (record["recipe"]["epochs"], record["recipe"]["downscale"], record["data"]["test"]["scenes"]) == (
        3,
        1,
        6,
    )
    assert split["split"].value_counts().to_dict() == {"train": 18, "test": 6}
    assert pd.read_csv(tmp_path / "history.csv")["step"].tolist() == [1, 2, 3]
    assert "finished already" in cli(*command, "--train-ratio", 0.75, "--resume").stderr
    assert cli(*command, "--train-ratio", 1, "--overwrite").exit_code == 0
    assert {path.name for path in tmp_path.iterdir()} == {*RUN_FILES, "notes.txt"} - {
        "metrics.json",
        "predictions.csv",
    }


def test_a_class_of_one_image_trains_and_is_reported_as_not_evaluated(tmp_path):
    write_raster(write_folder(tmp_path / "set") / "rare" / "only.tif", np.flip(arrays(1, seed=4)[0][0]))
    with (
        noted("Not evaluated.*'rare'"),
        noted("Too small to evaluate"),
        warnings.catch_warnings(action="error", category=KerasRSWarning),
    ):
        run = keras_rs.train_run("lpcnn", tmp_path / "set", tmp_path / "run", epochs=1)
    assert "rare" in run.model.class_names
    assert run.evaluation.not_evaluated == ["rare"]


def test_an_edited_builder_cannot_resume(data, tmp_path):
    def resume(units=2, activation="relu"):
        def network(classes, shape):
            middle = [keras.layers.Flatten(), keras.layers.Dense(units, activation)]
            return keras.Sequential([keras.Input(shape), *middle, keras.layers.Dense(classes)])

        return keras_rs.train_run(network, data, tmp_path, epochs=1, resume=True)

    assert same_weights(resume().model, resume().model)
    for edit in ({"units": 3}, {"activation": "tanh"}):
        with pytest.raises(KerasRSError, match="differs in its network"):
            resume(**edit)


@pytest.mark.slow
def test_a_stored_run_keeps_a_split_that_parted_copies_but_does_not_score_them(tmp_path, monkeypatch):
    data = write_folder(tmp_path / "scenes", 6)
    for index, (image, label) in enumerate(zip(*arrays(6), strict=True)):
        write_raster(data / label / f"mirrored{index}.tif", image[::-1])
    command = ("lpcnn", data, tmp_path / "run")
    with monkeypatch.context() as patch:  # As format 3 split and scored.
        patch.setattr(train_run, "links_exactly", lambda folder: True)
        first = keras_rs.train_run(*command, train_ratio=0.5, epochs=1, resume=True, include_seen=True)
    record = json.loads((first.folder / "run.json").read_text())
    del record["links_exactly"]
    (first.folder / "run.json").write_text(json.dumps(record | {"format_version": 3}))
    again = keras_rs.train_run(*command, train_ratio=0.5, epochs=1, resume=True).evaluation
    assert again.left_out > 0 and again.scene_count + again.left_out == first.evaluation.scene_count == 18


@pytest.mark.slow
def test_a_stored_probe_resumes_whatever_it_recorded_for_fine_tuning(data, tmp_path):
    first = keras_rs.train_run("resnet50", data, tmp_path, **MODELS["resnet50"].tiny)
    record = json.loads((tmp_path / "run.json").read_text())
    record["recipe"]["epochs"] = 20
    (tmp_path / "run.json").write_text(json.dumps(record))
    again = keras_rs.train_run("resnet50", data, tmp_path, resume=True, **MODELS["resnet50"].tiny)
    assert same_weights(first.model, again.model)
