"""What labelling tools export loads as it is."""

import csv
import shutil
from pathlib import Path
from urllib.parse import quote

import numpy as np
import pytest

import keras_rs
from keras_rs import KerasRSError, load_scenes
from tests.support import noted, write_raster

pytestmark = pytest.mark.filterwarnings("ignore::keras_rs.KerasRSWarning")
SPLITS = {"train": "train", "valid": "validation", "test": "test"}
CLASSES = ("forest", "water")


def write_images(folder, names, rng):
    for name in names:
        write_raster(folder / name, rng.integers(0, 255, (8, 8, 3), np.uint8))


def write_table(path, header, rows):
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header.split(","), *rows])
    return path


def labels_of(scenes):
    return {Path(scene.path).name: scene.label for scene in scenes.records}


@pytest.mark.parametrize(
    ("images", "table", "header"),
    [
        ("{}", "{}/_classes.csv", "filename, forest, water"),
        ("{}", "{}/metadata.csv", "file_name,label"),
        ("{}", "{}.csv", "image,class"),
        ("images", "{}.csv", "image,class"),
    ],
)
def test_a_table_for_each_split(tmp_path, rng, images, table, header):
    root, expected = tmp_path / "export", {}
    for folder, split in SPLITS.items():
        rows = {f"{folder}{n}.tif": CLASSES[n % 2] for n in range(4)}
        write_images(root / images.format(folder), rows, rng)
        expected |= {name: (label, split) for name, label in rows.items()}
        cells = {"forest": [" 1", " 0"], "water": [" 0", " 1"]} if "forest" in header else {}
        lines = [[name, *cells.get(label, [label])] for name, label in rows.items()]
        write_table(root / table.format(folder), header, lines)
    for source in (root, shutil.make_archive(tmp_path / "export", "zip", root)):
        scenes = load_scenes(source).records
        assert {Path(scene.path).name: (scene.label, scene.split) for scene in scenes} == expected
    assert not keras_rs.inspect(root).skipped


def test_one_split_of_an_export_is_a_set(tmp_path, rng):
    write_images(tmp_path / "train", ["a.tif", "b.tif"], rng)
    write_table(
        tmp_path / "train/_classes.csv", "filename, forest, water", [["a.tif", 1, 1], ["b.tif", 0, 1]]
    )
    scenes = load_scenes(tmp_path / "train", multi_label=True)
    assert labels_of(scenes) == {"a.tif": "forest|water", "b.tif": "water"}


def test_of_two_tables_in_a_flat_folder_neither_is_guessed(tmp_path, rng):
    write_images(tmp_path, ["a.tif", "b.tif"], rng)
    for name in ("old.csv", "new.csv"):
        write_table(tmp_path / name, "path,label", [["a.tif", "forest"], ["b.tif", "water"]])
    with pytest.raises(KerasRSError, match=r"new\.csv.*old\.csv compete with each other"):
        load_scenes(tmp_path)


def label_studio(folder, addresses, choices, column="choice"):
    header = f"annotation_id,annotator,{column},created_at,id,image,lead_time,updated_at"
    day = "2024-05-01T10:00:00Z"
    rows = [
        [number + 7, 1, choice, day, number, address, 2.5, day]
        for number, (address, choice) in enumerate(zip(addresses, choices, strict=True), 1)
    ]
    return write_table(folder / "project-3.csv", header, rows)


@pytest.mark.parametrize("column", ["choice", "ground"])
@pytest.mark.parametrize(
    "address",
    [
        lambda name: f"/data/upload/3/0a1b2c3d-{quote(name.replace(' (', '_').replace(')', ''))}",
        lambda name: f"/data/local-files/?d={quote('survey/photos/' + name)}",
        lambda name: f"s3://bucket/photos/{name}",
    ],
)
def test_label_studio_s_addresses_lead_to_the_images_and_its_task_numbers_do_not(
    tmp_path, rng, address, column
):
    expected = {"3.tif": "forest", "1.tif": "water", "Forêt (2).tif": "forest", "2.tif": "water"}
    write_images(tmp_path / "photos", [*expected, "skipped.tif"], rng)
    table = label_studio(tmp_path, map(address, [*expected, "skipped.tif"]), [*expected.values(), ""], column)
    with noted(r"no label: 1 task"):
        assert labels_of(load_scenes(table)) == expected
    assert labels_of(load_scenes(table, images=tmp_path / "photos")) == expected


def test_label_studio_s_own_store_and_several_choices(tmp_path, rng):
    names = ["0a1b2c3d-a.tif", "99ff00aa-a.tif"]
    write_images(tmp_path / "media/upload/3", names, rng)
    choices = ['{"choices": ["water", "for\\u00eat"]}', "water"]
    table = label_studio(tmp_path, [f"/data/upload/3/{name}" for name in names], choices)
    assert labels_of(load_scenes(table, multi_label=True)) == {names[0]: "forêt|water", names[1]: "water"}
    with pytest.raises(KerasRSError, match="multi_label"):
        load_scenes(table)


@pytest.mark.parametrize(
    "header", ["id,photo,label", "image_id,url,label", "id,image,label", "n,photo,label"]
)
def test_numbers_are_not_the_paths_while_another_column_names_images(tmp_path, rng, header):
    write_images(tmp_path, ["1.tif", "2.tif"], rng)
    table = write_table(tmp_path / "list.csv", header, [[1, "2.tif", "forest"], [2, "1.tif", "water"]])
    assert labels_of(load_scenes(table)) == {"2.tif": "forest", "1.tif": "water"}
    write_table(table, header, [[1, "gone.tif", "forest"], [2, "lost.tif", "water"]])
    with pytest.raises(KerasRSError, match=r"gone\.tif|path and label"):
        load_scenes(table)


def test_numbers_are_the_paths_beside_the_raster_that_they_were_cut_from(tmp_path, rng):
    write_images(tmp_path, ["1.tif", "2.tif"], rng)
    rows = [[1, "ortho.tif", "forest"], [2, "ortho.tif", "water"]]
    table = write_table(tmp_path / "list.csv", "id,source,label", rows)
    assert labels_of(load_scenes(table)) == {"1.tif": "forest", "2.tif": "water"}
