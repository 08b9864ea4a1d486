"""Turns a run on a catalogue data set into a preset.

python benchmarks/make_preset.py RUN DATA_SET "WHAT THE SCENES WERE" [NAME]
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import keras_rs
from keras_rs.presets import FOLDER, is_preset
from keras_rs.scenes.discovery.catalogue import CATALOGUE


def save_preset(model: keras_rs.SceneClassifier, name: str) -> None:
    """Of a probe, only the classifier is kept, since its backbone is as published."""
    if model.recipe.get("method") != "probe":
        model.save(FOLDER / f"{name}.keras")
        return
    kernel, bias = model.network.get_layer("logits").get_weights()
    config = {
        "metadata": model.metadata.to_config(),
        "preparation": model.preparation.get_config(),
        "views": model.views,
    }
    text = np.frombuffer(json.dumps(config).encode(), np.uint8)
    np.savez_compressed(FOLDER / f"{name}.npz", kernel=kernel, bias=bias, config=text)


def main(run: Path, data_set: str, description: str, name: str = "") -> None:
    record, metrics = (json.loads((run / file).read_text()) for file in ("run.json", "metrics.json"))
    name, published = name or f"{record['model']}_{data_set}", CATALOGUE[data_set]
    if is_preset(name):
        sys.exit(f"The preset {name} is released, and must keep its answers. Give another name.")
    save_preset(keras_rs.load_model(run), name)
    split = pd.read_csv(run / "split.csv")
    preset = {
        "model": record["model"],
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
