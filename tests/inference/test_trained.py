"""Trained models in ONNX Runtime: the same answers as in Keras, and without TensorFlow once converted."""

import io
import shutil

import keras
import numpy as np
import pandas as pd
import pytest
import rasterio

import keras_rs
from keras_rs.classifier import cache
from keras_rs.classifier.runner import Runner, reused_work
from keras_rs.inference.trained import TrainedModel, keep_graph
from tests.inference.support import with_metadata
from tests.support import EACH_MODEL, UTM, arrays, cli, probabilities, python, write_folder, write_raster

pytestmark = [pytest.mark.usefixtures("empty_cache"), pytest.mark.filterwarnings("ignore:.*are unfamiliar")]
IMAGES = arrays(2, seed=3, shape=(32, 40))[0].astype(np.float32)
COMMANDS = """
import sys
from keras_rs.cli import main
for command in sys.argv[1:]:
    main(command.split(), standalone_mode=False)
print("tensorflow" in sys.modules)
"""


@pytest.mark.slow
def test_a_converted_model_predicts_and_maps_without_tensorflow(model, model_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_folder(tmp_path / "scenes", 2)
    write_raster(tmp_path / "in.tif", np.hstack(arrays(1, shape=(48, 32))[0]), **UTM)
    commands = [
        f"predict {model_file} scenes --out there.csv --overwrite",
        f"embed {model_file} scenes --out there.npz --overwrite",
        f"map {model_file} in.tif map.tif --stride 8 --confidence there.tif --overwrite",
    ]
    keep_graph(model, model_file)
    assert python(COMMANDS, commands[-1]).split()[-1] == "True"  # It converts the halves that tiles share.
    assert python(COMMANDS, *commands).split()[-1] == "False"

    monkeypatch.setenv("KERAS_RS_CACHE_GB", "0")
    expected = probabilities(keras_rs.predict(model, "scenes"))
    np.testing.assert_allclose(probabilities(pd.read_csv("there.csv")), expected, atol=1e-5)
    keras_rs.map_raster(model, "in.tif", "b.tif", stride=8, confidence="here.tif", share_compute=False)
    np.testing.assert_allclose(*(rasterio.open(f"{x}.tif").read() for x in ("there", "here")), atol=1e-5)


def test_a_kept_graph_serves_its_own_file_and_outlives_damage(model, tmp_path):
    def used(path):
        opened = TrainedModel(path)
        return opened(IMAGES), "model" in vars(opened)

    path = tmp_path / "model.keras"
    model.save(path)
    keep_graph(model, path)
    found, is_loaded = used(path)
    assert not is_loaded
    np.testing.assert_allclose(found, model(IMAGES), atol=1e-5)

    largest = max(cache.entries("graphs"), key=lambda entry: entry.size).path
    content = bytearray(largest.read_bytes())
    content[len(content) // 2] ^= 1
    largest.write_bytes(content)
    found, is_loaded = used(path)
    assert is_loaded
    np.testing.assert_allclose(found, model(IMAGES), atol=1e-5)

    keep_graph(model, path)
    other = with_metadata(model, keras.models.clone_model(model.network))
    other.save(path)
    np.testing.assert_allclose(used(path)[0], other(IMAGES), atol=1e-5)


def test_a_file_that_is_replaced_once_it_is_open_changes_no_answer(model, model_file, tmp_path):
    path = shutil.copy(model_file, tmp_path / "live.keras")
    opened = TrainedModel(path)
    opened.converts = True
    with_metadata(model, keras.models.clone_model(model.network)).save(path)
    for trained in (opened, TrainedModel(model_file)):
        np.testing.assert_allclose(trained(IMAGES), model(IMAGES), atol=1e-5)


@keras.saving.register_keras_serializable("tests")
class Amplifier(keras.Layer):
    gain = 1.0

    def call(self, x):
        return x * self.gain


def test_a_change_in_a_users_layer_is_noticed(model, tmp_path, monkeypatch):
    image = keras.Input(model.network.input_shape[1:])
    own = with_metadata(model, keras.Model(image, model.network(Amplifier()(image))))
    own.save(tmp_path / "model.keras")
    keep_graph(own, tmp_path / "model.keras")
    before = TrainedModel(tmp_path, keep=True)(IMAGES)
    monkeypatch.setattr(Amplifier, "gain", 0.5)
    after = TrainedModel(tmp_path, keep=True)(IMAGES)
    assert np.abs(after - before).max() > 1e-3
    np.testing.assert_allclose(after, own(IMAGES), atol=1e-5)


@pytest.mark.xdist_group("dinov2")
def test_a_backbones_features_serve_its_probe_and_any_head(trained):
    model = trained("dinov2")
    trunk = keras.Model(model.network.input, model.network.get_layer("features").output)
    expected = Runner.of(trunk, model.preparation, views=model.views, keep=True).stacked(IMAGES)
    kept = len(cache.entries("features"))
    with reused_work() as work:
        np.testing.assert_array_equal(keras_rs.embed(model, IMAGES), expected)
    assert work.saved_seconds > 0 and len(cache.entries("features")) == kept


@pytest.mark.parametrize("name", [x for x in EACH_MODEL if x.values[0] in ("lpcnn", "dinov2")])
def test_eight_bits_change_little_and_nothing_by_the_other_scenes(name, trained):
    model = trained(name)
    found = probabilities(keras_rs.predict(model, IMAGES, precision="int8"))
    assert 1e-6 < np.abs(found - model(IMAGES)).max() < 0.15
    np.testing.assert_array_equal(
        probabilities(keras_rs.predict(model, IMAGES[4], precision="int8")), found[4:5]
    )


def test_the_command_shows_and_clears_the_cache(model):
    def files(*flags):
        table = pd.read_csv(io.StringIO(cli("cache", *flags).stdout), sep=r"\s+", skiprows=1, index_col=0)
        return table["files"]["features"]

    keras_rs.embed(model, IMAGES)
    (mine := cache.folder() / "features" / "mine.npz").write_text("mine")
    assert [files(), files("--clear"), files()] == [6, 0, 0]
    assert mine.exists()
