"""Makes the manual's page of claims from what `keras-rs reproduce` wrote for each paper.

python benchmarks/claims_page.py benchmarks/ablations > docs/claims.md
"""

import re
import sys
from pathlib import Path

INTRODUCTION = """# The papers' claims

This page is the output of [`keras-rs reproduce PAPER --data uc_merced`](benchmark.md) for the four papers.
A *shortened* table has trainings that a laptop can run, so only the order of its rows compares with the
paper's. Evidence is the gap in points of accuracy, with the p-value of a paired test.
[`benchmarks/ablations`](../benchmarks/ablations) has each table's settings and runs."""

if __name__ == "__main__":
    print(INTRODUCTION)
    for paper in ("lpcnn", "hcsae", "gbrcn", "se_inception_v3"):
        text = Path(sys.argv[1], paper, "claims.md").read_text(encoding="utf-8")
        text = re.sub(r"Shortened, .* (?=Runs for each row)", "Shortened. ", text)
        print("\n" + text.replace(", on uc_merced", "").strip())
