"""Manifests with several labels a scene."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

from keras_rs import KerasRSError, KerasRSWarning, load_scenes
from keras_rs.scenes.discovery.discover import discover
from tests.support import cli, noted, write_folder

pytestmark = pytest.mark.filterwarnings("ignore::keras_rs.KerasRSWarning")
NAMES = ["sand", "trees", "water"]
TARGETS = np.array([[0, 1, 1], [0, 1, 0], [1, 1, 1], [0, 0, 1], [1, 0, 1], [1, 0, 0]])
SHOWN = [[name for name, has in zip(NAMES, row, strict=True) if has][::-1] for row in TARGETS]
FORMS = {
    "bars": {"label": ["|".join(names) for names in SHOWN]},
    "semicolons": {"labels": [";".join(names) for names in SHOWN]},
    "spaced semicolons": {"labels": ["; ".join(names) for names in SHOWN]},
    "lists": {"labels": SHOWN},
    "columns": dict(zip(NAMES, TARGETS.T, strict=True)),
    "columns of floats": {
        name: [f"{v:.3e}" for v in column] for name, column in zip(NAMES, TARGETS.T, strict=True)
    },
    "columns of truths": dict(zip(NAMES, TARGETS.T == 1, strict=True)) | {"cloud cover": np.arange(6) / 7},
    "columns of ticks": dict(zip(NAMES, np.where(TARGETS.T, "x", ""), strict=True)),
    "commas": {"label": [", ".join(names) for names in SHOWN]},
    "spaces": {"tags": [" ".join(names) for names in SHOWN]},
}


def manifest(folder, columns, rows=range(6)):
    paths = sorted(write_folder(folder / "images", 2).rglob("*.tif"))
    pd.DataFrame({"path": [paths[row] for row in rows], **columns}).to_csv(folder / "list.csv", index=False)
    return folder / "list.csv"


def in_file_order(scenes):
    return scenes.targets[np.argsort(scenes.paths)]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_targets_and_names_the_flag_without_it(tmp_path, form):
    path = manifest(tmp_path, FORMS[form])
    scenes = load_scenes(path, multi_label=True)
    assert scenes.multi_label and scenes.class_names == NAMES
    np.testing.assert_array_equal(in_file_order(scenes), TARGETS)
    with pytest.raises(KerasRSError, match="multi_label=True"):
        load_scenes(path)


def test_an_image_may_have_a_row_for_each_label(tmp_path):
    rows, columns = np.nonzero(TARGETS)
    path = manifest(tmp_path, {"label": np.array(NAMES)[columns]}, rows)
    np.testing.assert_array_equal(in_file_order(load_scenes(path, multi_label=True)), TARGETS)
    with pytest.raises(KerasRSError, match=r"line 3 lists .* again.*multi_label"):
        load_scenes(path)


def test_names_keep_their_spaces_and_commas_and_a_scene_may_have_none(tmp_path):
    labels = ["bare soil|Woodland, shrub", "Bare Soil", "bare soil|bare soil", "", "Woodland, shrub|", "10|9"]
    with noted(r"1 scene\(s\) have no label.*line 5"):
        scenes = load_scenes(manifest(tmp_path, {"label": labels}), multi_label=True)
    assert scenes.class_names == ["9", "10", "Woodland, shrub", "bare soil"]
    assert in_file_order(scenes).sum(axis=1).tolist() == [2, 1, 1, 0, 1, 2]
    with pytest.raises(KerasRSError, match="targets"):
        _ = scenes.labels


def test_single_labels_with_such_marks_stay_single(tmp_path):
    legend = ["Tree cover; open", "Tree cover; closed", "Water"] * 2
    assert len(load_scenes(manifest(tmp_path, {"label": legend})).class_names) == 3
    files = sorted(write_folder(tmp_path / "odd", 1, ("a", "a|b", "b")).rglob("*.tif"))
    pd.DataFrame({"path": files, "label": [file.parent.name for file in files]}).to_csv(
        tmp_path / "split.csv"
    )
    with warnings.catch_warnings(action="error", category=KerasRSWarning):
        assert load_scenes(tmp_path / "split.csv").class_names == ["a", "a|b", "b"]


@pytest.mark.parametrize(
    "legend",
    [
        [f"{density} {cover}" for density in ("open", "closed") for cover in ("forest", "shrub", "grass")],
        ["forest", "forest road", "road", "dense residential", "Developed, Open Space", "open water"],
    ],
)
def test_a_legend_whose_names_share_words_stays_single(tmp_path, legend):
    assert load_scenes(manifest(tmp_path, {"label": legend})).class_names == sorted(legend)


def test_of_two_columns_that_could_be_the_class_none_is_guessed(tmp_path):
    covers = ["forest", "forest", "water"] * 2
    with pytest.raises(KerasRSError, match="'class' and 'landuse' could be"):
        load_scenes(manifest(tmp_path, {"class": covers, "landuse": ["park", "farm"] * 3}))
    for other in ({"class_id": [1, 1, 2] * 2}, {"label": covers, "landuse": ["park", "farm"] * 3}):
        assert load_scenes(manifest(tmp_path, {"class": covers} | other)).class_names == ["forest", "water"]


def test_one_hot_columns_are_single_labels(tmp_path):
    scenes = load_scenes(
        manifest(tmp_path, dict(zip(NAMES, np.eye(3, dtype=int).repeat(2, axis=1), strict=True)))
    )
    assert not scenes.multi_label and scenes.labels.tolist() == [0, 0, 1, 1, 2, 2]


@pytest.mark.parametrize("cell", ["2", "", "?"])
def test_a_stray_value_in_a_class_column_is_named(tmp_path, cell):
    path = manifest(tmp_path, FORMS["columns"] | {"sand": [0, 0, 1, cell, 1, 1]})
    with pytest.raises(KerasRSError, match=re.escape(f"line 5 has {cell!r} for the class 'sand'")):
        load_scenes(path, multi_label=True)


def test_a_split_groups_and_an_unused_class_go_with_class_columns(tmp_path):
    extra = {"ice": [0] * 6, "group": [0, 0, 1, 1, 1, 1], "set": ["test"] * 2 + ["train"] * 4}
    with noted("no scenes: the classes 'ice'"):
        test = load_scenes(manifest(tmp_path, FORMS["columns"] | extra), multi_label=True).split()[1]
    np.testing.assert_array_equal(in_file_order(test), TARGETS[:2])


def test_a_column_train_among_the_classes_is_a_vehicle(tmp_path):
    scenes = load_scenes(manifest(tmp_path, FORMS["columns"] | {"train": [0, 1] * 3}), multi_label=True)
    assert scenes.class_names == ["sand", "train", "trees", "water"]


def test_inspect_counts_each_label_of_a_tabbed_list_of_bare_names(tmp_path):
    write_folder(tmp_path / "images", 2)
    rows = [["IMAGE\\LABEL", *NAMES], *([f"scene{at:02}", *row] for at, row in enumerate(TARGETS))]
    path = tmp_path / "labels" / "multi.txt"
    path.parent.mkdir()
    path.write_bytes("".join("\t".join(map(str, row)) + "\r\n" for row in rows).encode())
    assert "--images" in cli("inspect", path, "--multi-label").stderr
    assert "--multi-label" in cli("inspect", path, "--images", tmp_path / "images").stderr
    printed = cli("inspect", path, "--multi-label", "--images", tmp_path / "images").stdout
    assert "6 scenes in 3 classes" in printed and "Labels a scene: 1 (3), 2 (2), 3 (1)" in printed
    assert re.findall(r"(?m)^(sand|trees|water) +(\d)", printed) == [
        ("sand", "3"),
        ("trees", "3"),
        ("water", "4"),
    ]


def test_the_labels_of_uc_merced_are_read_as_they_are(real_data):
    path = real_data / "uc_merced_multilabel.txt"
    with discover(path, multi_label=True, images=real_data / "uc_merced_jpeg") as listing:
        found = {
            entry.file.stem: set(entry.label.split("|")) for entry in listing.entries if entry.file.is_file()
        }
    table = pd.read_csv(path, sep="\t", index_col=0)
    assert table.shape == (2100, 17)
    assert found == {name: set(row.index[row == 1]) for name, row in table.iterrows()}
