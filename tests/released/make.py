"""Writes this folder's files for a new format or model: `python -m tests.released.make`. It replaces none."""

import contextlib
import json
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np

import keras_rs
from keras_rs.models.registry import MODELS
from keras_rs.training.job import Job
from keras_rs.upgrades import FORMAT_VERSION
from tests.released.make_kinds import write_kinds, write_series, write_trained_results
from tests.released.make_maps import write_exports, write_maps
from tests.support import CLASSES, UTM, arrays, scene_set, train_tiny, write_folder, write_raster

# For each way to fit, a model and the epoch, level or round after which its run is interrupted.
INTERRUPTED = {"lpcnn": 2, "hcsae": 1, "gbrcn": 1, "resnet50": 2}
FINE_TUNING = {"method": "finetune", "freeze": "stage_1", "epochs": 6, "batch_size": 4}


def write_model(name, path):
    # Also blends of the classes, so that the probabilities are not all 0 and 1.
    images = arrays(1, seed=5, shape=(36, 30))[0]
    images = np.concatenate([images, images // 2 + np.roll(images, 1, axis=0) // 2])
    model = train_tiny(name, scene_set())
    model.save(path)
    np.savez_compressed(path.with_suffix(".npz"), images=images, probabilities=model(images).numpy())


@contextlib.contextmanager
def interrupted_after(steps):
    save = Job.save

    def save_and_stop(job, done, state):
        save(job, done, state)
        if done == steps:
            raise KeyboardInterrupt

    with mock.patch.object(Job, "save", save_and_stop), contextlib.suppress(KeyboardInterrupt):
        yield


def write_unfinished_run(folder):
    images, labels = arrays(4)
    with interrupted_after(2):
        scenes = keras_rs.load_scenes(images, labels)
        keras_rs.train_run("lpcnn", scenes, folder, width=0.125, epochs=4, precision="float32")
    np.savez_compressed(folder / "scenes.npz", images=images, labels=labels)


def write_runs(folder):
    """Scenes, a finished run on them, and interrupted ones, each with what it would have come to."""
    write_folder(folder / "scenes", 4)
    with contextlib.chdir(folder), tempfile.TemporaryDirectory() as work:
        for name, steps in INTERRUPTED.items():
            settings = {**MODELS[name].tiny, "precision": "float32"}
            settings |= {"lpcnn": {"epochs": 4}, "resnet50": FINE_TUNING}.get(name, {})
            with interrupted_after(steps):
                keras_rs.train_run(name, "scenes", name, **settings)
            whole = "finished" if name == "lpcnn" else Path(work, name)
            keras_rs.train_run(name, "scenes", whole, **settings)
            Path(name, "settings.json").write_text(json.dumps(settings) + "\n")
            Path(name, "expected_history.csv").write_bytes(Path(whole, "history.csv").read_bytes())


def write_chips(folder):
    images = arrays(2)[0].reshape(3, 64, 32, 3)
    codes = np.repeat(np.arange(1, len(CLASSES) + 1, dtype=np.uint8), 32)[None].repeat(64, axis=0)
    with tempfile.TemporaryDirectory() as work:
        raster = write_raster(Path(work, "ortho.tif"), np.concatenate(images, axis=1), **UTM)
        keras_rs.chips(raster, write_raster(Path(work, "labels.tif"), codes, **UTM), folder, tile=32)


def write_benchmark(path):
    with tempfile.TemporaryDirectory() as work:
        keras_rs.benchmark(scene_set(4), ["lbp"], 2, out=work)
        path.write_bytes(Path(work, "results.csv").read_bytes())


if __name__ == "__main__":
    folder = Path(__file__).parent / f"format_{FORMAT_VERSION}"
    folder.mkdir(exist_ok=True)
    for name in MODELS:
        if not (folder / f"{name}.keras").exists():
            write_model(name, folder / f"{name}.keras")
    for name, write in {
        "unfinished": write_unfinished_run,
        "results.csv": write_benchmark,
        "runs": write_runs,
        "chips": write_chips,
        "maps": write_maps,
        "exports": write_exports,
        "kinds": write_kinds,
        "series": write_series,
        "trained_results.csv": write_trained_results,
    }.items():
        if not (folder / name).exists():
            write(folder / name)
