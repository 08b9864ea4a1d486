"""Trees whose top folders may not be the classes."""

import json
import warnings

import pytest

from keras_rs import KerasRSError, KerasRSWarning, load_scenes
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


def two_levels(folder, inner):
    for seed, name in enumerate(("north", "south")):
        write_folder(folder / name, 1, inner, seed)
    return sorted(folder.rglob("*.tif"))


def test_a_lower_level_that_repeats_is_named(tmp_path):
    two_levels(tmp_path, CLASSES)
    with pytest.warns(KerasRSWarning, match=r"read as north, south, though each holds .*checks"):
        load_scenes(tmp_path)


@pytest.mark.filterwarnings("error::keras_rs.KerasRSWarning")
def test_the_split_may_lie_below_the_classes(tmp_path):
    files = two_levels(tmp_path, ("train", "val", "test"))
    assert load_scenes(tmp_path).split()[1].paths == [str(f) for f in files if f.parent.name == "test"]


@pytest.mark.parametrize("name", ["metadata.jsonl", "labels.csv", "lists/all.tsv"])
def test_a_table_comes_before_folders_that_look_like_classes(tmp_path, name):
    files = sorted(write_folder(tmp_path, 2, ("june", "july", "august")).rglob("*.tif"))
    labels = ["forest", "water"] * 3
    rows = [(file.relative_to(tmp_path).as_posix(), label) for file, label in zip(files, labels, strict=True)]
    lines = ["file_name\tlabel", *map("\t".join, rows)]
    if name.endswith("jsonl"):
        lines = [json.dumps({"file_name": path, "label": label}) for path, label in rows]
    (tmp_path / "lists").mkdir()
    (tmp_path / name).write_text("\n".join(lines))
    assert load_scenes(tmp_path).class_names == ["forest", "water"]
    (tmp_path / name).write_text("\n".join(lines[:3]))
    with pytest.raises(KerasRSError, match="compete with the folders' names"):
        load_scenes(tmp_path)


def test_each_folder_may_have_a_table_of_its_own(tmp_path):
    write_folder(tmp_path / "Images", 2)
    (tmp_path / "labels").mkdir()
    for name, header in zip(CLASSES, ("boats,road", "road,boats", "road,boats"), strict=True):
        rows = [f"{file.name},1,0" for file in (tmp_path / "Images" / name).iterdir()]
        (tmp_path / "labels" / f"{name}.csv").write_text("\n".join([f"image,{header}", *rows]))
    scenes = load_scenes(tmp_path, multi_label=True)
    assert (scenes.class_names, scenes.targets.sum(axis=0).tolist()) == (["boats", "road"], [2, 4])


def test_other_tables_leave_class_folders_alone(tmp_path):
    write_folder(tmp_path, 1)
    tables = {
        "legend.csv": "name,class\nchecks,1\n",
        "places.csv": "file,x,y\nchecks/scene00.tif,3.5,7.25\n",
        "checked.csv": "path,label\nchecks/scene00.tif,checks\n",
        "to_label.csv": "path,label\nchecks/scene00.tif,\n",
        "captions.jsonl": '{"file_name": "checks/scene00.tif", "text": "A town"}',
    }
    for name, text in tables.items():
        (tmp_path / name).write_text(text)
    scenes = load_scenes(tmp_path)
    assert (scenes.class_names, len(scenes)) == (list(CLASSES), 3)
