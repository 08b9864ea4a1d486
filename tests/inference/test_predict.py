import io
import shutil
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import keras_rs
from keras_rs import KerasRSError, KerasRSWarning
from keras_rs.raster.bands import RGB
from tests.inference.support import with_metadata
from tests.support import (
    CLASSES,
    UTM,
    arrays,
    cli,
    noted,
    probabilities,
    snapshot,
    train_tiny,
    write_folder,
    write_raster,
)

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


@pytest.mark.parametrize("rows", [9, 16, 23])
def test_a_scene_is_classified_from_its_valid_pixels(rows, tmp_path, model):
    for index, image in enumerate(IMAGES.astype(np.int16)):
        image[:rows] = -9999
        write_raster(tmp_path / f"{index}.tif", image)
    assert keras_rs.predict(model, tmp_path, nodata=-9999)["predicted"].tolist() == LABELS


def test_a_scene_with_too_few_valid_pixels_gets_no_class(model):
    images = IMAGES.astype(np.float32)
    images[1, :, 7:] = np.nan
    with noted("1 of 6 scenes have no class.*25%"):
        table = keras_rs.predict(model, images)
    assert table.iloc[1, 1:].isna().all()
    np.testing.assert_allclose(probabilities(table)[2:], model(images[2:]), atol=1e-6)


def test_a_finer_scene_is_averaged_down(model, rng):
    detail = rng.normal(0, 60, (6, 32, 5, 32, 5, 3))
    finer = IMAGES[:, :, None, :, None] + detail - detail.mean(axis=(2, 4), keepdims=True)
    found = probabilities(keras_rs.predict(model, finer.reshape(6, 160, 160, 3)))
    np.testing.assert_allclose(found, model(IMAGES), atol=1e-4)


def test_bands_are_matched_and_picked_by_name(tmp_path, model):
    imagery = model.metadata.imagery
    bands = tuple(
        replace(band, name=name, common_name=name) for band, name in zip(imagery.bands, RGB, strict=True)
    )
    model = with_metadata(model, imagery=replace(imagery, bands=bands))
    turned = write_raster(tmp_path / "a.tif", IMAGES[0, ..., ::-1], names=["Blue", "Green", "Red"])
    with noted(r"a\.tif: .*3, 2, 1"):
        np.testing.assert_allclose(
            probabilities(keras_rs.predict(model, turned)), model(IMAGES[:1]), atol=1e-6
        )
    other = write_raster(tmp_path / "b.tif", IMAGES[0, ..., ::-1], names=["B2", "B3", "B8A"])
    found = probabilities(keras_rs.predict(model, other, bands=["B8A", "B3", "B2"]))
    np.testing.assert_allclose(found, model(IMAGES[:1]), atol=1e-6)


def test_unfamiliar_scenes_are_counted_and_get_a_column_on_request(model, model_file, rng, tmp_path):
    familiar, strange = arrays(4, seed=5)[0], rng.integers(256, size=(12, 32, 32, 3), dtype=np.uint8)
    with warnings.catch_warnings(action="error", category=KerasRSWarning):
        assert "novelty" not in keras_rs.predict(model, familiar)
    with pytest.warns(KerasRSWarning, match=r"\(1\d of 24\) are unfamiliar"):
        scores = keras_rs.predict(model, [*familiar, *strange], novelty=True)["novelty"]
    assert scores[:12].median() < 1 < scores[12:].min()
    output = cli("predict", model_file, write_raster(tmp_path / "a.tif", strange[0]), "--novelty").stdout
    assert pd.read_csv(io.StringIO(output))["novelty"][0] == pytest.approx(scores[12], rel=1e-3)
    with pytest.raises(KerasRSError, match="no summary of its training scenes"):
        keras_rs.predict(with_metadata(model, novelty=None), familiar, novelty=True)


def test_a_multi_label_model_names_every_label_that_reaches_its_threshold(model):
    logits = model.network(model.preparation(IMAGES)).numpy() / model.metadata.temperature
    expected = 1 / (1 + np.exp(-logits))
    low = float(expected[:, 0].min()) / 2
    middle = float(np.sort(expected[:, 2])[3:5].mean())
    table = keras_rs.predict(with_metadata(model, multi_label=True, thresholds=(low, 2, middle)), IMAGES)
    np.testing.assert_allclose(probabilities(table), expected, atol=1e-6)
    assert table["predicted"].tolist() == ["checks"] * 4 + ["checks|stripes"] * 2
    table = keras_rs.predict(with_metadata(model, multi_label=True, thresholds=(2, 2, 2)), IMAGES)
    assert table["predicted"].tolist() == [""] * 6
    np.testing.assert_allclose(table["confidence"], 1 - expected.max(axis=1), atol=1e-6)


def test_more_bands_are_settled_by_tags_or_refused(tmp_path, model):
    more, expected = np.dstack([IMAGES[0], IMAGES[5, ..., 0]]), model(IMAGES[:1]).numpy()
    tagged = write_raster(tmp_path / "a.tif", more, colours=["red", "green", "blue", "alpha"])
    named = write_raster(tmp_path / "b.tif", more[..., ::-1], names=["NIR", "Blue", "Green", "Red"])
    for path, bands in ((tagged, "1, 2, 3"), (named, "4, 3, 2")):
        with noted(f"Taking bands {bands}"):
            np.testing.assert_allclose(probabilities(keras_rs.predict(model, path)), expected, atol=1e-6)
    bare = write_raster(tmp_path / "c.tif", more, photometric="minisblack")
    with pytest.raises(KerasRSError, match=r"4 bands.*but the model takes 3.*`bands"):
        keras_rs.predict(model, bare)
    np.testing.assert_allclose(
        probabilities(keras_rs.predict(model, bare, bands=[1, 2, 3])), expected, atol=1e-6
    )
    with pytest.raises(KerasRSError, match=r"2 band.*takes 3"):
        keras_rs.predict(model, write_raster(tmp_path / "d.tif", more[..., :2]))


