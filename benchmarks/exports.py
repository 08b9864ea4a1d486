"""What exports cost to make, and what they gain.

python benchmarks/exports.py memory [MODEL...]
    Exports each of the six models in all three formats, in one process, and prints its peak memory.
    They have the sizes of their `fast` recipes on UC Merced, and random weights.

python benchmarks/exports.py rates PRESET FOLDER SCENES
    A preset for UC Merced in each runtime, in 32 and 8 bits, in turns on SCENES of its held-out scenes in
    FOLDER. Half as many training scenes calibrate the 8 bits.
"""

import functools
import resource
import statistics
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from measuring import in_turns, median_ratio

import keras_rs
from keras_rs.inference.trained import TrainedModel
from keras_rs.presets import preset_record

CLASSES = [str(number) for number in range(21)]
SMALL = {"width": 0.5, "padding": "valid", "batch_norm": True}
MODELS = {
    "lpcnn": (128, {"depth": 4, **SMALL}),
    "hcsae": (128, {"units": (192, 2400), "patch_sizes": (6, 2), "strides": (2, 1)}),
    "gbrcn": (96, {"learners": 8, "learner": "d", "pooling": "mean", "pool_grid": 1, **SMALL}),
    "se_inception_v3": (224, {"weights": None}),
    "dinov2": (224, {"weights": None}),
    "resnet50": (224, {"weights": None}),
}
TURNS, TIMED_SCENES = 5, 16


def memory(*names: str) -> None:
    for name in names or MODELS:
        side, options = MODELS[name]
        model = keras_rs.wrap(getattr(keras_rs, name)(len(CLASSES), (side, side, 3), **options), CLASSES)
        for out in ("serving", "model.onnx", "model.tflite"):
            with tempfile.TemporaryDirectory() as folder:
                start = time.perf_counter()
                keras_rs.export(model, Path(folder, out))
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
            print(
                f"{name:<16} {out:<13} {time.perf_counter() - start:5.1f} s, peak {peak:.2f} GB", flush=True
            )


def rates(preset: str, folder: str, count: str) -> None:
    scenes, held = keras_rs.load_scenes(folder), set(preset_record(preset)["test_scenes"].split())
    is_held = np.array([Path(path).stem in held for path in scenes.paths])
    random = np.random.default_rng(0)
    test, train = (random.permutation(np.flatnonzero(part))[: int(count)] for part in (is_held, ~is_held))
    model, pixels = keras_rs.load_model(preset), [scenes.pixels(index) for index in test]
    models = {"float32": TrainedModel(preset), "int8": TrainedModel(preset, "int8")}
    with tempfile.TemporaryDirectory() as work:
        for index in train:
            Path(work, Path(scenes.paths[index]).name).symlink_to(Path(scenes.paths[index]).absolute())
        with tempfile.TemporaryDirectory() as out:
            for name in ("32.onnx", "8.onnx", "32.tflite", "8.tflite"):
                models[name] = TrainedModel(
                    keras_rs.export(model, Path(out, name), int8=work if name[0] == "8" else None).path
                )
            report(models, pixels, scenes.labels[test])


def report(models: dict[str, TrainedModel], pixels: list[np.ndarray], labels: np.ndarray) -> None:
    classes = {name: trained(pixels).argmax(axis=1) for name, trained in models.items()}
    timed = pixels[: max(len(pixels) // 4, TIMED_SCENES)]
    work = {name: functools.partial(lambda run: len(run(timed)), run) for name, run in models.items()}
    found = in_turns(work, TURNS)
    for name, values in found.items():
        file = models[name].source.path if models[name].is_export else None
        print(
            f"{name:<16} {statistics.median(values):6.1f} scenes/s, "
            f"{median_ratio(values, found['float32']):.2f} x float32; accuracy "
            f"{np.mean(classes[name] == labels):.1%}, "
            f"same class {np.mean(classes[name] == classes['float32']):.1%}"
            + (f"; {file.stat().st_size / 1e6:.2f} MB" if file else "")
        )


if __name__ == "__main__":
    {"memory": memory, "rates": rates}[sys.argv[1]](*sys.argv[2:])
