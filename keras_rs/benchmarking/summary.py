"""From the rows of a benchmark to its table, chart and report."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.stats

from keras_rs.benchmarking.charts import Point, sweep_chart, sweeps, time_chart
from keras_rs.benchmarking.published import published
from keras_rs.evaluation.pages import data_uri, render_page
from keras_rs.training.settings import setting_text

HEADER = (
    "method",
    "splits",
    "accuracy (%)",
    "kappa",
    "training (s)",
    "size (MB)",
    "p against best",
    "published (%)",
)
_NOTE = (
    "Accuracy is the mean and the standard deviation over splits. "
    "p is from McNemar's exact test for one split, "
    "and from the corrected resampled t-test for several; it is not adjusted for the number of methods."
)


def paired_p(first: pd.DataFrame, second: pd.DataFrame) -> float | None:
    """The chance of so large a difference between two equal methods, on the splits that both ran."""
    pairs = first.merge(second, on="seed")
    if len(pairs) == 1:
        a, b = (
            np.unpackbits(np.frombuffer(bytes.fromhex(pairs[key].iloc[0][1:]), np.uint8))
            for key in ("hits_x", "hits_y")
        )
        return (
            float(scipy.stats.binomtest(int((a > b).sum()), int((a != b).sum())).pvalue)
            if (a != b).any()
            else 1.0
        )
    gaps = (pairs["overall_accuracy_x"] - pairs["overall_accuracy_y"]).to_numpy()
    if not len(gaps) or gaps.std() < 1e-12:
        return 1.0 if len(gaps) and not gaps.any() else None
    # Splits share their scenes, so the plain t-test would be too sure (Nadeau and Bengio 2003).
    overlap = (pairs["test_scenes_x"] / pairs["train_scenes_x"]).mean()
    t = gaps.mean() / np.sqrt(gaps.var(ddof=1) * (1 / len(gaps) + overlap))
    return float(2 * scipy.stats.t.sf(abs(t), len(gaps) - 1))


def _method_name(model: str, recipe: str, settings: str) -> str:
    parts = [recipe] * (recipe != "fast") + [
        f"{key}={setting_text(value)}" for key, value in json.loads(settings or "{}").items()
    ]
    return f"{model} ({', '.join(parts)})" if parts else model


def sections(results: pd.DataFrame) -> list[dict]:
    """For each data set and training ratio: a title, a caveat, rows, points to chart, and failures."""
    found, copies = [], results.groupby("dataset")["fingerprint"].nunique()
    for (dataset, ratio, fingerprint), runs in results.groupby(
        ["dataset", "train_ratio", "fingerprint"], sort=False
    ):
        name = dataset if copies[dataset] == 1 else f"{dataset} (fingerprint {fingerprint})"
        as_run = list(runs[runs["error"] == ""].groupby(["model", "recipe", "settings"], sort=False))
        methods = sorted(as_run, key=lambda item: (-item[1]["overall_accuracy"].mean(), item[0]))
        rows, points = [], {}
        for rank, (key, part) in enumerate(methods, 1):
            model, recipe, settings = key[0], key[1], json.loads(key[2] or "{}")
            accuracy, seconds = 100 * part["overall_accuracy"], part["train_seconds"].mean()
            p = paired_p(methods[0][1], part)
            rows.append(
                (
                    f"{rank}. {_method_name(*key)}",
                    str(len(part)),
                    f"{accuracy.mean():.2f}" + (f" ± {accuracy.std():.2f}" if len(part) > 1 else ""),
                    f"{part['kappa'].mean():.3f}",
                    f"{seconds:.0f}",
                    f"{part['size_bytes'].mean() / 1e6:.1f}",
                    "best" if rank == 1 else "n/a" if p is None else f"{p:.2g}",
                    str(published(dataset, model, settings) or ""),
                )
            )
            deviation = accuracy.std() if len(part) > 1 else 0.0
            points[key] = Point(rank, model, recipe, settings, seconds, accuracy.mean(), deviation)
        failed = [
            f"{_method_name(r.model, r.recipe, r.settings)}, seed {r.seed}: {r.error}"
            for r in runs.itertuples()
            if r.error
        ]
        caveat = (
            runs["caveat"].iloc[0]
            and f"Not comparable with published figures: this copy has {runs['caveat'].iloc[0]}."
        )
        found.append(
            {
                "title": f"{name}, {ratio:.0%} for training",
                "caveat": caveat,
                "rows": rows,
                "points": [points[key] for key, _ in as_run],
                "failed": failed,
            }
        )
    return found


def write_summary(folder: Path, results: pd.DataFrame) -> None:
    """Writes `results.md` and `report.html`."""
    parts, lines = sections(results), ["# Benchmark", "", _NOTE]
    for part in parts:
        lines += ["", f"## {_escaped(part['title'])}", "", *([part["caveat"], ""] if part["caveat"] else [])]
        lines += [
            f"| {' | '.join(map(_escaped, row))} |" for row in (HEADER, ["---"] * len(HEADER), *part["rows"])
        ]
        lines += [line for failure in part["failed"] for line in ("", f"Failed: {_escaped(failure)}")]
        part["charts"] = _charts(part["points"])
    (folder / "results.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
    (folder / "report.html").write_text(
        render_page("benchmark.html", sections=parts, header=HEADER, note=_NOTE), encoding="utf-8"
    )


def _escaped(text: str) -> str:
    return re.sub(r"([\\|<>\[\]*`&])", r"\\\1", " ".join(text.split()))


def _charts(points: list[Point]) -> list[tuple[str, str]]:
    charts = [("training time", time_chart(points))] if points else []
    charts += [(key, sweep_chart(key, swept)) for key, swept in sweeps(points)]
    return [(axis, data_uri(chart)) for axis, chart in charts]
