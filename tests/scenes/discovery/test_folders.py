"""Trees whose top folders may not be the classes."""

import warnings

import pytest

from keras_rs import KerasRSWarning, load_scenes
from tests.support import CLASSES, write_folder


@pytest.mark.parametrize(
    "parts",
    [("train_set", "test_set"), ("seg_train/seg_train", "seg_test/seg_test"), ("Train2023", "Hold-out")],
)
def test_split_folders_may_have_other_names(tmp_path, parts):
    for seed, part in enumerate(parts):
        write_folder(tmp_path / part, 2 - seed, seed=seed)
    train, test = load_scenes(tmp_path).split()
    assert (train.class_names, len(train), len(test)) == (list(CLASSES), 6, 3)


@pytest.mark.parametrize("names", [("park", "test site", "train station"), ("test1", "test2", "test3")])
def test_classes_with_such_words_stay_classes(tmp_path, names):
    with warnings.catch_warnings():
        warnings.simplefilter("error", KerasRSWarning)
        assert load_scenes(write_folder(tmp_path, 1, names)).class_names == list(names)


@pytest.mark.parametrize("inner", [CLASSES, ("train", "val", "test")])
def test_a_lower_level_that_repeats_is_named(tmp_path, inner):
    for seed, name in enumerate(("north", "south")):
        write_folder(tmp_path / name, 1, inner, seed)
    with pytest.warns(KerasRSWarning, match=f"read as north, south, though each holds .*{inner[0]}"):
        load_scenes(tmp_path)


def test_a_manifest_under_another_name_is_pointed_out(tmp_path):
    write_folder(tmp_path, 1)
    (tmp_path / "labels.csv").write_text("Bild;image_id;Label;split\n", encoding="utf-16")
    (tmp_path / "legend.csv").write_text("code,colour\n")
    with pytest.warns(KerasRSWarning, match=r"labels\.csv is not read") as caught:
        load_scenes(tmp_path)
    assert not any("legend" in str(warning.message) for warning in caught)
