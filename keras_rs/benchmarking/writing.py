"""Writes a benchmark's tables as Markdown, LaTeX and HTML, with their charts."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from keras_rs.benchmarking.charts import curve_chart, sweep_chart, sweeps, time_chart
from keras_rs.benchmarking.summary import Section, headlines, sections
from keras_rs.evaluation.pages import data_uri, render_page

SUMMARY_FILES = ("results.md", "results.tex", "report.html")
CURVE_FILES = ("curve.png", "curve.pdf")
_MEANS = "Figures are the mean and the standard deviation over splits."
_NOTE = (
    f"{_MEANS} p is from McNemar's exact test for one split, "
    "and from the corrected resampled t-test for several; it is not adjusted for the number of methods. "
    "A curve's bars are 95% intervals: Student's over the splits, or Wilson's for one split."
)
_LATEX_HEAD = "% Needs \\usepackage{booktabs,graphicx}. Include it with \\input{results}."
# Brackets and a star at the start of a row would pass for options of the line break before it.
_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "±": r"$\pm$"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': r"\texttt{\char34}"},
}


def write_summary(folder: Path, results: pd.DataFrame) -> None:
    """Writes the `SUMMARY_FILES`, and the `CURVE_FILES` if there is a curve."""
    parts = sections(results)
    page = render_page("benchmark.html", sections=[(part, _charts(part)) for part in parts], note=_NOTE)
    for name, text in zip(SUMMARY_FILES, (markdown(parts), latex(parts), page), strict=True):
        (folder / name).write_text(text, encoding="utf-8")
    if curves := [part.curve for part in parts if part.curve]:
        chart = curve_chart(curves)
        for name in CURVE_FILES:
            chart.savefig(folder / name, dpi=150)


def markdown(parts: Sequence[Section]) -> str:
    """The text of `results.md`."""
    lines = ["# Benchmark", "", _NOTE]
    for part in parts:
        lines += ["", f"## {_as_markdown(part.title)}"]
        for note in part.notes:
            lines += ["", _as_markdown(note)]
        for header, *rows in part.tables:
            lines.append("")
            lines += [
                f"| {' | '.join(map(_as_markdown, row))} |" for row in (header, ["---"] * len(header), *rows)
            ]
        for failure in part.failed:
            lines += ["", f"Failed: {_as_markdown(failure)}"]
    return "\n".join(lines) + "\n"


def latex(parts: Sequence[Section]) -> str:
    """The text of `results.tex`: each data set's tables, shrunk to the line's width if need be."""
    lines = [_LATEX_HEAD]
    for part in headlines(parts):
        for number, (header, *rows) in enumerate(part.tables):
            caption = " ".join([f"{part.title}.", _MEANS, *(part.notes if number == 0 else [])])
            lines += ["", r"\begin{table}", r"\centering", rf"\caption{{{_as_latex(caption)}}}"]
            lines += [r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"]
            lines += [rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}", r"\toprule", _latex_row(header)]
            lines += [r"\midrule", *map(_latex_row, rows), r"\bottomrule", r"\end{tabular}}", r"\end{table}"]
    return "\n".join(lines) + "\n"


def _latex_row(row: Sequence[str]) -> str:
    return " & ".join(map(_as_latex, row)) + r" \\"


def _as_latex(text: str) -> str:
    """Letters of other scripts stay as they are. They need an engine and a font that have them."""
    signs = unicodedata.normalize("NFC", " ".join(text.split()))
    return "".join(_LATEX.get(sign, sign) for sign in signs if sign.isprintable())


def _as_markdown(text: str) -> str:
    return re.sub(r"([\\|<>\[\]*`&])", r"\\\1", " ".join(text.split()))


def _charts(section: Section) -> list[tuple[str, str]]:
    axis = section.metrics.axis
    charts = [("labels", curve_chart([section.curve]))] if section.curve else []
    charts += [("training time", time_chart(section.points, axis))] if section.points else []
    charts += [(key, sweep_chart(key, swept, axis)) for key, swept in sweeps(section.points)]
    return [(name, data_uri(chart)) for name, chart in charts]
