"""Manifests whose columns and paths are not spelled as ours are."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import keras_rs
from keras_rs import KerasRSError, KerasRSWarning, load_scenes
from keras_rs.scenes.discovery.discover import discover
from keras_rs.scenes.discovery.manifest import listing_of_frame, training_files
from tests.support import noted, write_folder

pytestmark = pytest.mark.filterwarnings("ignore::keras_rs.KerasRSWarning")


@pytest.fixture
def files(tmp_path):
    return sorted(write_folder(tmp_path / "images", 4).rglob("*.tif"))


def manifest(files, header, row):
    path = files[0].parents[2] / "list.csv"
    rows = [row(index, file) for index, file in enumerate(files)]
    path.write_text("\n".join([header, *rows]), encoding="utf-8")
    return path


def with_column(files, name, values):
    return manifest(
        files, f"path,label,{name}", lambda at, f: f"{f},{f.parent.name},{values[at % len(values)]}"
    )


def found(scenes):
    return [(Path(scene.path).resolve(), scene.label) for scene in scenes.records]


@pytest.mark.parametrize(
    "header",
    ["image_name,labels", "image_id,target", "img_path,Class-Label", "ImageFile,LandCover", "Datei,Klasse"],
)
def test_columns_are_known_by_a_usual_name_or_by_their_values(files, header):
    path = manifest(
        files, f",{header},area", lambda at, f: f"{at},images/{f.parent.name}/{f.name},{f.parent.name},{at}.5"
    )
    assert found(load_scenes(path)) == [(file, file.parent.name) for file in files]


def test_a_guessed_label_column_is_named_and_two_candidates_are_refused(files):
    with noted("'habitat' is taken for it"):
        load_scenes(manifest(files, "path,habitat", lambda _, f: f"{f},{f.parent.name}"))
    with pytest.raises(KerasRSError, match=r"no column named label among 'path', 'habitat', 'year'"):
        load_scenes(manifest(files, "path,habitat,year", lambda _, f: f"{f},{f.parent.name},2024"))


def test_of_two_usual_names_the_one_that_lists_files_is_the_path(files):
    path = manifest(files, "image,img_path,label", lambda at, f: f"no. {at},{f},{f.parent.name}")
    assert len(load_scenes(path)) == 12


def test_a_first_row_that_is_a_scene_does_not_pass_for_a_header(files):
    with pytest.raises(KerasRSError, match="no header"):
        load_scenes(manifest(files[1:], f"{files[0]},checks", lambda _, f: f"{f},{f.parent.name}"))


@pytest.mark.parametrize(
    "form",
    [
        "images/{label}/{stem}",
        "images/{label}/{stem}.TIF",
        "{stem}",
        "{label}\\{stem}.tif",
        "C:\\Users\\ana\\survey\\images\\{label}\\{stem}.tif",
        "D:/old/{stem}.tif",
        "\\\\server\\share\\{label}\\{stem}",
        "/content/drive/images/{label}/{stem}.tif",
        "../input/survey/images/{label}/{stem}.tif",
        '"""C:\\My Data\\{stem}.tif"""',
    ],
)
def test_files_are_found_without_their_suffix_or_after_a_move(files, form):
    path = manifest(
        files, "path,label", lambda _, f: f"{form.format(label=f.parent.name, stem=f.stem)},{f.parent.name}"
    )
    assert found(load_scenes(path)) == [(file, file.parent.name) for file in files]


@pytest.mark.parametrize("start", ["images/", "C:\\data\\"])
def test_a_namesake_does_not_stand_in_for_a_missing_file(files, start):
    files[4].rename(files[4].with_name(files[0].name))
    files[4] = files[4].with_name(files[0].name)
    path = manifest(files, "path,label", lambda _, f: f"{start}{f.parent.name}/{f.name},{f.parent.name}")
    assert found(load_scenes(path)) == [(file, file.parent.name) for file in files]
    files[0].unlink()
    with pytest.raises(KerasRSError, match=r"(?s)Cannot read 1 file.*checks/scene00\.tif: no such file"):
        load_scenes(path)


def test_a_name_that_fits_two_files_is_refused_until_the_folder_is_given(files, tmp_path):
    shutil.copytree(tmp_path / "images", tmp_path / "masks")
    path = manifest(files, "id,label", lambda _, f: f"{f.stem},{f.parent.name}")
    with pytest.raises(KerasRSError, match=r"could be any of .*images.*masks.*`images`"):
        load_scenes(path)
    assert found(load_scenes(path, images=tmp_path / "images"))[0] == (files[0], "checks")
    with pytest.raises(KerasRSError, match="is not a folder"):
        load_scenes(path, images=tmp_path / "absent")


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("subset", ["train", "train", "val", "test"]),
        ("set", ["Training", "TRAIN", "valid", "Testing"]),
        ("Verwendung", ["train", "train", "train", "test"]),
        ("is_test", ["False", "0", "no", "True"]),
        ("phase", ["trainval", "train", "dev", "hold-out"]),
        ("Usage", ["Training set", "train_set", "Validation data", "PublicTest"]),
        ("train", ["1", "1", "1", "0"]),
        ("Holdout", ["", "", "", "x"]),
    ],
)
def test_a_split_column_may_have_any_name(files, name, values):
    with noted(f"'{name}' .* is taken as the split"):
        scenes = load_scenes(with_column(files, name, values))
    assert scenes.split()[1].paths == [str(file) for file in files[3::4]]


def test_an_unclear_split_is_never_passed_over(files):
    with pytest.raises(KerasRSError, match="line 4 has the split 'tset' in the column 'set'"):
        load_scenes(with_column(files, "set", ["train", "test", "tset"]))
    with pytest.raises(KerasRSError, match="several splits: 'a', 'b'"):
        load_scenes(with_column(files, "a,b", ["train,test", "test,train"]))
    for name, values in (
        ("partition", [0, 1, 2]),
        ("data_split", ["tr", "te"]),
        ("use", ["fit", "final test"]),
    ):
        with noted(f"'{name}' .* is not used"):
            load_scenes(with_column(files, name, values))


@pytest.mark.parametrize("values", [["train", "bus"], ["valid"]])
def test_other_columns_with_such_words_are_no_split(files, values):
    with warnings.catch_warnings(action="error", category=KerasRSWarning):
        assert keras_rs.inspect(with_column(files, "note", values)).splits == {}


@pytest.mark.parametrize(
    "mark", ["NA", " ", "nan", "#N/A", "None", "-", "<Null>", "#NV", "#VALUE!", "unknown", "."]
)
def test_a_missing_group_is_no_group(files, mark):
    scenes = load_scenes(with_column(files, "group", [mark]))
    assert {scene.group for scene in scenes.records} == {None}
    assert len(scenes.split(0.5)[1]) == 6


@pytest.mark.parametrize("mark", ["0", "-9999"])
def test_a_group_of_most_scenes_is_named(files, mark):
    with noted(f"The group '{mark}' holds 9 of the 12"):
        load_scenes(with_column(files, "group", [mark, mark, mark, "7"]))


@pytest.mark.parametrize(("delimiter", "encoding"), [(",", "utf-8"), (";", "cp1252"), ("\t", "utf-16")])
def test_a_run_s_split_names_its_training_files_however_it_is_saved(files, tmp_path, delimiter, encoding):
    files[0] = files[0].rename(files[0].with_name("forêt.tif"))
    rows = [
        ("Split", "Path", "Label"),
        *(("train" if at < 9 else "test", f, "a|b") for at, f in enumerate(files)),
    ]
    (tmp_path / "split.csv").write_text("\n".join(delimiter.join(map(str, row)) for row in rows), encoding)
    assert training_files(tmp_path / "split.csv") == set(files[:9])


@pytest.mark.parametrize("name", ["group_id", "Group ID", "groups", "group_name"])
def test_groups_go_by_their_usual_names(files, name):
    scenes = load_scenes(with_column(files, name, ["a", "b", "c"]))
    assert {scene.group for scene in scenes.records} == {"a", "b", "c"}


def test_a_data_frame_is_a_manifest(files):
    labels = [["trees", "water"], np.array(["trees"])] * 6
    frame = pd.DataFrame({"Path": files, "label": labels, "group": [1, np.nan, 2] * 4}).set_index("Path")
    entries = listing_of_frame(frame, multi_label=True).entries
    assert [entry.file for entry in entries] == files
    assert [entry.label for entry in entries] == ["trees|water", "trees"] * 6
    assert [entry.group is None for entry in entries] == [False, True, False] * 4


def test_spellings_of_a_group_stay_together(files):
    scenes = load_scenes(with_column(files, "group", ["7", "7.0", "Plot A", "plot a"]))
    assert {scene.group for scene in scenes.records} == {"7", "Plot A"}


def chip_folder(folder, seed, names=("a/b", "lake", "town")):
    """Laid out as `chips` does: only the manifest has the classes' real names."""
    paths = sorted(write_folder(folder, 2, ("a_b", "lake", "town"), seed).rglob("*.tif"))
    rows = [f"{path.relative_to(folder)},{names[at // 2]},g{at // 2 + 1}" for at, path in enumerate(paths)]
    (folder / "manifest.csv").write_text("\n".join(["path,label,group", *rows]), encoding="utf-8-sig")


