import json
import sys
import zipfile

import keras
import numpy as np
import pytest

import keras_rs
from keras_rs import KerasRSError
from tests.support import CLASSES, scene_set, write_raster


def rewritten(source, target, change):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        config = json.loads(old.read("config.json"))
        change(config["config"])
        for name in old.namelist():
            new.writestr(name, json.dumps(config) if name == "config.json" else old.read(name))
    return target


def test_a_newer_format_is_refused_by_name(model_file, tmp_path):
    path = rewritten(model_file, tmp_path / "new.keras", lambda config: config.update(format_version=99))
    with pytest.raises(KerasRSError, match=r"format version 99.*reads up to"):
        keras_rs.load_model(path)


def test_loading_runs_no_code_from_the_file(model_file, tmp_path):
    layer = keras.saving.serialize_keras_object(keras.layers.Lambda(lambda x: x))
    with pytest.raises(KerasRSError, match=r"Cannot load.*[Ll]ambda"):
        keras_rs.load_model(
            rewritten(model_file, tmp_path / "code.keras", lambda config: config.update(preparation=layer))
        )


@pytest.mark.parametrize("kind", ["layer", "function"])
def test_a_missing_layer_is_named_and_its_module_is_not_run(kind, model_file, tmp_path, monkeypatch):
    (tmp_path / "my_layers.py").write_text("raise SystemExit")
    monkeypatch.syspath_prepend(tmp_path)

    def change(config):
        layer = config["network"]["config"]["layers"][1]
        if kind == "layer":
            layer.update(module="my_layers", class_name="Gate", registered_name="mine>Gate")
        else:
            function = {"module": "builtins", "class_name": "function", "registered_name": "function"}
            layer["config"]["activation"] = function | {"config": "mine>Gate"}

    remedy = "import my_layers" if kind == "layer" else "run the code that defines it"
    with pytest.raises(KerasRSError, match=f"needs Gate, .*{remedy}.*register_keras_serializable"):
        keras_rs.predict(rewritten(model_file, tmp_path / "own.keras", change), np.ones((32, 32, 3), "B"))
    assert "my_layers" not in sys.modules


def test_a_bare_keras_model_is_pointed_to_wrap(tmp_path):
    network = keras_rs.lpcnn(len(CLASSES), width=0.1)
    network.save(tmp_path / "plain.keras")
    raster = write_raster(tmp_path / "a.tif", np.ones((32, 32, 3), np.uint8))
    for bare in (network, tmp_path / "plain.keras"):
        for use, *arguments in (
            (keras_rs.predict, raster),
            (keras_rs.evaluate, scene_set(1)),
            (keras_rs.map_raster, raster, tmp_path / "map.tif"),
            (keras_rs.export, tmp_path / "serving"),
        ):
            with pytest.raises(KerasRSError, match=r"keras_rs\.wrap\(network, class_names\)"):
                use(bare, *arguments)
