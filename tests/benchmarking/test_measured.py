from pathlib import Path

from keras_rs.benchmarking.results import read_results, results_table
from keras_rs.benchmarking.summary import sections
from keras_rs.data.discovery.catalogue import CATALOGUE

ROOT = Path(__file__).parents[2]


def documented_rows():
    """The cells of each row of the pages' tables. An empty first cell repeats the one above."""
    rows = []
    pages = [(ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("results.md", "claims.md")]
    for line in "\n".join(pages).splitlines():
        if line.startswith("|"):
            first, *rest = (cell.strip() for cell in line.strip("|").split("|"))
            rows.append([first or rows[-1][0], *rest])
    return rows


def data_set_of(row):
    return next((name for name in CATALOGUE if f"`{name}`" in row), "uc_merced")


def test_each_measured_accuracy_stands_beside_its_method_and_its_data_set():
    rows, files = documented_rows(), sorted(ROOT.glob("benchmarks/**/results.csv"))
    assert files
    for path in files:
        for section in sections(results_table(read_results(path))):
            assert not section.failed
            data_set = section.title.split(",")[0].removesuffix("_multilabel.txt")
            for method, _, accuracy, *_ in section.tables[0][1:]:
                found = [" ".join(row) for row in rows if accuracy in row]
                assert any(
                    f"`{method.split()[1]}`" in row and data_set_of(row) == data_set for row in found
                ), (data_set, method, accuracy)
