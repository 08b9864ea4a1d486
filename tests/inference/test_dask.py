import importlib.util
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import rasterio
from distributed import Client, LocalCluster

import keras_rs
from keras_rs import KerasRSError
from keras_rs.inference import predict, workers
from keras_rs.inference.trained import TrainedModel
from keras_rs.maps import tiling, windows
from tests.docs.following import DOCS
from tests.support import CLASSES, UTM, arrays, cli, write_folder, write_raster

pytestmark = pytest.mark.slow


@pytest.fixture
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
        "memory_limit": 0,
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,  # A default client is what a command lacks.
    ):
        yield client


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return str(server.getsockname()[1])


def test_the_manuals_commands_run_each_in_a_process_of_its_own(model_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "demo/run").mkdir(parents=True)
    shutil.copy(model_file, "demo/run/model.keras")
    for name in ("scenes", "new_scenes"):
        write_folder(tmp_path / "demo" / name)
    write_raster(tmp_path / "demo/orthophoto.tif", np.hstack(arrays(2, shape=(64, 32))[0]), **UTM)
    script = "".join(re.findall(r"```sh\n(.*?)```", (DOCS / "scaling.md").read_text(), re.DOTALL))
    for port in ("2222", "2223", "8786"):
        script = script.replace(port, free_port())
    script = script.replace("--set epochs=10", "--set epochs=1 --set width=0.1")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    with open("log.txt", "w") as log:
        shell = subprocess.Popen(["bash", "-ec", script], stdout=log, stderr=log, start_new_session=True)
    try:
        assert shell.wait(900) == 0, Path("log.txt").read_text()
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)

    assert keras_rs.load_model("runs/cluster").class_names == list(CLASSES)
    expected = keras_rs.predict("demo/run", "demo/new_scenes")
    pd.testing.assert_frame_equal(pd.read_csv("runs/spread.csv"), expected, check_dtype=False, atol=1e-5)
    keras_rs.map_raster("demo/run", "demo/orthophoto.tif", "here.tif")
    np.testing.assert_array_equal(*(rasterio.open(name).read() for name in ("here.tif", "runs/spread.tif")))


def test_a_cluster_equals_one_process_even_if_a_worker_is_killed(client, model, tmp_path, monkeypatch):
    monkeypatch.setattr(predict, "_CLUSTER_CHUNK", 3)
    monkeypatch.setattr(tiling, "WINDOW_SIDE", 64)
    killed = []

    def with_a_kill(*arguments):
        victim = min(client.run(os.getpid).values())
        for number, result in enumerate(workers.map_on_cluster(*arguments)):
            if number == 4:
                os.kill(victim, signal.SIGKILL)
                killed.append(victim)
            yield result

    data = write_folder(tmp_path / "scenes", 15)
    expected = keras_rs.predict(model, data)
    monkeypatch.setattr(predict, "map_on_cluster", with_a_kill)
    pd.testing.assert_frame_equal(keras_rs.predict(model, data, scheduler=client), expected)

    client.wait_for_workers(2, timeout=120)
    monkeypatch.setattr(windows, "map_on_cluster", with_a_kill)
    raster, maps = write_raster(tmp_path / "in.tif", np.hstack(arrays(2, shape=(200, 32))[0]), **UTM), []
    for name, scheduler in (("here", None), ("there", client)):
        outputs = tmp_path / f"{name}.tif", tmp_path / f"{name}-confidence.tif"
        keras_rs.map_raster(model, raster, outputs[0], stride=16, confidence=outputs[1], scheduler=scheduler)
        maps.append([rasterio.open(path).read() for path in outputs])
    np.testing.assert_array_equal(*maps)
    assert len(killed) == 2


def test_an_unreachable_scheduler_and_a_missing_extra_are_named(model_file, tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "_CONNECT_SECONDS", 0.5)
    image = write_raster(tmp_path / "a.tif", arrays(1)[0][0])
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        command = ["predict", model_file, image, "--scheduler", f"tcp://127.0.0.1:{closed.getsockname()[1]}"]
        assert "Cannot reach a Dask scheduler" in cli(*command).stderr
        monkeypatch.setitem(sys.modules, "distributed", None)
        assert 'pip install ".[distributed]"' in cli(*command).stderr


@pytest.fixture
def threaded(monkeypatch):
    """A cluster inside this process, which starts at once."""
    monkeypatch.setattr(workers, "_WORKER_SECONDS", 0.5)
    monkeypatch.setattr(workers, "_POLL_SECONDS", 0.1)
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "2s"}),  # Closing waits for a lost scheduler.
        LocalCluster(n_workers=1, processes=False, protocol="tcp", **options) as cluster,
        Client(cluster, timeout=1, set_as_default=False) as client,
    ):
        yield client


def test_a_scheduler_without_the_package_is_named(threaded, model_file, monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name, *x: None if name == "keras_rs" else find(name, *x)
    )
    with pytest.raises(KerasRSError, match=r"cannot be imported on Dask's scheduler, worker tcp.*Install"):
        keras_rs.predict(model_file, arrays(1)[0], scheduler=threaded)


@pytest.mark.parametrize(
    ("lost", "cause"), [("workers", "Every Dask worker was lost"), ("scheduler", "scheduler was lost")]
)
def test_a_lost_cluster_is_named(lost, cause, threaded, model):
    def tasks():
        yield from range(9)
        cluster = threaded.cluster
        for server in cluster.workers.values() if lost == "workers" else [cluster.scheduler]:
            cluster.sync(server.close)
        yield from range(9)

    with pytest.raises(KerasRSError, match=cause):
        list(workers.map_on_cluster(threaded, TrainedModel(model), lambda _, task: task, tasks()))
