"""Our rates of training beside PyTorch's and a matrix product's, in turns on the same cores.

python benchmarks/against_pytorch.py PYTHON float32|bfloat16 [dinov2] [lpcnn_small] [lpcnn_paper]

PYTHON is an interpreter with torch==2.13.0 and transformers; `torch.compile` needs a C++ compiler too. It
runs in a process of its own, so that neither library's threads disturb the other's.
"""

import functools
import itertools
import os
import statistics
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from measuring import KEEP_MEMORY, in_turns, matrix_product, median_ratio

CLASSES, TURNS = 21, 9


class Task(NamedTuple):
    """`scenes` is the work of one turn. Each of PyTorch's `settings` is a mode, a precision and a batch."""

    model: str
    side: int
    scenes: int
    settings: tuple[str, ...]
    precision: str = "bfloat16"

    def in_float32(self) -> "Task":
        settings = (setting.replace("autocast", "float32") for setting in self.settings)
        return self._replace(settings=tuple(dict.fromkeys(settings)), precision="float32")

    @property
    def training_batch(self) -> int:
        return int(self.settings[0].split()[-1])


# A small LPCNN, and the paper's, which is the builder's default.
LPCNNS = {
    "lpcnn_small": {"depth": 4, "width": 0.5, "padding": "valid", "batch_norm": True},
    "lpcnn_paper": {},
}
TASKS = (
    Task("dinov2", 224, 8, ("eager autocast 8", "compiled autocast 8")),
    Task("lpcnn_small", 80, 320, ("eager autocast 32", "compiled autocast 32")),
    Task("lpcnn_paper", 180, 32, ("eager autocast 32", "compiled autocast 32")),
)


def gigaflops(task: Task) -> float:
    """The multiplications and additions of one scene's products. A backward pass has two for each."""
    if task.model == "dinov2":
        tokens, width = (task.side // 14) ** 2 + 1, 384
        products = [(tokens - 1) * 14 * 14 * 3 * width, 12 * tokens * width * (12 * width + 2 * tokens)]
    else:
        side, products = task.side, []
        channels, lost = ((3, 32, 64, 128, 128), 2) if task.model == "lpcnn_small" else ((3, 64, 128, 256), 0)
        for inputs, filters in itertools.pairwise(channels):
            products.append((side - lost) ** 2 * 9 * inputs * filters)
            side = (side - lost) // 2
    return 2 * (3 * sum(products) - products[0]) / 1e9


def ours(task: Task) -> Callable[[], float]:
    import keras_rs

    shape = (task.side, task.side, 3)
    if task.model == "dinov2":
        network = keras_rs.dinov2(CLASSES, shape, classifier_activation=None)
    else:
        network = keras_rs.lpcnn(
            CLASSES, classifier_activation=None, include_preprocessing=False, **LPCNNS[task.model]
        )
    image = np.random.default_rng(0).random(shape).astype(np.float16)
    return _training(task, network, image)


def _training(task: Task, network: Any, image: np.ndarray) -> Callable[[], float]:
    import tensorflow as tf

    from keras_rs.models.registry import MODELS
    from keras_rs.scenes.pipeline import Batches
    from keras_rs.training.gradient_descent import GradientDescent

    size = task.training_batch
    recipe = MODELS[task.model.split("_")[0]].recipe(
        "fast", {"batch_size": size, "precision": task.precision, "optimizer": "adam"}
    )
    batches = Batches(
        lambda *_: (image,), np.eye(CLASSES, dtype=np.float32), np.ones(CLASSES, np.float32), size, 0
    )
    batch = next(iter(batches.dataset(range(1))))
    loop, schedule = GradientDescent(network, recipe, tf.distribute.get_strategy()), tf.constant([1e-5, 1.0])
    return lambda: sum(size for _ in range(task.scenes // size) if loop.step(batch, schedule).numpy().size)


def report(task: Task, rates: dict[str, list[float]]) -> None:
    product = rates.pop("product")
    print(f"{task.model}, beside a matrix product of {statistics.median(product):.0f} GFLOP/s")
    for name, values in rates.items():
        print(
            f"  {name:<22} {statistics.median(values):7.1f} scenes/s, "
            f"{gigaflops(task) * median_ratio(values, product):4.0%} of the product's rate; "
            f"ours is {median_ratio(rates['keras_rs'], values):.2f} x",
            flush=True,
        )


def main(python: str, precision: str, *models: str) -> None:
    command = [python, Path(__file__).with_name("pytorch_side.py")]
    pipe = subprocess.PIPE
    with subprocess.Popen(
        command, stdin=pipe, stdout=pipe, text=True, env=os.environ | KEEP_MEMORY
    ) as process:

        def theirs(task: Task, setting: str) -> float:
            print(*task[:3], setting, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        for task in TASKS if precision == "bfloat16" else map(Task.in_float32, TASKS):
            if not models or task.model in models:
                work = {setting: functools.partial(theirs, task, setting) for setting in task.settings}
                work |= {"keras_rs": ours(task), "product": matrix_product(precision)}
                report(task, in_turns(work, TURNS))


if __name__ == "__main__":
    main(*sys.argv[1:])
