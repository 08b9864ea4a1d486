"""The accuracy of a map with `--share-compute`, beside that of the same model tile by tile.

python benchmarks/sharing_accuracy.py DATA WORK [MODEL]...

DATA is a folder of class folders with scenes of 64 px, such as EuroSAT's; or a raster NAME.tif with
NAME_labels.geojson and NAME_reference.tif beside it. The models are small and briefly trained, and stay in
WORK. Tiles are 64 px and the stride is 16 px. `$INCEPTION_WEIGHTS` may name a file of weights.
"""

import os
import sys
import time
import warnings
from pathlib import Path

import measuring  # noqa: F401
import numpy as np
import rasterio
from rasterio.windows import Window

import keras_rs

TILE, STRIDE, SIDE = 64, 16, 640
SETTINGS = {
    "dinov2": {"size": 112},
    "resnet50": {"size": 128, "views": 1},
    "se_inception_v3": {
        "views": 1,
        "epochs": 3,
        "refit": False,
        "features": "last",
        "weights": os.environ.get("INCEPTION_WEIGHTS", "imagenet"),
    },
    "hcsae": {"units": (96, 600), "patches": (10_000, 4_000), "iterations": (40, 20)},
    # Unpadded, for the other way to share. At 64 px, that would be exact.
    "gbrcn": {"learners": 2, "epochs": 8, "size": 60, "learner": "d", "pools": 2, "padding": "valid"}
    | {"patch_ratio": 0.67, "optimizer": "adam", "learning_rate": 3e-3, "weight_decay": 0.05},
}
Case = tuple[keras_rs.SceneSet | Path, np.ndarray, np.ndarray]


def mosaic(source: Path) -> Case:
    """30 scenes per class to train on; a mosaic of others in random order, and each pixel's class."""
    scenes, random, across = keras_rs.load_scenes(source), np.random.default_rng(0), SIDE // TILE
    order = random.permutation(len(scenes))
    train, shown = np.split(order[: 30 * len(scenes.class_names) + across**2], [-(across**2)])
    pixels = np.vstack([np.hstack([scenes.pixels(at) for at in row]) for row in shown.reshape(across, -1)])
    names = np.array(scenes.class_names)[scenes.labels[shown]].reshape(across, -1)
    return scenes.subset(sorted(train)), pixels.astype(np.uint8), names.repeat(TILE, 0).repeat(TILE, 1)


def orthophoto(source: Path, work: Path) -> Case:
    """Chips to train on; the raster's upper right corner, and each pixel's class or ""."""
    if not (work / "chips").exists():
        keras_rs.chips(source, source.with_name(f"{source.stem}_labels.geojson"), work / "chips", tile=TILE)
    with rasterio.open(source) as image, rasterio.open(source.with_stem(f"{source.stem}_reference")) as truth:
        window, tags = Window(image.width - SIDE, 0, SIDE, SIDE), truth.tags() | truth.tags(1)
        names = np.array([tags.get(f"CLASS_{value}", "") for value in range(256)])
        return (
            work / "chips",
            np.moveaxis(image.read(window=window), 0, -1),
            names[truth.read(1, window=window)],
        )


def mapped(model: keras_rs.SceneClassifier, raster: Path, sharing: bool | str) -> tuple[np.ndarray, float]:
    """Each pixel's class, and the seconds taken."""
    out, start = raster.with_name(f"{model.name} {sharing}.tif"), time.perf_counter()
    keras_rs.map_raster(model, raster, out, stride=STRIDE, share_compute=sharing, overwrite=True)
    with rasterio.open(out) as result:
        names = np.array(model.class_names)[result.read(1)]
    return names.repeat(STRIDE, 0).repeat(STRIDE, 1), time.perf_counter() - start


def main(source: Path, work: Path, names: list[str]) -> None:
    work.mkdir(parents=True, exist_ok=True)
    train, pixels, truth = mosaic(source) if source.is_dir() else orthophoto(source, work)
    with rasterio.open(work / "image.tif", "w", "GTiff", SIDE, SIDE, 3, dtype="uint8") as image:
        image.write(np.moveaxis(pixels, -1, 0))
    for name in names:
        if not (file := work / f"{name}.keras").exists():
            keras_rs.train(name, train, **SETTINGS[name]).save(file)
        model = keras_rs.load_model(file)
        (alone, slow), (shared, fast) = (mapped(model, work / "image.tif", x) for x in (False, "approximate"))
        scores = (np.mean((found == truth)[truth != ""]) for found in (alone, shared))
        print(
            f"{name}: tile by tile {next(scores):.1%} in {slow:.0f} s, shared {next(scores):.1%} in "
            f"{fast:.0f} s; the same class on {np.mean(alone == shared):.1%}",
            flush=True,
        )


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:] or list(SETTINGS))
