"""How well probabilities are calibrated, and how well unfamiliar imagery is noticed. Each part prints a CSV.

python benchmarks/confidence.py own RUN...
    For each run folder, on its test scenes: the calibration error, and the share that is flagged.

python benchmarks/confidence.py left-out DATA MODEL [KEY=NUMBER]...
    Trains without every fourth class. The AUROC is the chance that a test scene of such a class gets a
    higher novelty than one of a known class.

python benchmarks/confidence.py elsewhere EUROSAT DATA PRESET...
    The share that is flagged in imagery of other sensors. DATA holds `landsat_nc/` and `orthophotos/`.
"""

import json
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from sklearn.metrics import roc_auc_score

import keras_rs
from keras_rs.presets import preset_record

# Each raster, with its red, green and blue bands.
RASTERS = {"landsat_nc": (3, 2, 1), "orthophotos/berkeley_rgb_1m.tif": (1, 2, 3)}


def own(*runs: str) -> None:
    print("model,test_scenes,overall_accuracy,temperature,calibration_error,flagged")
    for run in map(Path, runs):
        model, metrics = keras_rs.load_model(run), json.loads((run / "metrics.json").read_text())
        scores = keras_rs.predict(model, pd.read_csv(run / "predictions.csv")["path"].tolist(), novelty=True)
        print(
            f"{model.name},{len(scores)},{metrics['overall_accuracy']:.4f},{model.metadata.temperature:.3f},"
            f"{metrics['calibration_error']:.4f},{(scores['novelty'] > 1).mean():.4f}",
            flush=True,
        )


def left_out(data: str, name: str, *settings: str) -> None:
    train, test = keras_rs.load_scenes(data).split()
    is_new, known = test.labels % 4 == 3, train.subset(np.flatnonzero(train.labels % 4 != 3).tolist())
    fields = {key: json.loads(value) for key, value in (text.split("=") for text in settings)}
    scores = keras_rs.predict(keras_rs.train(name, known, **fields), test, novelty=True)["novelty"].to_numpy()
    print("model,classes_left_out,auroc,known_flagged,left_out_flagged")
    print(
        f"{name},{len(set(test.labels[is_new]))},{roc_auc_score(is_new, scores):.4f},"
        f"{np.mean(scores[~is_new] > 1):.4f},{np.mean(scores[is_new] > 1):.4f}"
    )


def elsewhere(eurosat: str, data: str, *presets: str) -> None:
    def held_out(preset: str) -> np.ndarray:
        held = set(preset_record(preset)["test_scenes"].split())
        return flagged(preset, [x for x in sorted(Path(data).glob("uc_merced_jpeg/*/*")) if x.stem in held])

    def flagged(preset: str, paths: list[Path]) -> np.ndarray:
        return keras_rs.predict(preset, paths, novelty=True)["novelty"].to_numpy()

    def mapped(preset: str, name: str) -> np.ndarray:
        with tempfile.TemporaryDirectory() as work:
            out, novelty = Path(work, "map.tif"), Path(work, "novelty.tif")
            keras_rs.map_raster(preset, Path(data, name), out, novelty=novelty, bands=RASTERS[name])
            with rasterio.open(novelty) as scores:
                return scores.read(1, masked=True).compressed()

    sources = {
        "its test scenes": held_out,
        "eurosat": lambda preset: flagged(preset, sorted(Path(eurosat).glob("*/*.jpg"))[::135]),
    } | {name: lambda preset, name=name: mapped(preset, name) for name in RASTERS}
    print("preset,imagery,scenes,flagged,warns")
    for preset in presets:
        for name, measure in sources.items():
            with warnings.catch_warnings(record=True, action="always") as caught:
                scores = measure(preset)
            warns = any("unfamiliar" in str(warning.message) for warning in caught)
            print(f"{preset},{name},{len(scores)},{np.mean(scores > 1):.4f},{warns}", flush=True)


if __name__ == "__main__":
    {"own": own, "left-out": left_out, "elsewhere": elsewhere}[sys.argv[1]](*sys.argv[2:])
