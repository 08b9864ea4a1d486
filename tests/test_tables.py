import csv
import io
import re

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_rs import KerasRSError
from keras_rs.tables import escape_cell, read_table, unescape_cell, write_csv

quick = settings(derandomize=True, deadline=None, max_examples=200)
TEXT = st.text("=+-@'\",;|\t\r\n a\uff1d", max_size=7)


def read(path, text, encoding="utf-8"):
    path.write_bytes(text.encode(encoding))
    return read_table(path, lambda keys: {"path", "trainratio"} <= set(keys))


@pytest.mark.parametrize(
    "name", ["a\r=1+1.tif", "a;=1+1;.tif", "a\t@SUM(1).tif", 'a;"+1;.tif', "a\n-1+1.tif", " =1+1.tif"]
)
def test_no_spreadsheet_finds_a_formula_in_a_name(tmp_path, name):
    path = tmp_path / "table.csv"
    write_csv(pd.DataFrame({"path": [name], name: [name], "score": [-0.5]}), path)
    text = path.read_bytes().decode()
    for delimiter in ",;\t|":
        cells = [
            cell for row in csv.reader(io.StringIO(text, newline=""), delimiter=delimiter) for cell in row
        ]
        assert [cell for cell in cells if re.match(r'[\s"]*[-=+@]', cell)] in ([], ["-0.5"])
    rows = list(csv.reader(io.StringIO(text, newline="")))
    assert [unescape_cell(cell) for cell in rows[1]] == [name, name, "-0.5"]


@quick
@given(TEXT)
def test_escaping_is_undone_exactly_and_leaves_no_formula(text):
    assert unescape_cell(escape_cell(text)) == text
    assert not re.search(r'(^|[,;|\t\r\n])[ "]*[-=+@]', escape_cell(text))


def test_ordinary_text_and_the_first_release_s_escapes_stay():
    for text in ("forest - dense", "l'eau, 'rio'", "a-b=c@d.tif", "trees|water"):
        assert escape_cell(text) == text
    assert [unescape_cell(cell) for cell in ("'=1", "''s", "'\tx", "'s")] == ["=1", "'s", "\tx", "'s"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("delimiter", ",;\t")
def test_a_table_is_the_same_however_it_is_saved(tmp_path, delimiter, encoding):
    text = "Results\r\n\r\nPath/Train ratio/note\r\n'=é.tif/0.8\r\n//\r\n# by hand\r\n b.tif /1/ok\r\n"
    table = read(tmp_path / "t.csv", text.replace("/", delimiter), encoding)
    assert (table.rows, table.lines) == ([["=é.tif", "0.8", ""], ["b.tif", "1", "ok"]], [4, 7])
    assert (table.find("absent", "train_ratio"), table.find("absent")) == (1, None)


def test_an_unknown_header_is_the_first_full_row(tmp_path):
    table = read(tmp_path / "t.csv", "Survey, 2024;;\n;site;kind\n0;a;x, y\n1;b;z\n")
    assert (table.header, table.column(2)) == (["", "site", "kind"], ["x, y", "z"])


@pytest.mark.parametrize(
    ("text", "cause"),
    [("PK\3\4", "workbook"), ('path,train_ratio,note\na,1,"open\nb,1,x\n', "never closed")],
)
def test_what_would_lose_rows_is_refused(tmp_path, text, cause):
    with pytest.raises(KerasRSError, match=cause):
        read(tmp_path / "t.csv", text)
