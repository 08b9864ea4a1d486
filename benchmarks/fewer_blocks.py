"""DINOv2 with `blocks=6` beside a release's default: the whole commands `train` and `predict`, in turns.

python benchmarks/fewer_blocks.py FOLDER RELEASE

FOLDER holds UC Merced, and RELEASE is a checkout of keras_rs to compare with. `predict` gets 420 scenes.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from measuring import HERE, USER_ENVIRONMENT


def seconds(checkout: Path, *arguments: object) -> float:
    start, environment = time.perf_counter(), USER_ENVIRONMENT | {"PYTHONPATH": str(checkout)}
    command = [sys.executable, "-m", "keras_rs", *map(str, arguments)]
    subprocess.run(command, cwd=checkout, env=environment, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


def main(folder: Path, release: Path) -> None:
    sides = {"the release": (release, []), "blocks=6": (HERE, ["--set", "blocks=6"])}
    files = sorted(folder.glob("*/*"))[::5]
    with tempfile.TemporaryDirectory() as work:
        for side, (checkout, settings) in sides.items():
            run = Path(work, side)
            training = seconds(checkout, "train", "dinov2", folder, "--out", run, *settings)
            predicting = seconds(checkout, "predict", run, *files)
            accuracy = json.loads((run / "metrics.json").read_text())["overall_accuracy"]
            print(
                f"{side:<12} train {training:.0f} s, predict {predicting:.1f} s, {accuracy:.2%}", flush=True
            )


if __name__ == "__main__":
    main(*(Path(argument).absolute() for argument in sys.argv[1:]))
