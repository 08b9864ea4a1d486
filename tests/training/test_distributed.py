import json
import socket

import numpy as np
import pytest

import keras_rs
from tests.support import cli, finished_steps, python, start, tiny_flags, wait_for, write_folder

WORKER = """
import json, sys
import keras_rs, numpy as np
from tests.support import train_tiny
data, folder, index, settings = sys.argv[1:]
run = keras_rs.train_run("lpcnn", data, folder + "/run", resume=True, **json.loads(settings))
np.savez(f"{folder}/{index}.npz", *run.model.get_weights())
boosted = train_tiny("gbrcn", data, epochs=2)  # With batch normalisation.
np.savez(f"{folder}/boosted{index}.npz", *boosted.get_weights())
"""
MIRRORED = """
import numpy as np, tensorflow as tf
cpu = tf.config.list_physical_devices("CPU")[0]
tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
import keras_rs
from tests.support import scene_set, train_tiny
strategy = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
muon = {"dropout": 0, "optimizer": "muon"}
for name, settings in (("lpcnn", {"dropout": 0}), ("gbrcn", {}), ("lpcnn", muon)):
    settings = {"batch_norm": False, "optimizer": "sgd", "epochs": 2} | settings
    one, two = (train_tiny(name, scene_set(), strategy=choice, **settings) for choice in (None, strategy))
    print(max(np.abs(a - b).max() for a, b in zip(one.get_weights(), two.get_weights())))
model = train_tiny("lpcnn", scene_set(), strategy=strategy)
print(keras_rs.evaluate(model, scene_set(seed=1)).overall_accuracy)
"""
PLAIN = {
    "width": 0.125,
    "batch_norm": False,
    "dropout": 0,
    "optimizer": "sgd",
    "epochs": 25,
    "batch_size": 8,
    "precision": "float32",
}


def cluster():
    """TF_CONFIG for each of two workers on loopback."""
    with socket.create_server(("127.0.0.1", 0)) as first, socket.create_server(("127.0.0.1", 0)) as second:
        workers = [f"127.0.0.1:{server.getsockname()[1]}" for server in (first, second)]
    return [
        {
            "TF_CONFIG": json.dumps(
                {"cluster": {"worker": workers}, "task": {"type": "worker", "index": index}}
            )
        }
        for index in (0, 1)
    ]


def finish(processes):
    try:
        for process in processes:
            message = process.communicate(timeout=240)[1]
            assert process.returncode == 0, message[-3000:]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_two_workers_survive_a_kill_and_equal_one_process(tmp_path):
    data, run = write_folder(tmp_path / "scenes", 10), tmp_path / "run"
    workers = [
        start("train", "lpcnn", data, "--out", run, *tiny_flags("lpcnn", **PLAIN), env=env)
        for env in cluster()
    ]
    try:
        wait_for(lambda: finished_steps(run) >= 2, workers[0])
        workers[1].kill()
        message = workers[0].communicate(timeout=120)[1]
    finally:
        for worker in workers:
            worker.kill()
    assert workers[0].returncode != 0 and "--resume" in message, message
    assert 2 <= finished_steps(run) < PLAIN["epochs"]

    settings = json.dumps({"depth": 3, "learning_rate": 0.01, **PLAIN})
    finish(
        [start(data, tmp_path, index, settings, code=WORKER, env=env) for index, env in enumerate(cluster())]
    )
    first, second = (list(np.load(tmp_path / f"{index}.npz").values()) for index in (0, 1))
    alone = keras_rs.train_run("lpcnn", data, tmp_path / "alone", **json.loads(settings)).model
    for a, b, saved, expected in zip(
        first, second, keras_rs.load_model(run).get_weights(), alone.get_weights(), strict=True
    ):
        np.testing.assert_array_equal(a, b)
        np.testing.assert_array_equal(a, saved)
        np.testing.assert_allclose(a, expected, atol=1e-4)
    np.testing.assert_equal(*(dict(np.load(tmp_path / f"boosted{index}.npz")) for index in (0, 1)))


@pytest.mark.slow
def test_two_devices_equal_one():
    descent, boosting, muon, accuracy = map(float, python(MIRRORED).split())
    assert descent < 1e-5 and boosting < 1e-3 and muon < 1e-3
    assert accuracy >= 0.9


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ("{cluster", "not JSON"),
        ("[]", "wrong types"),
        ('{"cluster": {"worker": ["127.0.0.1:1"]}}', "no entry 'task'"),
        ('{"cluster": {"worker": ["127.0.0.1"]}, "task": {"type": "worker", "index": 0}}', "not host:port"),
        (
            '{"cluster": {"worker": ["127.0.0.1:1"]}, "task": {"type": "worker", "index": 1}}',
            "no worker with index 1",
        ),
    ],
)
def test_a_malformed_cluster_is_refused(config, cause, monkeypatch, tmp_path):
    monkeypatch.setenv("TF_CONFIG", config)
    result = cli("train", "lpcnn", tmp_path, "--out", tmp_path / "run")
    assert result.exit_code == 1 and cause in result.stderr
