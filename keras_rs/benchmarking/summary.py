"""From the rows of a benchmark to its tables, charts and report."""

import json
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.stats

from keras_rs.benchmarking.charts import Point, sweep_chart, sweeps, time_chart
from keras_rs.benchmarking.methods import is_ours, revision
from keras_rs.benchmarking.published import Published, published
from keras_rs.benchmarking.results import revision_of
from keras_rs.errors import KerasRSError
from keras_rs.evaluation.pages import data_uri, render_page
from keras_rs.training.settings import setting_text

_NOTE = (
    "Accuracy is the mean and the standard deviation over splits. "
    "p is from McNemar's exact test for one split, "
    "and from the corrected resampled t-test for several; it is not adjusted for the number of methods."
)
Table = list[tuple[str, ...]]


class _Metrics(NamedTuple):
    """The column that ranks the methods, its titles in a table and on an axis, and the other columns."""

    main: str
    title: str
    axis: str
    others: dict[str, str]


_SINGLE_LABEL = _Metrics("overall_accuracy", "accuracy (%)", "overall accuracy (%)", {"kappa": "kappa"})
_MULTI_LABEL = _Metrics(
    "mean_average_precision",
    "mean average precision (%)",
    "mean average precision (%)",
    {"micro_f1": "micro F1", "macro_f1": "macro F1"},
)


class Section(NamedTuple):
    """The results on one data set at one training ratio. A table's first row is its header."""

    title: str
    caveat: str
    tables: list[Table]
    axis: str
    points: list[Point]
    failed: list[str]


def sections(results: pd.DataFrame) -> list[Section]:
    """A section for each data set and training ratio."""
    found, copies = [], results.groupby("dataset")["fingerprint"].nunique()
    groups = results.groupby(["dataset", "train_ratio", "fingerprint"], sort=False)
    for (dataset, ratio, fingerprint), runs in groups:
        name = dataset if copies[dataset] == 1 else f"{dataset} (fingerprint {fingerprint})"
        found.append(_section(f"{name}, {ratio:.0%} for training", runs.assign(method=_method_names(runs))))
    return found


def _method_names(runs: pd.DataFrame) -> list[str]:
    """Each run's model, with what sets it apart: its recipe, its settings, and its version if need be."""
    keys = [(run.model, run.recipe, run.settings, revision_of(run.version)) for run in runs.itertuples()]
    revisions = Counter(key[:3] for key in set(keys))
    versions = dict(zip(keys, runs["version"], strict=True))
    names = {}
    for key, version in versions.items():
        model, recipe, settings, own = key
        parts = [recipe] * (recipe != "fast")
        parts += [f"{name}={setting_text(value)}" for name, value in json.loads(settings or "{}").items()]
        present = _present_revision(model, recipe, runs["dataset"].iloc[0])
        is_marked = revisions[key[:3]] > 1 if present is None else own != present
        parts += [f"as of {version}"] * is_marked
        names[key] = f"{model} ({', '.join(parts)})" if parts else model
    return [names[key] for key in keys]


def _present_revision(model: str, recipe: str, dataset: str) -> str | None:
    try:
        return revision(model, recipe, dataset) if is_ours(model) else None
    except KerasRSError:  # A later version's recipe.
        return None


def _section(title: str, runs: pd.DataFrame) -> Section:
    done = runs[runs["error"] == ""]
    is_multi_label = "per_class" in done and (done["per_class"] != "").any()
    metrics = _MULTI_LABEL if is_multi_label else _SINGLE_LABEL
    methods = dict(list(done.groupby("method", sort=False)))
    ranked = sorted(methods, key=lambda name: (-methods[name][metrics.main].mean(), name))
    header = ("method", "splits", metrics.title, *metrics.others.values(), "training (s)", "size (MB)")
    table = [(*header, "p against best", "published (%)")]
    table += [_row(rank, methods[name], methods[ranked[0]], metrics) for rank, name in enumerate(ranked, 1)]
    caveat = runs["caveat"].iloc[0]
    return Section(
        title,
        caveat and f"Not comparable with published figures: this copy has {caveat}.",
        [table, _label_table([methods[name] for name in ranked])] if is_multi_label else [table],
        metrics.axis,
        [_point(ranked.index(name) + 1, part, metrics) for name, part in methods.items()],
        [f"{run.method}, seed {run.seed}: {run.error}" for run in runs.itertuples() if run.error],
    )


def _published(runs: pd.DataFrame, metrics: _Metrics) -> Published | None:
    run = runs.iloc[0]
    if metrics is _MULTI_LABEL:
        return None
    return published(run["dataset"], run["model"], json.loads(run["settings"] or "{}"), run["recipe"])


