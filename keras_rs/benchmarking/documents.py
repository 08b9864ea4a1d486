"""Writes a benchmark's tables as Markdown, LaTeX and HTML, with their charts."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from keras_rs.benchmarking.charts import curve_chart, sweep_chart, sweeps, time_chart
from keras_rs.benchmarking.summary import Cells, Section, mean_text, sections
from keras_rs.pages.rendering import data_uri, render_page

SUMMARY_FILES = ("results.md", "results.tex", "report.html")
CURVE_FILES = ("curve.png", "curve.pdf")
_NOTE = (
    "Figures are the mean and the standard deviation over the runs. p is from McNemar's exact test for one "
    "split, from the corrected resampled t-test for several splits or folds, and from a t-test over scenes "
    "and seeds for several seeds on a given split; it is not adjusted for the number of methods. "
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
    illustrated = [(part, _charts(part)) for part in parts]
    page = render_page("benchmarking/benchmark.html", sections=illustrated, note=_NOTE)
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
        lines += ["", f"## {as_markdown(part.title)}"]
        for note in part.notes:
            lines += ["", as_markdown(note)]
        for cells in part.tables:
            lines += markdown_table(cells)
        for failure in part.failed:
            lines += ["", f"Failed: {as_markdown(failure)}"]
    return "\n".join(lines) + "\n"


def markdown_table(cells: Cells) -> list[str]:
    """A table's lines, after an empty one."""
    header, *rows = cells
    rule = ("---",) * len(header)
    return ["", *(f"| {' | '.join(map(as_markdown, row))} |" for row in (header, rule, *rows))]


def latex(parts: Sequence[Section]) -> str:
    """The text of `results.tex`: methods by data sets, with the best of each in bold."""
    parts = [part for part in parts if part.runs]
    amounts = dict.fromkeys(part.amount for part in parts)
    datasets = dict.fromkeys(part.dataset for part in parts)
    titles = [part.title for part in parts]
    facts = [" or ".join(dict.fromkeys(part.metrics.axis for part in parts))]
    if len(amounts) == 1:
        titles = [part.dataset for part in parts]
        facts += amounts
    elif len(datasets) == 1:
        titles = [part.amount for part in parts]
        facts += datasets
    repeated = [
        f"{len(runs)} {part.repetition}" for part in parts for runs in part.runs.values() if len(runs) > 1
    ]
    if repeated:
        facts.append(f"mean and standard deviation over {' or '.join(dict.fromkeys(repeated))}")
    caption = "; ".join(facts)

    rows = [["Method", *map(_as_latex, titles)]]
    for name in dict.fromkeys(name for part in parts for name in part.runs):
        rows.append([_as_latex(name), *(_latex_cell(part, name) for part in parts)])
    header, *body = (" & ".join(row) + r" \\" for row in rows)
    lines = [
        _LATEX_HEAD,
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{_as_latex(caption[:1].upper() + caption[1:])}.}}",
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        rf"\begin{{tabular}}{{l{'r' * len(parts)}}}",
        *(r"\toprule", header, r"\midrule", *body, r"\bottomrule"),
        r"\end{tabular}}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _latex_cell(part: Section, method: str) -> str:
    if method not in part.runs:
        return "--"
    means = {name: round(runs[part.metrics.main].mean(), 4) for name, runs in part.runs.items()}
    text = _as_latex(mean_text(part.runs[method][part.metrics.main]))
    return rf"\textbf{{{text}}}" if means[method] == max(means.values()) else text


def _as_latex(text: str) -> str:
    """Letters of other scripts stay as they are. They need an engine and a font that have them."""
    signs = unicodedata.normalize("NFC", " ".join(text.split()))
    return "".join(_LATEX.get(sign, sign) for sign in signs if sign.isprintable())


def as_markdown(text: str) -> str:
    """Text that Markdown shows as it is."""
    return re.sub(r"([\\|<>\[\]*`&])", r"\\\1", " ".join(text.split()))


def _charts(section: Section) -> list[tuple[str, str]]:
    axis = section.metrics.axis
    charts = [("labels", curve_chart([section.curve]))] if section.curve else []
    charts += [("training time", time_chart(section.points, axis))] if section.points else []
    charts += [(key, sweep_chart(key, swept, axis)) for key, swept in sweeps(section.points)]
    return [(name, data_uri(chart)) for name, chart in charts]
