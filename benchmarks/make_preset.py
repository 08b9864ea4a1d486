"""Turns a run on a catalogue data set into a preset.

python benchmarks/make_preset.py RUN DATA_SET "WHAT THE SCENES WERE"
"""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import keras_rs
from keras_rs.data.discovery.catalogue import CATALOGUE
from keras_rs.presets import FOLDER


def main(run: Path, data_set: str, description: str) -> None:
    record, metrics = (json.loads((run / name).read_text()) for name in ("run.json", "metrics.json"))
    name, published = f"{record['model']}_{data_set}", CATALOGUE[data_set]
    if record["recipe"].get("method") == "probe":  # The backbone is as published, so only the head is kept.
        model = keras_rs.load_model(run)
        kernel, bias = model.network.get_layer("logits").get_weights()
        config = {
            "metadata": model.metadata.to_config(),
            "preparation": model.preparation.get_config(),
            "views": model.views,
        }
        np.savez(
            FOLDER / f"{name}.npz",
            kernel=kernel,
            bias=bias,
            config=np.frombuffer(json.dumps(config).encode(), np.uint8),
        )
    else:
        shutil.copy(run / "model.keras", FOLDER / f"{name}.keras")
    split = pd.read_csv(run / "split.csv")
    preset = {
        "data": description,
        "data_set": data_set,
        "citation": published.citation,
        "terms": published.terms,
        "seed": record["seed"],
        "recipe": record["recipe"],
        "metrics": {
            key: value
            for key, value in metrics.items()
            if not isinstance(value, list | dict) or key.endswith("interval")
        },
        "test_scenes": " ".join(Path(path).stem for path in split["path"][split["split"] == "test"]),
    }
    (FOLDER / f"{name}.json").write_text(json.dumps(preset, indent=2) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]), *sys.argv[2:])