def _row(rank: int, runs: pd.DataFrame, best: pd.DataFrame, metrics: _Metrics) -> tuple[str, ...]:
    p, percent = paired_p(best, runs, metrics.main), 100 * runs[metrics.main]
    return (
        f"{rank}. {runs['method'].iloc[0]}",
        str(len(runs)),
        f"{percent.mean():.2f}" + (f" ± {percent.std():.2f}" if len(runs) > 1 else ""),
        *(f"{runs[column].mean():.3f}" for column in metrics.others),
        f"{runs['train_seconds'].mean():.0f}",
        f"{runs['size_bytes'].mean() / 1e6:.1f}",
        "best" if rank == 1 else "n/a" if p is None else f"{p:.2g}",
        str(_published(runs, metrics) or ""),
    )


def _point(rank: int, runs: pd.DataFrame, metrics: _Metrics) -> Point:
    run, percent, figure = runs.iloc[0], 100 * runs[metrics.main], _published(runs, metrics)
    return Point(
        rank,
        run["model"],
        f"{run['recipe']} {revision_of(run['version'])}",
        json.loads(run["settings"] or "{}"),
        runs["train_seconds"].mean(),
        percent.mean(),
        percent.std() if len(runs) > 1 else 0.0,
        None if figure is None else figure.accuracy,
    )


def _label_table(methods: Sequence[pd.DataFrame]) -> Table:
    """Each label's average precision under each method, as the mean over the splits that test it."""
    columns = {}
    for runs in methods:
        splits = [pd.DataFrame(json.loads(text)).loc["average_precision"] for text in runs["per_class"]]
        columns[runs["method"].iloc[0]] = 100 * pd.DataFrame(splits).astype(float).mean()
    cells = pd.DataFrame(columns).map(lambda value: "n/a" if pd.isna(value) else f"{value:.2f}")
    return [("average precision (%) of the label", *columns), *cells.itertuples(name=None)]


def write_summary(folder: Path, results: pd.DataFrame) -> None:
    """Writes `results.md` and `report.html`."""
    parts, lines = sections(results), ["# Benchmark", "", _NOTE]
    for part in parts:
        lines += ["", f"## {_escaped(part.title)}", *(["", part.caveat] if part.caveat else [])]
        for header, *rows in part.tables:
            lines += ["", *(_markdown(row) for row in (header, ["---"] * len(header), *rows))]
        lines += [line for failure in part.failed for line in ("", f"Failed: {_escaped(failure)}")]
    (folder / "results.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
    page = render_page("benchmark.html", sections=[(part, _charts(part)) for part in parts], note=_NOTE)
    (folder / "report.html").write_text(page, encoding="utf-8")


def _markdown(row: Sequence[str]) -> str:
    return f"| {' | '.join(map(_escaped, row))} |"


def _escaped(text: str) -> str:
    return re.sub(r"([\\|<>\[\]*`&])", r"\\\1", " ".join(text.split()))


def _charts(section: Section) -> list[tuple[str, str]]:
    charts = [("training time", time_chart(section.points, section.axis))] if section.points else []
    charts += [(key, sweep_chart(key, swept, section.axis)) for key, swept in sweeps(section.points)]
    return [(axis, data_uri(chart)) for axis, chart in charts]


def paired_p(first: pd.DataFrame, second: pd.DataFrame, metric: str = "overall_accuracy") -> float | None:
    """The chance of so large a difference between two equal methods, on the splits that both ran."""
    pairs = first.merge(second, on="seed")
    if len(pairs) == 1:  # Only accuracy is a count of scenes.
        return _mcnemar(*pairs[["hits_x", "hits_y"]].iloc[0]) if metric == "overall_accuracy" else None
    gaps = (pairs[f"{metric}_x"] - pairs[f"{metric}_y"]).to_numpy()
    if not len(gaps) or gaps.std() < 1e-12:
        return 1.0 if len(gaps) and not gaps.any() else None
    # Splits share their scenes, so the plain t-test would be too sure (Nadeau and Bengio 2003).
    overlap = (pairs["test_scenes_x"] / pairs["train_scenes_x"]).mean()
    t = gaps.mean() / np.sqrt(gaps.var(ddof=1) * (1 / len(gaps) + overlap))
    return float(2 * scipy.stats.t.sf(abs(t), len(gaps) - 1))


def _mcnemar(*hits: str) -> float:
    a, b = (np.unpackbits(np.frombuffer(bytes.fromhex(text[1:]), np.uint8)) for text in hits)
    if (a == b).all():
        return 1.0
    return float(scipy.stats.binomtest(int((a > b).sum()), int((a != b).sum())).pvalue)