@pytest.mark.parametrize("folders", [("north", "south"), ("2023/chips", "2024/chips")])
@pytest.mark.parametrize("zipped", [False, True])
def test_the_parent_of_several_chip_folders_is_one_set(tmp_path, folders, zipped):
    for seed, name in enumerate(folders):
        chip_folder(tmp_path / "all" / name, seed)
    scenes = load_scenes(
        shutil.make_archive(tmp_path / "set", "zip", tmp_path, "all") if zipped else tmp_path / "all"
    )
    assert (scenes.class_names, len(scenes)) == (["a/b", "lake", "town"], 12)
    assert {scene.group for scene in scenes.records} == {
        f"{name}/g{n}" for name in folders for n in (1, 2, 3)
    }
    assert sorted(scenes.split()[1].labels) == [0, 0, 1, 1, 2, 2]


def test_chip_folders_named_train_and_test_are_the_split_and_strays_are_named(tmp_path):
    chip_folder(tmp_path / "train", 0)
    chip_folder(tmp_path / "test", 1)
    shutil.copy(next(tmp_path.rglob("*.tif")), tmp_path / "ortho.tif")
    with noted(r"does not list them: .*ortho\.tif") as caught:
        test = load_scenes(tmp_path).split()[1]
    assert len(caught) == 1
    assert (test.class_names[0], {Path(path).parts[-3] for path in test.paths}) == ("a/b", {"test"})


def test_another_kind_of_manifest_in_a_class_folder_is_passed_over(files):
    (files[0].parent / "manifest.csv").write_text("url,bytes\nx,1\n")
    assert len(load_scenes(files[0].parents[1])) == 12


def test_a_manifest_to_classify_needs_no_labels(files):
    with discover(manifest(files, "filename", lambda _, f: str(f)), labelled=False) as listing:
        assert [entry.file for entry in listing.entries] == files
