"""The kinds of model that the registry does not list, and other stored work, for `make.py`."""

import contextlib
import json
import shutil
import tempfile
from pathlib import Path

import keras
import numpy as np
import rasterio

import keras_rs
from tests.backbones.checkpoints import write_checkpoint
from tests.support import (
    CLASSES,
    UTM,
    arrays,
    probabilities,
    scene,
    scene_set,
    several_labels,
    train_tiny,
    write_raster,
)

NO_DATA = 65535


def own_network(num_classes, input_shape):
    layers = [keras.layers.Conv2D(4, 3, activation="relu"), keras.layers.GlobalAveragePooling2D()]
    return keras.Sequential([keras.Input(input_shape), *layers, keras.layers.Dense(num_classes)])


def write_reflectance(folder, per_class, shape):
    """Scenes of four named bands in 16 bits, each with a corner of untagged nodata."""
    images, labels = arrays(per_class, bands=4, shape=shape)
    for index, (image, label) in enumerate(zip(images.astype(np.uint16) * 40, labels, strict=True)):
        image[:5, :7] = NO_DATA
        names = ("blue", "green", "red", "nir")
        write_raster(folder / label / f"{index}.tif", image, names=names, compress="deflate")
    return folder


def scaled(work):
    options = {"scale": 1e-4, "offset": -0.1, "nodata": NO_DATA, "bands": ["nir", "red", "green"]}
    return train_tiny(
        "lpcnn", keras_rs.load_scenes(write_reflectance(work, 4, (32, 32)), **options), epochs=6
    )


def wrapped(work):
    keras.utils.set_random_seed(0)
    layers = [keras.Input((32, 32, 3)), keras.layers.Rescaling(1 / 64), own_network(3, (32, 32, 3))]
    return keras_rs.wrap(keras.Sequential([*layers, keras.layers.Softmax()]), CLASSES)


def from_checkpoint(work, kind, **settings):
    with contextlib.chdir(work):
        return keras_rs.train(str(write_checkpoint(Path(kind), kind)), scene_set(4), **settings)


KINDS = {
    "scaled": scaled,
    "wrapped": wrapped,
    "own": lambda work: keras_rs.train(own_network, scene_set(4), epochs=3),
    "multi_label": lambda work: train_tiny("lpcnn", several_labels(), epochs=4),
    "vit_probe": lambda work: from_checkpoint(work, "vit_small_patch16_224"),
    "resnet_tuned": lambda work: from_checkpoint(work, "resnet18", method="finetune", epochs=2),
    "lpcnn_fast": lambda work: keras_rs.train("lpcnn", scene_set(4), width=0.125, epochs=4),
    "gbrcn_fast": lambda work: keras_rs.train("gbrcn", scene_set(4), width=0.06, learners=2, epochs=2),
    "hcsae_best": lambda work: keras_rs.train("hcsae", scene_set(4), "best", units=(8, 8), iterations=3),
}


def inputs_of(kind, folder):
    """Scenes of the training's size, and larger ones."""
    if kind == "scaled":
        return [folder / "reflectance" / size for size in ("same", "larger")]
    return [arrays(1, seed=5, shape=shape)[0] for shape in ((32, 32), (96, 80))]


def write_kinds(folder):
    """A model of each kind, with what `predict` gives."""
    write_reflectance(folder / "reflectance" / "same", 1, (32, 32))
    write_reflectance(folder / "reflectance" / "larger", 1, (64, 80))
    for kind, make in KINDS.items():
        path = folder / f"{kind}.keras"
        with tempfile.TemporaryDirectory() as work:
            make(Path(work)).save(path)
        answers = [probabilities(keras_rs.predict(path, source)) for source in inputs_of(kind, folder)]
        np.savetxt(path.with_suffix(".txt"), np.concatenate(answers))
    for name in ("savedmodel", "scaled.onnx"):
        export = keras_rs.export(folder / "scaled.keras", folder / name)
        export.card.unlink()
        export.stac_item.unlink()


def write_series(folder):
    """A model of `train-map` for three dates, its map, and a labelled sample of that map with its areas."""
    labels = folder.parent.resolve() / "maps" / "labels.geojson"
    for month in (4, 6, 8):
        random = np.random.default_rng(month)
        pixels = np.hstack([scene(label, random, (130, 50), bands=2) for label in CLASSES])
        path = folder / "dates" / f"scene_2021-0{month}-15.tif"
        write_raster(path, pixels // 8 * month, names=("red", "nir"), compress="deflate", **UTM)
    with tempfile.TemporaryDirectory() as work, contextlib.chdir(shutil.copytree(folder, Path(work, "copy"))):
        keras_rs.train_map("dates", shutil.copy(labels, "."), "run", weights=None, tile=8)
        keras_rs.draw_sample("run/map.tif", 60, out="sample")
        sample = json.loads(Path("sample/sample.geojson").read_text())
        for index, point in enumerate(sample["features"]):
            longitude, latitude = point["geometry"]["coordinates"]
            (x,), _ = rasterio.warp.transform(4326, UTM["crs"], [longitude], [latitude])
            point["properties"]["label"] = CLASSES[
                (int(x - UTM["transform"].c) // 100 + (index % 9 == 0)) % 3
            ]
        Path("sample.geojson").write_text(json.dumps(sample) + "\n")
        keras_rs.assess("run/map.tif", "sample.geojson").areas.to_csv("areas.csv", index=False)
        for name in ("run/model.keras", "run/map.tif", "sample.geojson", "areas.csv"):
            shutil.copy(name, folder)


def write_trained_results(path):
    """A benchmark's rows for a model of the zoo and for a user's builder."""
    with tempfile.TemporaryDirectory() as work:
        keras_rs.benchmark(scene_set(4), ["lpcnn", own_network], 1, out=work, epochs=1)
        path.write_bytes(Path(work, "results.csv").read_bytes())
