import json
import os
import sys
import zipfile
from pathlib import Path

import jsonschema
import numpy as np
import onnxruntime
import pytest
import referencing
import tensorflow as tf

import keras_rs
from keras_rs import KerasRSError
from keras_rs.exporting import export
from tests.support import CLASSES, arrays, cli, snapshot, write_folder


def test_onnx_carries_its_names_and_a_card(model, tmp_path):
    result = keras_rs.export(model, tmp_path / "model.onnx")
    metadata = onnxruntime.InferenceSession(result.path).get_modelmeta().custom_metadata_map
    assert json.loads(metadata["class_names"]) == list(CLASSES)
    properties = json.loads(result.stac_item.read_text())["properties"]
    assert properties["mlm:tasks"] == ["scene-classification"]
    assert properties["mlm:input"][0]["input"]["shape"] == [-1, -1, -1, 3]
    assert [entry["description"] for entry in properties["mlm:output"][0]["classification:classes"]] == list(
        CLASSES
    )


def test_8_bit_litert_says_what_it_fixes_and_costs(model, model_file, tmp_path):
    path = tmp_path / "model.tflite"
    result = cli("export", model_file, path, "--int8", write_folder(tmp_path / "scenes", 8, seed=1))
    assert "fixes the input size at 32 x 32" in result.stdout
    assert "100.0% of 12 check scenes" in result.stdout
    assert "fixes the size at 32" in (tmp_path / "model.tflite.card.html").read_text()
    assert zipfile.ZipFile(path).read("labels.txt").decode().split() == list(CLASSES)
    interpreter, images = tf.lite.Interpreter(str(path)), arrays(1, seed=2)[0].astype(np.float32)
    images[0, :3] = np.nan
    assert np.int8 in {tensor["dtype"] for tensor in interpreter.get_tensor_details()}
    np.testing.assert_allclose(
        interpreter.get_signature_runner()(image=images)["probabilities"], model(images), atol=0.1
    )


def test_the_stac_item_fits_the_published_schema(model, tmp_path):
    if "KERAS_RS_TEST_SCHEMAS" not in os.environ:
        pytest.skip("KERAS_RS_TEST_SCHEMAS does not name a folder of STAC schemas (see docs/development.md)")
    folder = Path(os.environ["KERAS_RS_TEST_SCHEMAS"])
    schemas = {path.stem: json.loads(path.read_text()) for path in folder.glob("*.json")}
    registry = referencing.Registry().with_resources(
        (
            f"https://stac-extensions.github.io/{name}/v1.1.0/schema.json",
            referencing.Resource.from_contents(schemas[name]),
        )
        for name in ("classification", "processing", "raster")
    )
    for name in ("serving", "model.onnx", "model.tflite"):
        item = json.loads(keras_rs.export(model, tmp_path / name).stac_item.read_text())
        jsonschema.Draft7Validator(schemas["mlm"], registry=registry).validate(item)


def test_a_failed_export_leaves_nothing_and_spoils_nothing(model, tmp_path, monkeypatch):
    keras_rs.export(model, tmp_path / "old")
    before, write = snapshot(tmp_path), export.write_savedmodel
    monkeypatch.setattr(
        export,
        "write_savedmodel",
        lambda *arguments: (lambda run: lambda x: run(x) + 0.01)(write(*arguments)),
    )
    for name in ("old", "new/deep"):
        with pytest.raises(KerasRSError, match="differs from the Keras model"):
            keras_rs.export(model, tmp_path / name, overwrite=True)
    monkeypatch.setitem(sys.modules, "tf2onnx", None)
    with pytest.raises(KerasRSError, match=r'pip install "\.\[onnx\]"'):
        keras_rs.export(model, tmp_path / "model.onnx")
    assert snapshot(tmp_path) == before
