"""Small scene sets and rasters for the tests, and ways to run the command."""

import contextlib
import logging
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import rasterio
from affine import Affine
from click.testing import CliRunner

import keras_rs
from keras_rs.cli import main
from keras_rs.errors import LOGGER
from keras_rs.models.registry import MODELS

CLASSES = ("checks", "smooth", "stripes")
UTM = {"crs": "EPSG:32633", "transform": Affine(2, 0, 500_000, 0, -2, 5_300_000)}
# A worker trains a model once, for all the tests that need it.
EACH_MODEL = [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in MODELS]


def scene(label, random, shape=(32, 32), bands=3):
    """An 8-bit scene whose class shows in its texture and its brightness."""
    rows, columns = np.indices(shape) + random.integers(8, size=(2, 1, 1))
    pattern = {"checks": (rows // 4 + columns // 4) % 2, "smooth": 0 * rows, "stripes": rows // 3 % 2}[label]
    level = 40 + 45 * CLASSES.index(label)
    return (level + 70 * pattern[..., None] + random.integers(25, size=(*shape, bands))).astype(np.uint8)


def arrays(per_class=12, seed=0, **options):
    random = np.random.default_rng(seed)
    labels = [label for label in CLASSES for _ in range(per_class)]
    return np.stack([scene(label, random, **options) for label in labels]), labels


def textures(per_class=12, seed=0, shape=(32, 32)):
    """Scenes whose classes have the same pixel values, and differ only in how those are arranged."""
    random = np.random.default_rng(seed)
    labels = [label for label in CLASSES for _ in range(per_class)]
    images = []
    for label in labels:
        rows, columns = np.indices(shape) + random.integers(32, size=(2, 1, 1))
        pattern = {"checks": rows // 2 + columns // 2, "smooth": rows // 16, "stripes": rows // 4}[label] % 2
        images.append(
            random.integers(30, 90) + 100 * pattern[..., None] + random.integers(25, size=(*shape, 3))
        )
    return np.array(images, np.uint8), labels


def several_labels(count=48, seed=0):
    """Scenes whose halves are each red, green or blue, with the colours that they show as their labels."""
    random = np.random.default_rng(seed)
    halves = random.integers(3, size=(count, 2))
    images = 120 * np.eye(3)[halves].repeat(16, axis=1)[:, None] + random.integers(
        90, size=(count, 32, 32, 3)
    )
    labels = [[("red", "green", "blue")[colour] for colour in sorted(set(pair))] for pair in halves]
    return keras_rs.load_scenes(images.astype(np.uint8), labels, multi_label=True)


def scene_set(per_class=12, seed=0, **options):
    return keras_rs.load_scenes(*arrays(per_class, seed, **options))


def write_raster(path, pixels, driver="GTiff", colours=None, names=None, mask=None, palette=None, **profile):
    path.parent.mkdir(parents=True, exist_ok=True)
    pixels = np.atleast_3d(pixels)
    height, width, count = pixels.shape
    size = {"height": height, "width": width, "count": count, "dtype": pixels.dtype}
    with rasterio.open(path, "w", driver=driver, **size, **profile) as dataset:
        if colours:
            dataset.colorinterp = [rasterio.enums.ColorInterp[colour] for colour in colours]
        if names:
            dataset.descriptions = names
        if palette:
            dataset.write_colormap(1, palette)
        dataset.write(np.moveaxis(pixels, -1, 0))
        if mask is not None:
            dataset.write_mask(mask)
    return path


def write_folder(folder, per_class=6, names=CLASSES, seed=0, **options):
    """Writes class folders, with `names` in place of the classes' own."""
    images, labels = arrays(per_class, seed, **options)
    for index, (image, label) in enumerate(zip(images, labels, strict=True)):
        write_raster(folder / names[CLASSES.index(label)] / f"scene{index:02}.tif", image)
    return folder


def train_tiny(name, scenes, **settings):
    return keras_rs.train(name, scenes, **{**MODELS[name].tiny, "precision": "float32"} | settings)


def tiny_flags(name, **settings):
    def text(value):
        if isinstance(value, dict):
            return str(value).replace("'", '"')
        return ",".join(map(str, value)) if isinstance(value, tuple) else value

    values = {**MODELS[name].tiny, "precision": "float32"} | settings
    return [part for key, value in values.items() for part in ("--set", f"{key}={text(value)}")]


def probabilities(table):
    return table.filter(regex="^p_").to_numpy()


def same_weights(first, second):
    return all(np.array_equal(a, b) for a, b in zip(first.get_weights(), second.get_weights(), strict=True))


@contextlib.contextmanager
def noted(pattern=None):
    """Yields the list of the block's notes. As with `pytest.warns`, one must match the pattern."""
    messages = []
    handler = logging.Handler()
    handler.emit = lambda record: messages.append(record.getMessage())
    level = LOGGER.level
    LOGGER.addHandler(handler)
    LOGGER.setLevel(logging.INFO)
    try:
        yield messages
    finally:
        LOGGER.removeHandler(handler)
        LOGGER.setLevel(level)
    assert pattern is None or any(re.search(pattern, message) for message in messages), messages


def cli(*arguments):
    """Runs the command in this process. A traceback fails the test."""
    return CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)


def users_environment():
    """The environment without what the tests set for their own process, and a command must set for itself."""
    lent = ("TF_CPP_MIN_LOG_LEVEL", "TF_ENABLE_ONEDNN_OPTS")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return {name: value for name, value in os.environ.items() if name not in lent} | {"PATH": path}


def start(*arguments, code=None, env=(), **options):
    """Starts the command, or some code, in a process of its own."""
    command = [sys.executable, *(("-c", code) if code else ("-m", "keras_rs")), *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    environment = os.environ if code else users_environment()
    return subprocess.Popen(command, env=environment | dict(env), **pipes, **options)


def python(code, *arguments):
    """Runs code in a fresh process, and returns what it prints."""
    result = subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr[-3000:]
    return result.stdout


def wait_for(condition, process, seconds=240):
    deadline = time.monotonic() + seconds
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.005)


def finished_steps(run):
    """The epochs, levels or rounds in a run's checkpoint."""
    from keras_rs.training.checkpoints import read_checkpoint

    path = run / "checkpoint.npz"
    return read_checkpoint(path).done if path.exists() else -1


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}
