import pytest

import keras_rs
from keras_rs.evaluation.leaks import seen_by
from keras_rs.inference.saved import find_saved
from keras_rs.presets import FOLDER, preset_names, preset_record
from keras_rs.raster.read_options import ReadOptions
from keras_rs.scenes.discovery.catalogue import CATALOGUE
from keras_rs.scenes.loading import load_files
from keras_rs.upgrades.recipe_fields import added_settings


def test_presets_are_small_and_recorded():
    assert sum(path.stat().st_size for path in FOLDER.iterdir() if path.is_file()) < 10**7
    assert {"lpcnn_uc_merced", "lpcnn_eurosat", "dinov2_uc_merced"} <= set(preset_names())
    for name in preset_names():
        metadata = find_saved(name).metadata
        record = preset_record(name)
        assert list(metadata.class_names) == sorted(CATALOGUE[record["data_set"]].classes)
        assert metadata.recipe == added_settings(metadata.architecture, since=1) | record["recipe"]
        assert metadata.novelty is not None
        scene_count = CATALOGUE[record["data_set"]].scene_count - record["metrics"]["scene_count"]
        assert len(seen_by(find_saved(name))) == scene_count


@pytest.mark.slow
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


@pytest.mark.parametrize("name", [name for name in preset_names() if "uc_merced" in name])
def test_a_preset_knows_its_training_scenes_from_its_test_scenes(name, real_data):
    scenes = load_files(real_data / "uc_merced_jpeg" / "harbor", ReadOptions(), labelled=False)
    unseen = scenes.unseen(seen_by(find_saved(name)))
    assert {scene.key for scene in unseen.records} == {
        stem for stem in preset_record(name)["test_scenes"].split() if stem.startswith("harbor")
    }
