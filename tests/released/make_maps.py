"""What `train-map` and `export` store, for `make.py`."""

import contextlib
import json
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import safetensors.numpy

import keras_rs
from tests.support import CLASSES, UTM, arrays, scene, scene_set, train_tiny, write_raster

# The settings of each stored run. `tokens` has a tiny transformer in place of DINOv2.
MAP_RUNS = {"statistics": {"weights": None, "tile": 8}, "tokens": {"tile": 56, "stride": 4, "views": 1}}


def write_inputs(folder):
    """A raster with a column of 50 px for each class, and three labelled squares in each."""
    pixels = np.hstack([scene(label, np.random.default_rng(0), (130, 50)) for label in CLASSES])
    write_raster(folder / "ortho.tif", pixels, compress="deflate", **UTM)
    corners = ((0, 0), (20, 0), (20, 20), (0, 20), (0, 0))
    features = [
        {
            "type": "Feature",
            "properties": {"label": label},
            "geometry": {
                "type": "Polygon",
                "coordinates": [[UTM["transform"] * (50 * column + 15 + x, top + y) for x, y in corners]],
            },
        }
        for column, label in enumerate(CLASSES)
        for top in (10, 55, 100)
    ]
    crs = {"type": "name", "properties": {"name": UTM["crs"]}}
    collection = {"type": "FeatureCollection", "crs": crs, "features": features}
    (folder / "labels.geojson").write_text(json.dumps(collection) + "\n")


def write_tiny_dinov2(folder, width=16):
    """Random weights in the layout of Transformers."""
    block = "encoder.layer.0"
    matrices = {
        "embeddings.patch_embeddings.projection": (width, 3, 14, 14),
        f"{block}.attention.attention.query": (width, width),
        f"{block}.attention.attention.key": (width, width),
        f"{block}.attention.attention.value": (width, width),
        f"{block}.attention.output.dense": (width, width),
        f"{block}.mlp.fc1": (4 * width, width),
        f"{block}.mlp.fc2": (width, 4 * width),
        f"{block}.norm1": (width,),
        f"{block}.norm2": (width,),
        "layernorm": (width,),
    }
    shapes = {
        "embeddings.cls_token": (1, 1, width),
        "embeddings.mask_token": (1, width),
        "embeddings.position_embeddings": (1, 17, width),
        f"{block}.layer_scale1.lambda1": (width,),
        f"{block}.layer_scale2.lambda1": (width,),
    }
    for name, shape in matrices.items():
        shapes |= {f"{name}.weight": shape, f"{name}.bias": shape[:1]}
    random = np.random.default_rng(0)
    tensors = {name: random.normal(0, 0.2, shape).astype(np.float32) for name, shape in shapes.items()}
    config = {"hidden_size": width, "num_hidden_layers": 1, "num_attention_heads": 2, "image_size": 56}
    folder.mkdir()
    safetensors.numpy.save_file(tensors, folder / "model.safetensors")
    (folder / "config.json").write_text(json.dumps({"model_type": "dinov2", "patch_size": 14} | config))


def write_maps(folder):
    """The models of `train-map`, each with its map, and a run that stopped before its map."""
    write_inputs(folder)
    inputs = [(folder / name).resolve() for name in ("ortho.tif", "labels.geojson")]
    unfinished = (folder / "unfinished").resolve()
    for name, settings in MAP_RUNS.items():
        target = (folder / name).resolve()
        target.mkdir()
        with tempfile.TemporaryDirectory() as work, contextlib.chdir(work):
            write_tiny_dinov2(Path("tiny_dinov2"))
            copies = [shutil.copy(path, ".") for path in inputs]  # A map records the way to its raster.
            keras_rs.train_map(*copies, "run", **{"weights": "tiny_dinov2"} | settings)
            for file in ("model.keras", "map.tif", "confidence.tif"):
                (target / file).write_bytes(Path("run", file).read_bytes())
    interruption = mock.patch("keras_rs.maps.learning.train_map.write_map", side_effect=KeyboardInterrupt)
    with interruption, contextlib.suppress(KeyboardInterrupt):
        keras_rs.train_map(*inputs, unfinished, **MAP_RUNS["statistics"])


def write_exports(folder):
    """A tiny LPCNN as ONNX and LiteRT, with its answers."""
    model = train_tiny("lpcnn", scene_set())
    for name in ("model.onnx", "model.tflite"):
        result = keras_rs.export(model, folder / name)
        result.card.unlink()
        result.stac_item.unlink()
    np.savetxt(folder / "expected.txt", model(arrays(1, seed=1)[0]).numpy())
