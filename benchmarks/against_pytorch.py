"""Our rates beside PyTorch's, in bfloat16, in turns on the same cores.

python benchmarks/against_pytorch.py PYTHON [dinov2] [lpcnn]

PYTHON is an interpreter with torch==2.13.0 and transformers. It runs in a process of its own, so that
neither library's threads disturb the other's.
"""

import functools
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from measuring import in_turns, report

SCENES = 32
TORCH_SETTINGS = {
    "dinov2 inference": ("autocast 8", "weights 4", "weights 16"),
    "lpcnn inference": ("autocast 16", "weights 8", "weights 32"),
    "lpcnn training": ("autocast 32",),
}


def ours(task: str) -> Callable[[], float]:
    import numpy as np
    import tensorflow as tf

    import keras_rs
    from keras_rs.data.pipeline import Batches
    from keras_rs.inference.predictor import run_batches
    from keras_rs.training.descent import Descent
    from keras_rs.training.inputs import Forward
    from keras_rs.training.registry import MODELS

    if task.startswith("dinov2"):
        network, side = keras_rs.dinov2(21, (224, 224, 3)), 224
    else:  # The recipe `fast` on UC Merced.
        network, side = (
            keras_rs.lpcnn(
                21, depth=4, width=0.5, padding="valid", batch_norm=True, classifier_activation=None
            ),
            128,
        )
    if task.endswith("training"):
        recipe = MODELS["lpcnn"].recipe("fast", {"batch_size": SCENES, "precision": "bfloat16"})
        patch = np.random.default_rng(0).normal(size=(80, 80, 3)).astype(np.float16)
        batches = Batches(
            lambda *_: (patch,), np.eye(21, dtype=np.float32), np.ones(21, np.float32), SCENES, 0
        )
        batch = next(iter(batches.dataset(range(1), range(1), 1, crop=False)))
        step = functools.partial(
            Descent(network, recipe, tf.distribute.get_strategy()).step, batch, tf.constant([1e-3, 1.0])
        )
        return lambda: sum(SCENES for _ in range(10) if step().numpy().size)

    forward = Forward(network, (side, side, 3), "bfloat16", final=True)
    images = np.random.default_rng(0).random((forward.batch_size, side, side, 3)).astype(np.float16)
    count = (1 if task.startswith("dinov2") else 10) * SCENES // len(images)
    return lambda: sum(map(len, run_batches(forward.function, [images] * count)))


def main(python: str, *models: str) -> None:
    command = [python, Path(__file__).with_name("pytorch_side.py")]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

        def theirs(request: str) -> float:
            print(request, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        for task, settings in TORCH_SETTINGS.items():
            if not models or task.split()[0] in models:
                work = {
                    f"PyTorch, {setting}": functools.partial(theirs, f"{task} {setting}")
                    for setting in settings
                }
                rates = in_turns(work | {"keras_rs": ours(task)}, 9)
                print(task)
                report(rates, "scenes/s", max(work, key=lambda name: sorted(rates[name])[4]))


if __name__ == "__main__":
    main(*sys.argv[1:])
