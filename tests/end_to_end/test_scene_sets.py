"""Awkward scene sets and tables, through the public functions and commands alone."""

import csv
import io
import json
import re
import shutil
import unicodedata
import zipfile

import keras
import numpy as np
import pytest

import keras_rs
from tests.support import CLASSES, arrays, cli, noted, probabilities, train_tiny, write_folder, write_raster

pytestmark = pytest.mark.filterwarnings("ignore::keras_rs.KerasRSWarning")
IMAGES, LABELS = arrays(4)


def manifest(folder, header, row):
    files = sorted(write_folder(folder / "images", 4).rglob("*.tif"))
    lines = [header, *(row(at, file) for at, file in enumerate(files))]
    (folder / "list.csv").write_text("\n".join(lines), encoding="utf-8")
    return folder / "list.csv"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A run folder beside its scenes, whose classes a spreadsheet would take for formulas."""
    folder = tmp_path_factory.mktemp("run")
    write_folder(folder / "scenes", 4, ("a,=1+1", "b;@SUM(1)", "c\t-1+1"))
    keras_rs.train_run("lpcnn", folder / "scenes", folder / "run", epochs=1, width=0.125, precision="float32")
    return folder / "run"


@pytest.mark.parametrize(
    ("form", "bands", "is_zipped"),
    [
        ("{part}/{label}/{at}/{band}.png", ("B1", "B2", "B3"), False),
        ("{label}/S1A_{at}/S1A_{at}_{band}.tif", ("VH", "VV"), True),
    ],
)
def test_a_folder_of_band_files_is_a_scene(tmp_path, form, bands, is_zipped):
    for at, (image, label) in enumerate(zip(IMAGES, LABELS, strict=True)):
        for index, band in enumerate(bands):
            name = form.format(part="train" if at % 4 else "test", label=label, at=at, band=band)
            write_raster(tmp_path / "set" / name, image[..., index], "PNG" if "png" in form else "GTiff")
    source = shutil.make_archive(tmp_path / "a", "zip", tmp_path / "set") if is_zipped else tmp_path / "set"
    scenes = keras_rs.load_scenes(source)
    assert (len(scenes), scenes.class_names) == (12, list(CLASSES))
    found = {tuple(sorted(scenes.pixels(at).sum(axis=(0, 1)))) for at in range(12)}
    assert found == {tuple(sorted(image[..., : len(bands)].sum(axis=(0, 1)))) for image in IMAGES}


@pytest.mark.parametrize(
    ("name", "values"),
    [("", (" TRAIN", "Test ")), ("数据集", ("training", "testing")), ("group", ("train", "test"))],
)
def test_the_split_is_known_by_its_values(tmp_path, name, values):
    path = manifest(tmp_path, f"path,{name},label", lambda at, f: f"{f},{values[at % 4 > 1]},{f.parent.name}")
    test = keras_rs.load_scenes(path).split()[1]
    assert [int(file[-6:-4]) for file in test.paths] == [2, 3, 6, 7, 10, 11]


@pytest.mark.parametrize(
    "pair",
    [
        ("Straße", "STRASSE"),
        (unicodedata.normalize("NFD", "Pré"), "pré"),
        ("-7", "-7.00"),
        ("a b", "a\u3000b"),
    ],
)
def test_spellings_of_a_label_are_one_class(tmp_path, pair):
    path = manifest(tmp_path, "path,label", lambda at, f: f"{f},{(*pair, 'other')[at // 4]}")
    with noted("one class"):
        assert len(keras_rs.load_scenes(path).class_names) == 2


@pytest.mark.parametrize("mark", ["n/a", "NULL", "\\N", "<NA>"])
def test_a_missing_group_leaves_scenes_to_test_on(tmp_path, mark):
    path = manifest(tmp_path, "path,label,group", lambda _, f: f"{f},{f.parent.name},{mark}")
    assert len(keras_rs.load_scenes(path).split(0.5)[1]) == 6


@pytest.mark.parametrize(
    ("header", "form"),
    [("image_id,target", "{stem}"), ("Img Path,Labels", "E:\\field work\\2021\\{label}\\{stem}.TIF")],
)
def test_other_headers_and_moved_files(tmp_path, header, form):
    def row(_, file):
        return f"{form.format(stem=file.stem, label=file.parent.name)},{file.parent.name}"

    scenes = keras_rs.load_scenes(manifest(tmp_path, header, row))
    np.testing.assert_array_equal([scenes.pixels(at) for at in range(12)], IMAGES)


def test_a_zip_with_backslashes_in_its_folder_entries(tmp_path):
    folder = write_folder(tmp_path / "set", 2)
    with zipfile.ZipFile(tmp_path / "set.zip", "w") as archive:
        for path in sorted(folder.rglob("*")):
            name = "\\".join(path.relative_to(tmp_path).parts) + "\\" * path.is_dir()
            archive.writestr(name, b"" if path.is_dir() else path.read_bytes())
    assert len(keras_rs.load_scenes(tmp_path / "set.zip")) == 6


@pytest.mark.parametrize(
    ("first", "options"),
    [("sep=;\r\n", {"delimiter": ";"}), ("", {"delimiter": "\t", "lineterminator": "\r", "quoting": 1})],
)
def test_a_split_that_was_saved_again_still_warns(run, tmp_path, first, options):
    copy, text = shutil.copytree(run, tmp_path / "run"), io.StringIO()
    csv.writer(text, **options).writerows(csv.reader((run / "split.csv").open(encoding="utf-8-sig")))
    (copy / "split.csv").write_text(first + text.getvalue(), "utf-8", newline="")
    assert re.search(
        r"\b9\b.*train", cli("evaluate", copy, run.parent / "scenes", "--out", tmp_path / "out").stderr
    )


def test_no_table_of_ours_holds_a_formula(run, tmp_path):
    image = write_raster(tmp_path / "x|+1\t=2.tif", IMAGES[0])
    cli("predict", run, image, "--out", tmp_path / "answers.csv")
    for path in (tmp_path / "answers.csv", run / "split.csv", run / "predictions.csv"):
        for delimiter in ",;\t|":
            rows = csv.reader(path.open(encoding="utf-8-sig", newline=""), delimiter=delimiter)
            assert [cell for row in rows for cell in row if re.match(r'[\s"]*[-=+@]', cell)] == []


@pytest.mark.parametrize(
    ("names", "options"), [(("غابة", "بحر", "مدن"), {"scale": 0.25}), ("🌲🌊🏠", {"offset": -3})]
)
def test_the_stac_card_is_true_distinct_and_holds_no_path(model_file, tmp_path, names, options):
    scenes = keras_rs.load_scenes(write_folder(tmp_path / "scenes", 2, names), **options)
    model = train_tiny("lpcnn", scenes, start=str(model_file), width=1, epochs=1)
    text = keras_rs.export(model, tmp_path / "out" / "model.onnx").stac_item.read_text("utf-8")
    properties = json.loads(text)["properties"]
    assert str(model_file.parent) not in text and properties["mlm:pretrained"]
    assert len({entry["name"] for entry in properties["mlm:output"][0]["classification:classes"]}) == 3
    assert properties["mlm:input"][0]["value_scaling"] is None  # The export scales the values itself.


def test_channels_first_in_the_keras_config_changes_nothing(tmp_path):
    def answers():
        train_tiny("lpcnn", keras_rs.load_scenes(IMAGES, LABELS), epochs=1).save(tmp_path / "model.keras")
        return probabilities(keras_rs.predict(keras_rs.load_model(tmp_path / "model.keras"), IMAGES))

    expected = answers()
    keras.config.set_image_data_format("channels_first")
    try:
        np.testing.assert_array_equal(answers(), expected)
    finally:
        keras.config.set_image_data_format("channels_last")
