import contextlib
import json
import os
import signal
import zipfile
from dataclasses import replace

import huggingface_hub
import keras
import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pytest
import tensorflow as tf

import keras_rs
from keras_rs import KerasRSError
from keras_rs.inference.exporting import writers
from keras_rs.inference.exporting.export import check_scenes, compare
from keras_rs.inference.saved import find_saved
from tests.inference.support import with_metadata
from tests.support import (
    CLASSES,
    arrays,
    cli,
    probabilities,
    scene_set,
    snapshot,
    start,
    wait_for,
    write_folder,
    write_raster,
)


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


@pytest.mark.slow
def test_8_bit_litert_says_what_it_costs(model, model_file, tmp_path):
    path = tmp_path / "model.tflite"
    result = cli("export", model_file, path, "--int8", write_folder(tmp_path / "scenes", 8, seed=1))
    assert "100.0% of 12 check scenes" in result.stdout
    assert zipfile.ZipFile(path).read("labels.txt").decode().split() == list(CLASSES)
    interpreter, images = tf.lite.Interpreter(str(path)), arrays(1, seed=2)[0].astype(np.float32)
    images[0, :3] = np.nan
    assert np.int8 in {tensor["dtype"] for tensor in interpreter.get_tensor_details()}
    np.testing.assert_allclose(
        interpreter.get_signature_runner()(image=images)["probabilities"], model(images), atol=0.1
    )


def test_8_bit_onnx_multiplies_in_8_bits(model, tmp_path):
    result = keras_rs.export(model, tmp_path / "model.onnx", int8=scene_set(8, seed=1))
    assert (result.is_quantised, result.checked, result.agreement) == (True, 12, 1)
    kernels = [weight for weight in onnx.load(result.path).graph.initializer if len(weight.dims) == 4]
    assert onnx.TensorProto.INT8 in {weight.data_type for weight in kernels}
    images = arrays(1, seed=2, shape=(40, 36))[0]
    np.testing.assert_allclose(probabilities(keras_rs.predict(result.path, images)), model(images), atol=0.1)
    with pytest.raises(KerasRSError, match="no 8-bit option"):
        keras_rs.export(model, tmp_path / "serving", int8=scene_set(2))


def test_the_reference_is_computed_on_the_cpu(model, model_file, monkeypatch):
    devices, seen, call = [None], set(), model.classify

    @contextlib.contextmanager
    def device(name):
        devices.append(name)
        yield
        devices.pop()

    monkeypatch.setattr(tf, "device", device)
    monkeypatch.setattr(type(model), "classify", lambda _, *x: seen.add(devices[-1]) or call(*x))
    compare(model, find_saved(model_file), check_scenes(model.metadata.imagery))
    assert seen == {"/CPU:0"}


@pytest.mark.slow
def test_a_multi_label_model_keeps_its_sigmoids_and_thresholds(model, tmp_path):
    thresholds, images = (0.01, 0.6, 0.3), arrays(1, seed=2)[0].astype(np.float32)
    multi = with_metadata(model, multi_label=True, thresholds=thresholds)
    expected = keras_rs.predict(multi, images)
    for name in ("model.onnx", "model.tflite"):
        result = keras_rs.export(multi, tmp_path / name)
        pd.testing.assert_frame_equal(keras_rs.predict(result.path, images), expected, atol=1e-5)
    assert json.loads(zipfile.ZipFile(result.path).read("thresholds.json")) == list(thresholds)
    assert "smooth (threshold 0.6)" in result.card.read_text()
    loaded = tf.saved_model.load(keras_rs.export(multi, tmp_path / "serving").path)
    served = loaded.signatures["serving_default"](image=tf.constant(images))
    np.testing.assert_array_equal(served["present"], probabilities(expected) >= thresholds)


@pytest.mark.slow
def test_a_savedmodel_takes_bytes_and_serves_our_commands(model, tmp_path):
    folder = keras_rs.export(model, tmp_path / "serving").path
    signatures = tf.saved_model.load(folder).signatures
    images = arrays(1, seed=2)[0]
    found = signatures["serving_uint8"](image=tf.constant(images))
    np.testing.assert_allclose(found["probabilities"], model(images), atol=1e-5)

    other = arrays(1, seed=2, shape=(40, 36))[0][1]
    files = [
        write_raster(tmp_path / "a.png", images[0], "PNG"),
        write_raster(tmp_path / "b.png", other, "PNG"),
        write_raster(tmp_path / "c.jpg", images[2], "JPEG", quality=98),
    ]
    found = signatures["serving_bytes"](image_bytes=tf.constant([file.read_bytes() for file in files]))
    expected = keras_rs.predict(model, files)
    np.testing.assert_allclose(found["probabilities"][:2], probabilities(expected)[:2], atol=1e-5)
    assert found["class_name"].numpy().astype(str).tolist() == expected["predicted"].tolist()

    pd.testing.assert_frame_equal(keras_rs.predict(folder, files), expected, atol=1e-5)
    assert keras_rs.evaluate(folder, scene_set(2, seed=1)).loss == pytest.approx(
        keras_rs.evaluate(model, scene_set(2, seed=1)).loss, abs=1e-5
    )
    (folder / "assets.extra/keras_rs.json").unlink()
    with pytest.raises(KerasRSError, match=r"does not describe its imagery.*Export it again"):
        keras_rs.predict(folder, files)


