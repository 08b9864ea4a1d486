import csv
import io
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_rs import KerasRSError, load_scenes
from keras_rs.scenes.discovery.manifest import read_manifest
from keras_rs.tables import write_csv
from tests.support import noted, write_folder

ROWS = [
    ("scenes/forêt.tif", "01"),
    ("scenes/b c.tif", "NA"),
    ("scenes/c.tif", "None"),
    ("scenes/d.tif", "prés, secs"),
]


def table(rows=ROWS, header=("path", "label"), delimiter=",", ending="\n"):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows([header, *rows])
    return text.getvalue().replace("\n", ending)


def entries(folder, content, **options):
    path = folder / "list.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return [(entry.name, entry.label) for entry in read_manifest(path, Path("list.csv"), **options).entries]


VARIANTS = {
    "plain": table(),
    "byte-order mark": table().encode("utf-8-sig"),
    "utf-16 and tabs": table(delimiter="\t", ending="\r\n").encode("utf-16"),
    "unmarked utf-16": table().encode("utf-16-be"),
    "windows code page": table().encode("cp1252"),
    "mac code page": table(ending="\r").encode("mac_roman"),
    "semicolons": "sep=;\n" + table(delimiter=";"),
    "title and empty rows": "My scenes, 2024\n,\n" + table(ending="\n,\n\n"),
    "backslashes": table().replace("/", "\\"),
    "other header": table(header=(" File Name", "CLASS ")),
    "more columns": table([("x", label, path, "") for path, label in ROWS], ("note", "Label", "Path", "")),
}


@pytest.mark.parametrize("content", VARIANTS.values(), ids=VARIANTS)
def test_spreadsheet_variants_give_the_same_scenes(tmp_path, content):
    (tmp_path / "scenes").mkdir()
    (tmp_path / ROWS[0][0]).touch()
    assert entries(tmp_path, content) == ROWS


def test_a_guessed_code_page_is_said(tmp_path):
    with noted("read as cp1252.*forêt"):
        assert entries(tmp_path, table([("a.tif", "forêt")]).encode("cp1252")) == [("a.tif", "forêt")]


@pytest.mark.parametrize(
    ("page", "labels"),
    [
        ("cp1250", ["łąka", "zabudowa przemysłowa", "las iglasty"]),
        ("cp1251", ["лес", "водоём", "пашня"]),
        ("gbk", ["森林", "水域", "农田"]),
        ("cp932", ["森林", "水田", "住宅地"]),
    ],
)
def test_other_code_pages_are_detected_or_given(tmp_path, page, labels):
    rows = [(f"{index}.tif", label) for index, label in enumerate(labels * 3)]
    content = table(rows).encode(page)
    assert entries(tmp_path, content) == rows
    with noted() as notes:
        assert entries(tmp_path, content, encoding=page) == rows
        assert entries(tmp_path, content, encoding="latin-1") != rows
    assert not notes


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a.tif,forest\n", "no header"),
        ("path,label\n", "no scenes"),
        ("path,label\na.tif,\n", "line 2 has no label"),
        ("path,label\na.tif,dry, open\n", "line 2 has more cells"),
        ("path,label\na.tif,x\na.tif,y\n", "line 3 lists .*a.tif again"),
        ("path,label,split\na.tif,x,maybe\n", "split 'maybe'"),
        ('path,label\na.tif,"x\nb.tif,y\n', "quotation marks"),
        ("path,label,Label\na.tif,x,y\n", "two columns"),
    ],
)
def test_ambiguous_files_are_refused_with_the_cause(tmp_path, content, cause):
    with pytest.raises(KerasRSError, match=cause):
        entries(tmp_path, content)


LABELS = st.text("=+-@'\",; aé水01<>#", min_size=1, max_size=6).filter(lambda text: text == text.strip())


@settings(derandomize=True, deadline=None, max_examples=80)
@given(st.lists(LABELS, min_size=1, max_size=5), st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))
def test_any_label_that_we_write_is_inert_and_comes_back(tmp_path_factory, labels, encoding):
    rows, text = [(f"{label}/{index}.tif", label) for index, label in enumerate(labels)], io.StringIO()
    write_csv(pd.DataFrame(rows, columns=["path", "label"]), text)
    assert not any(
        cell.startswith(tuple("=+-@")) for row in csv.reader(io.StringIO(text.getvalue())) for cell in row
    )
    assert entries(tmp_path_factory.mktemp("labels"), text.getvalue().encode(encoding)) == rows


def test_groups_stay_together_and_a_folder_brings_its_manifest(tmp_path):
    paths = sorted(write_folder(tmp_path).rglob("*.tif"))
    rows = [
        (path.relative_to(tmp_path), path.parent.name.upper(), index // 2) for index, path in enumerate(paths)
    ]
    (tmp_path / "manifest.csv").write_text(table(rows, ("path", "label", "group")))
    train, test = load_scenes(tmp_path).split(0.5)
    groups = [{paths.index(Path(path)) // 2 for path in side.paths} for side in (train, test)]
    assert train.class_names == ["CHECKS", "SMOOTH", "STRIPES"]
    assert groups[1] and not groups[0] & groups[1]
