"""How fast Inception-V3 converges with its paper's gates and without: the validation figures of each epoch.

    python benchmarks/gates_convergence.py uc_merced benchmarks/ablations/gates_convergence.csv

It is the recipe `paper`, shortened. Only the blocks that train get gates: a frozen one would stay random.
"""

import argparse
from pathlib import Path

import pandas as pd

import keras_rs

GATES = {"gates": ("mixed6", "mixed7", "mixed8", "mixed9", "mixed10"), "plain": ("none",)}
SHORTENED = {"size": 128, "freeze": "mixed5", "epochs": 20, "batch_size": 32, "refit": False}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data")
    parser.add_argument("out", type=Path, help="the CSV file to write")
    parser.add_argument("--weights", default="imagenet")
    arguments = parser.parse_args()
    training, rest = keras_rs.load_scenes(arguments.data).split(0.2)  # The paper's share.
    validation = rest.split(0.25)[0]
    curves = []
    for network, gates in GATES.items():
        model = keras_rs.train(
            "se_inception_v3",
            training,
            "paper",
            validation=validation,
            weights=arguments.weights,
            gates=gates,
            **SHORTENED,
        )
        curves.append(model.history.assign(network=network))
    pd.concat(curves).round(4).to_csv(arguments.out, index=False)


if __name__ == "__main__":
    main()
