"""DataFrames, Hugging Face data sets and their Parquet files give the scenes that folders give."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import PIL.Image
import pyarrow.parquet
import pytest

import keras_rs
from keras_rs import KerasRSError, load_scenes
from tests.support import CLASSES, arrays, write_folder, write_raster

NAMES = CLASSES[::-1]


@pytest.fixture
def files(tmp_path):
    return sorted(write_folder(tmp_path / "scenes", 4).rglob("*.tif"))


def encoded(files):
    return [
        {"image": {"bytes": file.read_bytes(), "path": file.name}, "label": NAMES.index(file.parent.name)}
        for file in files
    ]


def write_parquet(path, rows):
    features = {"image": {"_type": "Image"}, "label": {"names": NAMES, "_type": "ClassLabel"}}
    table = pyarrow.Table.from_pylist(
        rows, metadata={"huggingface": json.dumps({"info": {"features": features}})}
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    pyarrow.parquet.write_table(table, path)
    return path


@dataclass
class Feature:
    names: tuple | None = None
    decode: bool = False


class DataSet(list):
    """The interface of `datasets.Dataset`, whose images come from Pillow until their column is cast."""

    def __init__(self, files, decode=True):
        self.files = files
        self.features = {"image": Feature(decode=decode), "label": Feature(NAMES)}
        super().__init__([{"image": None}] if decode else encoded(files))

    def cast_column(self, column, feature):
        return DataSet(self.files, feature.decode)


def test_each_source_gives_the_folders_scenes_and_split(files, tmp_path):
    labels = [file.parent.name for file in files]
    expected = load_scenes(tmp_path / "scenes")
    for source in (
        pd.DataFrame({"Path": files, "label": labels}),
        DataSet(files),
        write_parquet(tmp_path / "all.parquet", encoded(files)),
    ):
        scenes = load_scenes(source)
        assert scenes.fingerprint() == expected.fingerprint()
        assert [Path(path).name for path in scenes.split()[1].paths] == [
            Path(path).name for path in expected.split()[1].paths
        ]


def test_a_frame_gives_groups_and_a_split_and_may_hold_the_images(files):
    labels = [file.parent.name for file in files]
    frame = pd.DataFrame({"path": [f"{file.parent.name}/{file.name}" for file in files], "label": labels})
    scenes = load_scenes(frame.assign(group=list("abcdef") * 2), images=files[0].parents[1])
    assert scenes.groups == list("abcdef") * 2
    images = arrays(4)[0]
    for column in (list(images), list(map(PIL.Image.fromarray, images))):
        frame = pd.DataFrame({"image": pd.Series(column, dtype=object), "label": labels})
        test = load_scenes(frame.assign(split=["train", "test"] * 6)).split()[1]
        assert {test.pixels(index).sum() for index in range(6)} == set(images[1::2].sum(axis=(1, 2, 3)))


def test_splits_come_from_names_and_scenes_without_a_label_are_passed_over(files, tmp_path):
    write_parquet(tmp_path / "hub/data/train-00000-of-00001.parquet", encoded(files[::2]))
    rows = encoded(files[1::2])
    write_parquet(tmp_path / "hub/data/test-00000-of-00001.parquet", [*rows, rows[0] | {"label": -1}])
    parts = {"train": DataSet(files[::2]), "test": DataSet(files[1::2])}
    for source in (tmp_path / "hub", tmp_path / "hub/data/*.parquet", parts):
        assert load_scenes(source).split()[1].paths == [file.name for file in files[1::2]]
    assert keras_rs.inspect(tmp_path / "hub").splits == {"train": 6, "test": 6}


def test_an_encoded_image_keeps_its_bands_and_its_16_bits(tmp_path, rng):
    pixels = rng.integers(1, 9000, (16, 16, 5), np.uint16)
    file = write_raster(tmp_path / "checks" / "a.tif", pixels)
    np.testing.assert_array_equal(load_scenes(DataSet([file])).pixels(0), pixels)


def test_a_damaged_file_is_named_and_one_beside_class_folders_does_no_harm(files, tmp_path):
    pd.DataFrame({"area": [1]}).to_parquet(tmp_path / "scenes" / "notes.parquet")
    assert len(load_scenes(tmp_path / "scenes")) == 12
    (tmp_path / "cut.parquet").write_bytes(b"PAR1")
    with pytest.raises(KerasRSError, match=r"Cannot read .*cut\.parquet"):
        load_scenes(tmp_path / "cut.parquet")


@pytest.mark.parametrize("source", [None, 7, {"a": 1}, {1}, b"x", object(), ["a.tif", "b.tif", "c.tif"]])
def test_any_other_type_is_refused_with_the_list_of_types(source):
    with pytest.raises(KerasRSError, match="a pandas DataFrame, a Hugging Face data set"):
        load_scenes(source)


def test_a_column_of_boxes_or_outlines_is_not_taken_for_the_images(files, tmp_path):
    frame = pd.DataFrame({"path": files, "label": [file.parent.name for file in files]})
    expected = load_scenes(tmp_path / "scenes").fingerprint()
    for shapes in ([[0, 0, 8, 8]] * 6, [[[0, 0], [0, 8], [8, 8], [8, 0], [0, 0]]]):
        assert load_scenes(frame.assign(shapes=[shapes] * len(files))).fingerprint() == expected
    images = [image.tolist() for image in arrays(4)[0]]
    assert load_scenes(frame.assign(image=images)).pixels(0).tolist() in images


def test_some_rows_may_hold_an_image_and_others_a_path(files):
    rows = [{"path": str(file), "label": file.parent.name} for file in files]
    rows[0] = {"image": encoded(files)[0]["image"], "label": rows[0]["label"]}
    assert set(load_scenes(pd.DataFrame(rows)).paths) == {files[0].name, *map(str, files[1:])}
