"""Unlabelled scenes and teachers."""

import json

import cv2
import numpy as np
import pytest

import keras_rs
from keras_rs import KerasRSError
from keras_rs.runs import teaching
from keras_rs.runs.folder import RUN_FILES
from keras_rs.runs.plan import plan_job
from keras_rs.runs.request import Request
from keras_rs.training.job import Job
from tests.support import arrays, cli, noted, scene_set, tiny_flags, write_folder


def test_no_copy_of_a_test_scene_is_among_the_unlabelled(rng):
    images = np.stack(
        [cv2.resize(rng.integers(255, size=(8, 8, 3), dtype=np.uint8), (64, 64)) for _ in range(12)]
    )
    few, test = keras_rs.load_scenes(images, np.arange(12) % 2).split(0.5, shots=1)
    held = images[[int(path) for path in test.paths]]
    compressed = [cv2.imdecode(cv2.imencode(".jpg", image)[1], cv2.IMREAD_COLOR) for image in held]
    copies = [*compressed, *np.rot90(held, axes=(1, 2)), *(cv2.resize(image, (128, 128)) for image in held)]
    unlabelled = keras_rs.load_scenes([*images, *copies], ["any"] * 30)
    with noted("Left out 24 unlabelled"):
        job = plan_job(Request.of("dinov2", unlabelled=unlabelled), few)
    assert job.unlabelled.paths == plan_job(Request.of("dinov2", unlabelled="rest"), few).unlabelled.paths
    assert len(job.unlabelled) == 4


@pytest.mark.parametrize(
    ("model", "arguments", "cause"),
    [
        ("dinov2", {"unlabelled": "rest"}, "Add `shots`"),
        ("lpcnn", {"unlabelled": "rest"}, "Add `teacher"),
        ("dinov2", {"teacher": "lpcnn"}, "takes no teacher"),
        ("hcsae", {"teacher": "lpcnn"}, "takes no teacher"),
        ("lpcnn", {"teacher": "dino"}, "may also be a model's name"),
        ("lpcnn", {"teacher.views": 2}, "needs a teacher"),
        ("lpcnn", {"teacher": "dinov2", "teacher.depth": 2}, "no setting 'depth'"),
        ("lpcnn", {"teacher": "lpcnn_eurosat"}, "lacks the classes 'checks'"),
    ],
)
def test_what_cannot_work_is_refused(model, arguments, cause):
    with pytest.raises(KerasRSError, match=cause):
        keras_rs.train(model, scene_set(2), **arguments)


def test_the_targets_are_the_teachers_probabilities_for_the_students_classes(model):
    images, labels = arrays(4, seed=2)
    few, _ = keras_rs.load_scenes(images[4:], labels[4:], class_names=["stripes", "smooth"]).split(shots=1)
    others = arrays(1, seed=3)
    request = Request.of("lpcnn", unlabelled=keras_rs.load_scenes(*others), teacher=model)
    job = plan_job(request, few)
    teaching.teach(job, request.teacher)
    answers = model(others[0]).numpy()[:, [2, 1]]
    np.testing.assert_allclose(job.examples.targets[2:], answers / answers.sum(1, keepdims=True), atol=1e-3)
    assert (job.examples.targets[:2] * few.targets).sum(axis=1).min() > 0.5
    checks, smooth, stripes = job.examples.weights[2:]
    assert checks < 0.5 * min(smooth, stripes)  # The student has no such class.


@pytest.mark.slow
def test_a_taught_run_resumes_without_its_teacher_running_again_and_reports_both(tmp_path, monkeypatch):
    data, run = write_folder(tmp_path / "scenes", 12), tmp_path / "run"
    teachers = [flag if flag == "--set" else f"teacher.{flag}" for flag in tiny_flags("resnet50")]
    command = [
        "train",
        "lpcnn",
        data,
        "--out",
        run,
        "--shots",
        2,
        "--unlabelled",
        "rest",
        *tiny_flags("lpcnn"),
    ]
    command += ["--teacher", "resnet50", *teachers]
    save = Job.save

    def stop_after_an_epoch(job, done, state):
        save(job, done, state)
        if done:
            assert len(job.examples) == 30
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Job, "save", stop_after_an_epoch)
        assert cli(*command).exit_code == 130
    assert "differs in its teacher" in cli(*command, "--set", "teacher.views=1", "--resume").stderr
    with monkeypatch.context() as patch:
        patch.setattr(teaching, "fit_job", None)
        patch.setattr(teaching, "_probabilities", None)
        result = cli(*command, "--resume")
    assert result.exit_code == 0, result.output

    assert sorted(path.name for path in run.iterdir()) == sorted(RUN_FILES)
    both = json.loads((run / "run.json").read_text())["teacher_and_student"]
    assert [both[role]["model"] for role in ("teacher", "student")] == ["resnet50", "lpcnn"]
    assert both["student"]["overall_accuracy"] == both["teacher"]["overall_accuracy"] == 1
    assert both["student"]["size_bytes"] == pytest.approx((run / "model.keras").stat().st_size, rel=0.01)
    assert f"{both['teacher']['scenes_per_second']:,.1f}" in (run / "report.html").read_text()
