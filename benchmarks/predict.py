"""The whole command `predict` beside a release's and plain PyTorch and ONNX Runtime scripts, in turns.

python benchmarks/predict.py FOLDER RELEASE PYTHON [ROUNDS]

FOLDER holds UC Merced, RELEASE is a checkout of keras_rs to compare with, and PYTHON is an interpreter with
torch==2.13.0, NumPy and Pillow. Every side is a new process that runs the preset `lpcnn_uc_merced` in float32
and writes a CSV.
"""

import functools
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import HERE, KEEP_MEMORY, USER_ENVIRONMENT, in_turns, median_ratio

PRESET = "lpcnn_uc_merced"


def prepare(work: str) -> None:
    """Writes the preset for the peers: its weights for PyTorch, and its ONNX export."""
    import keras_rs

    model = keras_rs.load_model(PRESET)
    keras_rs.export(model, Path(work, "model.onnx"))
    np.savez(
        Path(work, "weights.npz"),
        *model.network.get_weights(),
        centre=model.preparation.centre,
        spread=model.preparation.spread,
        temperature=model.metadata.temperature,
        class_names=model.class_names,
    )


def run(command: list[object], checkout: Path, out: Path, **environment: str) -> float:
    out.unlink(missing_ok=True)
    environment |= {"PYTHONPATH": str(checkout)}
    subprocess.run([*map(str, command), out], cwd=checkout, env=USER_ENVIRONMENT | environment, check=True)
    return 1


def probabilities(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, index_col="path").filter(regex="^p_").sort_index()


def main(folder: str, release: str, python: str, rounds: str = "3") -> None:
    images, peers = Path(folder).absolute(), HERE / "benchmarks" / "predict_peers.py"
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        code = "import sys, predict; predict.prepare(sys.argv[1])"
        subprocess.run([sys.executable, "-c", code, work], cwd=peers.parent, check=True)

        def ours(trained: object) -> list[object]:
            return [sys.executable, "-m", "keras_rs", "predict", trained, images, "--out"]

        sides = {
            "keras-rs": (ours(PRESET), HERE, {}),
            "the release": (ours(PRESET), Path(release).absolute(), {}),
            "keras-rs, ONNX export": (ours(work / "model.onnx"), HERE, {}),
            "PyTorch script": ([Path(python).absolute(), peers, "pytorch", work, images], HERE, KEEP_MEMORY),
            "ONNX Runtime script": ([sys.executable, peers, "onnx", work, images], HERE, {}),
        }
        outputs = {side: work / f"{number}.csv" for number, side in enumerate(sides)}
        turns = {
            side: functools.partial(run, command, checkout, outputs[side], **environment)
            for side, (command, checkout, environment) in sides.items()
        }
        rates, expected = in_turns(turns, int(rounds)), probabilities(outputs["the release"])
        print(f"{len(expected)} files")
        for side, values in rates.items():
            difference = np.abs(probabilities(outputs[side]) - expected).to_numpy().max()
            print(
                f"{side:<22} {1 / statistics.median(values):5.1f} s; keras-rs is "
                f"{median_ratio(rates['keras-rs'], values):.2f} x; off the release by {difference:.0e}"
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
