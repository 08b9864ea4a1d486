from pathlib import Path

from keras_rs.benchmarking.results import read_results, results_table
from keras_rs.benchmarking.summary import sections

ROOT = Path(__file__).parents[2]


def test_the_docs_show_every_measured_accuracy():
    page = (ROOT / "docs" / "results.md").read_text(encoding="utf-8").splitlines()
    files = sorted(ROOT.glob("benchmarks/**/results.csv"))
    assert files
    for path in files:
        for section in sections(results_table(read_results(path))):
            assert not section.failed
            for method, _, accuracy, *_ in section.tables[0][1:]:
                assert any(f"| {accuracy} |" in line for line in page), (path, method, accuracy)