def test_the_bands_picked_in_training_are_picked_again(tmp_path):
    data = write_folder(tmp_path, 2, bands=6)
    model = train_tiny("lpcnn", keras_rs.load_scenes(data, bands=[5, 2]), epochs=1)
    with noted("Taking bands 5, ?2"):
        np.testing.assert_allclose(
            probabilities(keras_rs.predict(model, data)), model(arrays(2, bands=6)[0][..., [4, 1]]), atol=1e-6
        )


@pytest.mark.parametrize(
    ("images", "scale"), [(IMAGES.astype(np.uint16) * 257, 1 / 257), (IMAGES / 255, 255)]
)
def test_values_far_from_training_are_refused(model, images, scale, tmp_path):
    raster = write_raster(tmp_path / "a.tif", images[0])
    for use in (
        lambda: keras_rs.predict(model, images),
        lambda: keras_rs.evaluate(model, keras_rs.load_scenes(images, LABELS)),
        lambda: keras_rs.embed(model, raster, tmp_path / "vectors.npz"),
        lambda: keras_rs.explain(model, raster, tmp_path / "heat"),
    ):
        with pytest.raises(KerasRSError, match=r"has values from .* trained on 40 to 22\d.*`scale="):
            use()
    assert list(tmp_path.iterdir()) == [raster]
    with warnings.catch_warnings():
        warnings.simplefilter("error", KerasRSWarning)
        np.testing.assert_allclose(
            probabilities(keras_rs.predict(model, images, scale=scale)), model(IMAGES), atol=1e-4
        )


def test_one_file_in_other_units_among_many_is_refused_before_its_row(model_file, tmp_path):
    for number in range(40):
        write_raster(tmp_path / f"{number:02}.tif", IMAGES[0] / np.float32(255) if number == 7 else IMAGES[0])
    result = cli("predict", model_file, tmp_path)
    assert result.exit_code == 1 and "07.tif has values from" in result.stderr and not result.stdout


def test_the_trainings_scale_and_nodata_apply_unasked_and_only_once(model):
    stored = {"scale": 0.1, "nodata": -9999.0, "dtype": "int16", "source_dtype": "int16"}
    scaled = with_metadata(model, imagery=replace(model.metadata.imagery, **stored))
    images = IMAGES.astype(np.int16) * 10
    images[:, :5] = -9999
    expected = model(np.where(images < 0, np.nan, IMAGES))
    np.testing.assert_allclose(scaled(images), expected, atol=1e-5)
    for given, options in ((images, {}), (images, {"scale": 0.1}), (images.astype(np.float32), {})):
        np.testing.assert_allclose(
            probabilities(keras_rs.predict(scaled, given, **options)), expected, atol=1e-5
        )


def test_a_scene_of_much_more_ground_is_doubted(model, tmp_path):
    model = with_metadata(model, imagery=replace(model.metadata.imagery, ground_resolution=0.5))
    with pytest.warns(KerasRSWarning, match=r"^a\.tif covers 64 m of ground, .* covered 16 m"):
        keras_rs.predict(model, write_raster(tmp_path / "a.tif", IMAGES[0], **UTM))


def test_paths_may_come_in_a_column_or_a_table(model, tmp_path):
    expected = keras_rs.predict(model, write_folder(tmp_path, 1))
    for inputs in (expected["path"], expected[["path"]]):
        pd.testing.assert_frame_equal(keras_rs.predict(model, inputs), expected)


def test_overwrite_never_replaces_an_input(model_file, tmp_path):
    model = shutil.copy(model_file, tmp_path / "model.keras")
    scene = write_raster(tmp_path / "in" / "a.png", IMAGES[0], "PNG")
    write_raster(tmp_path / "in" / "a_heat.png", IMAGES[1], "PNG")
    (manifest := tmp_path / "list.csv").write_text("path\nin/a.png\n")
    before = snapshot(tmp_path)
    for command in (
        ["predict", model, scene.parent, "--out", scene],
        ["predict", model, manifest, "--out", manifest],
        ["predict", model, scene, "--out", model],
        ["embed", model, scene, "--out", scene],
        ["embed", model, manifest, "--like", scene, "--out", manifest],
        ["explain", model, scene.parent, "--out", scene.parent],
        ["export", tmp_path, tmp_path, "--format", "hub"],
        ["export", model, model, "--format", "onnx"],
    ):
        assert "is an input" in cli(*command, "--overwrite").stderr
    assert snapshot(tmp_path) == before


def test_bfloat16_changes_only_the_last_digits(model):
    difference = np.abs(
        probabilities(keras_rs.predict(model, IMAGES, precision="bfloat16")) - model(IMAGES)
    ).max()
    assert 0 < difference < 0.02


def test_a_misspelt_reading_argument_is_refused(model, tmp_path):
    for use, target in ((keras_rs.predict, IMAGES), (keras_rs.explain, IMAGES), (keras_rs.export, tmp_path)):
        with pytest.raises(TypeError, match="no argument band"):
            use(model, target, band=[1])
    with pytest.raises(KerasRSError, match=r"^band "):
        keras_rs.embed(model, IMAGES, band=[1])
