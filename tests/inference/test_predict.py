import io
import json
import warnings
import zipfile

import keras
import numpy as np
import pandas as pd
import pytest

import keras_rs
from keras_rs import KerasRSError, KerasRSWarning
from tests.support import CLASSES, arrays, cli, probabilities, train_tiny, write_folder, write_raster

IMAGES, LABELS = arrays(2, seed=1)


def test_a_flat_folder_of_mixed_sizes_is_finished_despite_a_bad_file(tmp_path, model_file):
    write_raster(tmp_path / "a.tif", IMAGES[0])
    (tmp_path / "b.tif").write_text("broken")
    write_raster(tmp_path / "c.tif", arrays(1, shape=(36, 29))[0][2])
    write_raster(tmp_path / "d.tif", 0 * IMAGES[0], nodata=0)
    write_raster(tmp_path / "e.tif", IMAGES[2, ..., 0])
    result = cli("predict", model_file, tmp_path)
    table = pd.read_csv(io.StringIO(result.stdout), keep_default_na=False)
    assert list(table) == ["path", "predicted", "confidence", *(f"p_{name}" for name in CLASSES)]
    assert table["predicted"].tolist() == ["checks", "stripes", "", "smooth"]
    assert result.exit_code == 1 and "b.tif" in result.stderr
    assert (
        cli("predict", model_file, tmp_path, "--skip-unreadable", "--out", tmp_path / "out.csv").exit_code
        == 0
    )
    assert (tmp_path / "out.csv").read_text() == result.stdout


def test_missing_pixels_get_the_training_mean(tmp_path, model):
    holed, filled = IMAGES[0].astype(np.int16), IMAGES[0].astype(np.float32)
    holed[:9], filled[:9] = -9999, model.metadata.imagery.mean
    found = probabilities(keras_rs.predict(model, write_raster(tmp_path / "a.tif", holed, nodata=-9999)))
    np.testing.assert_allclose(found, model(filled[None]), atol=1e-6)


def test_more_bands_are_settled_by_tags_or_refused(tmp_path, model):
    more, expected = np.dstack([IMAGES[0], IMAGES[5, ..., 0]]), model(IMAGES[:1]).numpy()
    tagged = write_raster(tmp_path / "a.tif", more, colours=["red", "green", "blue", "alpha"])
    named = write_raster(tmp_path / "b.tif", more[..., ::-1], names=["NIR", "Blue", "Green", "Red"])
    for path, bands in ((tagged, "1,2,3"), (named, "4,3,2")):
        with pytest.warns(KerasRSWarning, match=f"Taking bands {bands}"):
            np.testing.assert_allclose(probabilities(keras_rs.predict(model, path)), expected, atol=1e-6)
    bare = write_raster(tmp_path / "c.tif", more, photometric="minisblack")
    with pytest.raises(KerasRSError, match=r"4 bands, but the model takes 3.*--bands"):
        keras_rs.predict(model, bare)
    np.testing.assert_allclose(
        probabilities(keras_rs.predict(model, bare, bands=[1, 2, 3])), expected, atol=1e-6
    )
    with pytest.raises(KerasRSError, match=r"2 band.*takes 3"):
        keras_rs.predict(model, write_raster(tmp_path / "d.tif", more[..., :2]))


def test_the_bands_picked_in_training_are_picked_again(tmp_path):
    data = write_folder(tmp_path, 2, bands=6)
    model = train_tiny("lpcnn", keras_rs.load_scenes(data, bands=[5, 2]), epochs=1)
    with pytest.warns(KerasRSWarning, match="Taking bands 5,2, as in training"):
        np.testing.assert_allclose(
            probabilities(keras_rs.predict(model, data)), model(arrays(2, bands=6)[0][..., [4, 1]]), atol=1e-6
        )


@pytest.mark.parametrize(
    ("images", "scale"), [(IMAGES.astype(np.uint16) * 257, 1 / 257), (IMAGES / 255, 255)]
)
def test_values_far_from_training_are_never_silent(model, images, scale, tmp_path):
    raster = write_raster(tmp_path / "a.tif", images[0])
    for use in (
        lambda: keras_rs.predict(model, images),
        lambda: keras_rs.evaluate(model, keras_rs.load_scenes(images, LABELS)),
        lambda: keras_rs.map_raster(model, raster, tmp_path / "map.tif"),
    ):
        with pytest.warns(KerasRSWarning, match=r"has values from .* trained on 40 to 22\d.*--scale"):
            use()
    with warnings.catch_warnings():
        warnings.simplefilter("error", KerasRSWarning)
        np.testing.assert_allclose(
            probabilities(keras_rs.predict(model, images, scale=scale)), model(IMAGES), atol=1e-4
        )


@pytest.mark.parametrize(("trained_with", "given_with"), [(0, 1000), (1000, 0)])
def test_sentinel_2s_offset_is_noticed(trained_with, given_with):
    reflectance = (IMAGES.astype(np.uint16) - 35) * 15
    model = train_tiny("lpcnn", keras_rs.load_scenes(reflectance + trained_with, LABELS), epochs=1)
    with pytest.warns(KerasRSWarning, match="--offset"):
        keras_rs.predict(model, reflectance + given_with)
    with warnings.catch_warnings():
        warnings.simplefilter("error", KerasRSWarning)
        keras_rs.predict(model, reflectance + given_with, offset=trained_with - given_with)


def test_bfloat16_changes_only_the_last_digits(model):
    difference = np.abs(
        probabilities(keras_rs.predict(model, IMAGES, precision="bfloat16")) - model(IMAGES)
    ).max()
    assert 0 < difference < 0.02


def rewritten(source, target, change):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        config = json.loads(old.read("config.json"))
        change(config["config"])
        for name in old.namelist():
            new.writestr(name, json.dumps(config) if name == "config.json" else old.read(name))
    return target


def test_a_newer_format_is_refused_by_name(model_file, tmp_path):
    path = rewritten(model_file, tmp_path / "new.keras", lambda config: config.update(format_version=2))
    with pytest.raises(KerasRSError, match=r"format version 2.*reads up to 1"):
        keras_rs.load_model(path)


def test_loading_runs_no_code_from_the_file(model_file, tmp_path):
    layer = keras.saving.serialize_keras_object(keras.layers.Lambda(lambda x: x))
    with pytest.raises(KerasRSError, match=r"Cannot load.*[Ll]ambda"):
        keras_rs.load_model(
            rewritten(model_file, tmp_path / "code.keras", lambda config: config.update(preparation=layer))
        )
