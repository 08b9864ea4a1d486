import pytest

import keras_rs
from keras_rs.presets import FOLDER, preset_names, preset_record
from keras_rs.scenes.discovery.catalogue import CATALOGUE
from keras_rs.upgrades import upgraded
from tests.support import arrays, write_raster


def test_presets_are_small_and_recorded():
    assert sum(path.stat().st_size for path in FOLDER.iterdir() if path.is_file()) < 10**7
    assert {"lpcnn_uc_merced", "lpcnn_eurosat", "dinov2_uc_merced"} <= set(preset_names())
    for name in preset_names():
        model, record = keras_rs.load_model(name), preset_record(name)
        assert model.class_names == sorted(CATALOGUE[record["data_set"]].classes)
        stored = {"metadata": {"architecture": model.metadata.architecture, "recipe": record["recipe"]}}
        assert model.recipe == upgraded("model", stored, name)["metadata"]["recipe"]
        assert model.metadata.novelty is not None


@pytest.mark.parametrize(
    ("name", "step"),
    [
        ("lpcnn_uc_merced", 1),
        ("lpcnn_uc_merced_v2", 10),
        ("dinov2_uc_merced", 42),
        ("dinov2_uc_merced_v2", 42),
    ],
)
def test_a_preset_scores_what_its_record_says(name, step, real_data):
    record = preset_record(name)
    stems = record["test_scenes"].split()[::step]
    labels = [stem.rstrip("0123456789") for stem in stems]
    paths = [
        real_data / "uc_merced_jpeg" / label / f"{stem}.jpg"
        for label, stem in zip(labels, stems, strict=True)
    ]
    accuracy = (keras_rs.predict(name, paths)["predicted"] == labels).mean()
    assert accuracy == pytest.approx(record["metrics"]["overall_accuracy"], abs=0.003 * step)


def test_scoring_a_preset_on_its_training_scenes_is_warned_of(tmp_path):
    held = preset_record("lpcnn_eurosat")["test_scenes"].split()
    forests = [f"Forest_{number}" for number in range(1, 100)]
    tested, trained = (next(stem for stem in forests if (stem in held) == side) for side in (True, False))
    for stem, image in zip((tested, trained, "mine_1"), arrays(1)[0], strict=True):
        write_raster(tmp_path / "Forest" / f"{stem}.tif", image)
    with pytest.warns(keras_rs.KerasRSWarning, match="1 of these 3 scenes are named like"):
        keras_rs.evaluate("lpcnn_eurosat", tmp_path)