def test_a_model_of_16_bits_takes_no_jpeg(model):
    other = with_metadata(model, imagery=replace(model.metadata.imagery, dtype="uint16"))
    assert set(writers._signatures(other)) == {"serving_default", "serving_uint8"}


def test_a_folder_for_the_hub_opens_by_its_name(model, server, tmp_path, monkeypatch):
    names = ("a\n```\n<b>", "b", "c")
    local = with_metadata(model, class_names=names, recipe=model.recipe | {"start": str(tmp_path / "first")})
    folder = keras_rs.export(local, tmp_path / "upload", "hub").path
    card = (folder / "README.md").read_text()
    assert huggingface_hub.ModelCard(card).data.pipeline_tag == "image-classification"
    assert json.loads(card.split("\n```json\n")[1].split("\n```\n")[0])["classes"] == list(names)

    monkeypatch.setenv("HF_ENDPOINT", server.url)
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "downloads"))
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", False)
    server.headers = {"ETag": '"' + "a" * 64 + '"', "X-Repo-Commit": "b" * 40}
    server.files["/me/fields/resolve/v1/model.keras"] = (folder / "model.keras").read_bytes()
    shared, images = keras_rs.load_model("hf://me/fields@v1"), arrays(1)[0]
    assert shared.recipe["start"] == "first"
    expected = keras_rs.predict(local, images, novelty=True)
    pd.testing.assert_frame_equal(keras_rs.predict("hf://me/fields@v1", images, novelty=True), expected)
    with pytest.raises(KerasRSError, match=r"Cannot get model.keras from hf://me/fields: .*--format hub"):
        keras_rs.load_model("hf://me/fields")


class Subclassed(keras.Model):
    def __init__(self):
        super().__init__()
        self.convolution, self.dropout = keras.layers.Conv2D(4, 3), keras.layers.Dropout(0.5)
        self.dense = keras.layers.Dense(3)

    def call(self, x, training=False):
        return self.dense(self.dropout(keras.ops.max(self.convolution(x / 255), (1, 2)), training=training))


def sequential():
    parts = keras.layers.Rescaling(1 / 255), keras.layers.RandomFlip(), keras.layers.Flatten()
    return keras.Sequential([keras.Input((32, 32, 3)), *parts, keras.layers.Dense(3, "softmax")])


@pytest.mark.slow
@pytest.mark.parametrize(("build", "side"), [(sequential, 32), (Subclassed, 300)])
def test_a_wrapped_network_gives_its_own_answers_in_every_format(build, side, tmp_path):
    network, images = build(), arrays(1, shape=(side, side))[0].astype(np.float32)
    outputs = network(images, training=False)
    expected, model = (
        outputs if build is sequential else tf.nn.softmax(outputs),
        keras_rs.wrap(network, CLASSES),
    )
    results = [keras_rs.export(model, tmp_path / name) for name in ("model.onnx", "model.tflite", "serving")]
    assert all(result.largest_difference < 1e-5 for result in results)
    for trained in (model, results[0].path):
        np.testing.assert_allclose(probabilities(keras_rs.predict(trained, images)), expected, atol=1e-5)


def test_a_failed_export_leaves_nothing_and_spoils_nothing(model, tmp_path, monkeypatch):
    keras_rs.export(model, tmp_path / "old", "hub")
    before = snapshot(tmp_path)
    write = writers.write_hub
    other = with_metadata(model, temperature=50.0)
    monkeypatch.setattr(writers, "write_hub", lambda _, *arguments: write(other, *arguments))
    for name in ("old", "new/deep"):
        with pytest.raises(KerasRSError, match="differs from the Keras model"):
            keras_rs.export(model, tmp_path / name, "hub", overwrite=True)
    monkeypatch.setattr(writers, "to_onnx", lambda *_, **__: 1 / 0)
    with pytest.raises(KerasRSError, match="ONNX cannot hold this model"):
        keras_rs.export(model, tmp_path / "model.onnx")
    assert snapshot(tmp_path) == before


def test_no_export_carries_fingerprints(model, tmp_path):
    marked = with_metadata(model, seen={"scenes": "FINGERPRINT"}, training_ground="FINGERPRINT")
    keras_rs.export(marked, tmp_path / "model.onnx")
    keras_rs.export(marked, tmp_path / "upload", "hub")
    assert not [path for path, content in snapshot(tmp_path).items() if content and b"FINGERPRINT" in content]


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="It sends signals")
@pytest.mark.parametrize("name", ["SIGTERM", "SIGKILL"])
def test_a_killed_export_leaves_no_hidden_folder(name, model, model_file, tmp_path):
    process = start("export", model_file, tmp_path / "serving")
    wait_for(lambda: any(tmp_path.iterdir()), process)
    process.send_signal(getattr(signal, name))
    process.communicate()
    if name == "SIGKILL":  # Nothing can clean up after that but the next job there.
        keras_rs.export(model, tmp_path / "upload", "hub")
    assert not list(tmp_path.glob(".*"))
