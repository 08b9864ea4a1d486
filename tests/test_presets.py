import pytest

import keras_rs
from keras_rs.data.catalogue import CATALOGUE
from keras_rs.presets import FOLDER, preset_names, preset_record


def test_presets_are_small_and_recorded():
    assert sum(path.stat().st_size for path in FOLDER.iterdir() if path.is_file()) < 10**7
    assert {"lpcnn_uc_merced", "lpcnn_eurosat", "dinov2_uc_merced"} <= set(preset_names())
    for name in preset_names():
        model, record = keras_rs.load_model(name), preset_record(name)
        assert model.class_names == sorted(CATALOGUE[record["data_set"]].classes)
        assert model.recipe == record["recipe"]


@pytest.mark.parametrize(("name", "step"), [("lpcnn_uc_merced", 1), ("dinov2_uc_merced", 42)])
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
