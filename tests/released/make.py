"""Writes this folder's files for a new format or model: `python -m tests.released.make`. It replaces none."""

import contextlib
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np

import keras_rs
from keras_rs.models.metadata import FORMAT_VERSION
from keras_rs.training.job import Job
from keras_rs.training.registry import MODELS
from tests.support import arrays, scene_set, train_tiny


def write_model(name, path):
    # Also blends of the classes, so that the probabilities are not all 0 and 1.
    images = arrays(1, seed=5, shape=(36, 30))[0]
    images = np.concatenate([images, images // 2 + np.roll(images, 1, axis=0) // 2])
    model = train_tiny(name, scene_set())
    model.save(path)
    np.savez_compressed(path.with_suffix(".npz"), images=images, probabilities=model(images).numpy())


def write_unfinished_run(folder):
    images, labels = arrays(4)
    save = Job.save

    def save_and_stop(job, done, state):
        save(job, done, state)
        if done == 2:
            raise KeyboardInterrupt

    with mock.patch.object(Job, "save", save_and_stop), contextlib.suppress(KeyboardInterrupt):
        scenes = keras_rs.load_scenes(images, labels)
        keras_rs.train_run("lpcnn", scenes, folder, width=0.125, epochs=4, precision="float32")
    np.savez_compressed(folder / "scenes.npz", images=images, labels=labels)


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
    for name, write in (("unfinished", write_unfinished_run), ("results.csv", write_benchmark)):
        if not (folder / name).exists():
            write(folder / name)
