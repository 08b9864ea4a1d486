import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio

import keras_rs
from keras_rs import KerasRSError
from tests.support import UTM, arrays, probabilities, python, write_folder, write_raster

# Written by release 0.1.0, of a model that was trained with `scale=2, offset=5`.
RELEASED = Path(__file__).with_name("format_1")
WITHOUT_TENSORFLOW = """
import sys
from keras_rs.cli import main
folder = sys.argv[1]
for name in ("model.onnx", "model.tflite"):
    model, out = f"{folder}/{name}", f"{folder}/from_{name}"
    main(["predict", model, f"{folder}/scenes", "--out", f"{out}.csv"], standalone_mode=False)
    main(["evaluate", model, f"{folder}/scenes", "--out", out], standalone_mode=False)
    main(["map", model, f"{folder}/in.tif", f"{out}.tif", "--stride", "16"], standalone_mode=False)
assert not {"tensorflow", "keras"} & set(sys.modules)
"""


@pytest.mark.slow
def test_exports_predict_evaluate_and_map_without_tensorflow(model, tmp_path):
    scenes = write_folder(tmp_path / "scenes", 2, seed=1, shape=(37, 30))
    raster = write_raster(tmp_path / "in.tif", np.hstack(arrays(1, shape=(64, 64))[0]), **UTM)
    keras_rs.map_raster(model, raster, tmp_path / "map.tif", stride=16)
    expected = keras_rs.predict(model, scenes)
    for name in ("model.onnx", "model.tflite"):
        result = keras_rs.export(model, tmp_path / name)
        result.card.unlink(), result.stac_item.unlink()
    python(WITHOUT_TENSORFLOW, tmp_path)
    for out in (tmp_path / "from_model.onnx", tmp_path / "from_model.tflite"):
        for table in (f"{out}.csv", out / "predictions.csv"):
            np.testing.assert_allclose(probabilities(pd.read_csv(table)), probabilities(expected), atol=1e-4)
        with rasterio.open(f"{out}.tif") as found, rasterio.open(tmp_path / "map.tif") as wanted:
            np.testing.assert_array_equal(found.read(), wanted.read())


@pytest.mark.parametrize("name", ["model.onnx", "model.tflite"])
def test_a_released_export_is_read_with_its_card(name, tmp_path):
    images = arrays(1, seed=1)[0]
    table = keras_rs.predict(RELEASED / name, images, scale=2, offset=5)
    np.testing.assert_allclose(probabilities(table), np.loadtxt(RELEASED / "expected.txt"), atol=1e-4)
    pd.testing.assert_frame_equal(keras_rs.predict(RELEASED / name, images), table)
    with pytest.raises(KerasRSError, match=f"needs {name}.stac.json and .* export the model again"):
        keras_rs.predict(shutil.copy(RELEASED / name, tmp_path), images)


def test_what_an_export_cannot_do_is_named(tmp_path):
    path, images = RELEASED / "model.onnx", arrays(1)[0]
    (tmp_path / "cut.onnx").write_bytes(path.read_bytes()[:500])
    for use, cause in (
        (lambda: keras_rs.predict(path, images, novelty=True), "Use the .keras model"),
        (lambda: keras_rs.predict(path, images, precision="bfloat16"), "Leave out `precision`"),
        (lambda: keras_rs.load_model(path), "is an export"),
        (lambda: keras_rs.export(path, tmp_path / "again"), "is an export"),
        (lambda: keras_rs.predict(tmp_path / "cut.onnx", images), "Cannot load .* Export it again"),
    ):
        with pytest.raises(KerasRSError, match=cause):
            use()
