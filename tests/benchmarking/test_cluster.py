"""`benchmark --scheduler`, on a worker in a process of its own."""

import pandas as pd
import pytest
from distributed import LocalCluster

import keras_rs
from keras_rs.benchmarking import benchmark as runner
from keras_rs.inference import workers
from keras_rs.models.registry import MODELS
from keras_rs.training.checkpoints import read_checkpoint, write_checkpoint
from keras_rs.training.job import Job
from tests.support import start, tiny_flags, write_folder

pytestmark = pytest.mark.slow


@pytest.fixture
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=2, memory_limit=0, **options) as cluster:
        yield cluster


def test_a_fresh_process_resumes_on_a_cluster_and_notices_its_loss(cluster, tmp_path, monkeypatch):
    data = write_folder(tmp_path / "scenes")
    settings = MODELS["lpcnn"].tiny | {"epochs": 3, "precision": "float32"}
    save = Job.save

    def save_a_copy(job, done, state):
        save(job, done, state)
        if done == 2:
            checkpoint = read_checkpoint(job.checkpoint_path)
            checkpoint.seconds = 1000  # Only a run that goes on from here can have taken so long.
            write_checkpoint(tmp_path / "out/unfinished" / job.checkpoint_path.name, checkpoint)

    monkeypatch.setattr(Job, "save", save_a_copy)
    keras_rs.benchmark(data, ["lpcnn", "sift"], 1, out=tmp_path / "here", **settings)
    flags = ["--models", "lpcnn,sift", "--repeats", 1, "--scheduler", cluster.scheduler_address]
    process = start(
        "benchmark", "scenes", "--out", "out", *flags, *tiny_flags("lpcnn", epochs=3), cwd=tmp_path
    )
    errors = process.communicate()[1]
    assert process.returncode == 0, errors
    here, there = (
        pd.read_csv(tmp_path / name / "results.csv", index_col="model") for name in ("here", "out")
    )
    assert there["train_seconds"]["lpcnn"] >= 1000
    varying = ["train_seconds", "predict_seconds", "size_bytes"]
    pd.testing.assert_frame_equal(here.drop(columns=varying), there.drop(columns=varying), check_like=True)
    assert not (tmp_path / "out/unfinished").exists()

    def lose_the_worker(*arguments):
        cluster.sync(cluster.workers[0].close)
        return workers.wait_for_any(*arguments)

    monkeypatch.setattr(runner, "wait_for_any", lose_the_worker)
    monkeypatch.setattr(workers, "_WORKER_SECONDS", 0.5)
    monkeypatch.setattr(workers, "_POLL_SECONDS", 0.1)
    with pytest.raises(keras_rs.KerasRSError, match="Every Dask worker was lost"):
        keras_rs.benchmark(data, ["bovw"], 50, scheduler=cluster.scheduler_address, words=8)
