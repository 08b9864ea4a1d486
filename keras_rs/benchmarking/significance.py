"""How sure a method's mean is, and the gap between two methods on the same test scenes."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.stats

from keras_rs.benchmarking.results import has_flag


class Gap(NamedTuple):
    """A mean difference, its 95% interval, and the chance of one so large between equal methods.

    The interval leaves out 0 exactly if `p` is below 0.05. What the runs cannot tell is NaN.
    """

    mean: float
    low: float = math.nan
    high: float = math.nan
    p: float = math.nan

    @property
    def p_text(self) -> str:
        """`p`, for a table."""
        return "n/a" if math.isnan(self.p) else f"{self.p:.2g}"

    @property
    def margin(self) -> float:
        """The interval's reach towards 0."""
        return self.mean - self.low if self.mean >= 0 else self.high - self.mean


def interval(runs: pd.DataFrame, metric: str) -> tuple[float, float]:
    """The 95% interval of a method's mean: Student's over several splits, Wilson's for one accuracy."""
    scores = runs[metric]
    if len(runs) > 1 and not has_flag(runs, "given_split"):
        margin = scipy.stats.t.ppf(0.975, len(runs) - 1) * scores.sem()
        return max(scores.mean() - margin, 0), min(scores.mean() + margin, 1)
    if metric != "overall_accuracy":
        return math.nan, math.nan
    count = int(runs["test_scenes"].iloc[0])
    return scipy.stats.binomtest(round(scores.mean() * count), count).proportion_ci(method="wilson")


def compare(first: pd.DataFrame, second: pd.DataFrame, metric: str = "overall_accuracy") -> Gap:
    """How far the first method is above the second, on the splits that both ran."""
    pairs = first.merge(second, on=[key for key in ("seed", "fold") if key in first and key in second])
    gaps = (pairs[f"{metric}_x"] - pairs[f"{metric}_y"]).to_numpy()
    if not len(gaps) or (pairs["test_scenes_x"] != pairs["test_scenes_y"]).any():
        return Gap(first[metric].mean() - second[metric].mean())
    if len(pairs) == 1 or has_flag(first, "given_split"):
        # Only accuracy is a count of scenes.
        return _on_one_split(pairs, gaps) if metric == "overall_accuracy" else Gap(gaps.mean())
    # Splits share their scenes, so the plain t-test would be too sure (Nadeau and Bengio 2003).
    overlap = (pairs["test_scenes_x"] / pairs["train_scenes_x"]).mean()
    if has_flag(first, "shots"):  # The few were drawn from the whole training side.
        overlap = (1 / pairs["train_ratio_x"] - 1).mean()
    return _by_student(gaps.mean(), gaps.var(ddof=1) * (1 / len(gaps) + overlap), len(gaps) - 1)


def _on_one_split(pairs: pd.DataFrame, gaps: np.ndarray) -> Gap:
    count = int(pairs["test_scenes_x"].iloc[0])
    first = np.array([_hits(text, count) for text in pairs["hits_x"]])
    second = np.array([_hits(text, count) for text in pairs["hits_y"]])
    per_scene = (first - second).mean(axis=0)
    if gaps.std() > 1e-12:  # Both the draw of the test scenes and the seeds could have made the gap.
        variance = per_scene.var(ddof=1) / count
        seed_variance = gaps.var(ddof=1) / len(gaps)
        spread = variance**2 / (count - 1) + seed_variance**2 / (len(gaps) - 1)
        freedom = (variance + seed_variance) ** 2 / spread
        return _by_student(gaps.mean(), variance + seed_variance, freedom)
    # McNemar's exact test: of the scenes that only one of them gets right, how many are the first's?
    differing = int((first[0] != second[0]).sum())
    if not differing:
        return Gap(0.0, p=1.0)
    test = scipy.stats.binomtest(int((first[0] > second[0]).sum()), differing)
    low, high = ((2 * share - 1) * differing / count for share in test.proportion_ci())
    return Gap(gaps.mean(), low, high, float(test.pvalue))


def _by_student(mean: float, variance: float, freedom: float) -> Gap:
    if variance < 1e-24:
        return Gap(mean, p=math.nan if mean else 1.0)
    error = math.sqrt(variance)
    margin = scipy.stats.t.ppf(0.975, freedom) * error
    return Gap(mean, mean - margin, mean + margin, float(2 * scipy.stats.t.sf(abs(mean) / error, freedom)))


def _hits(text: str, count: int) -> np.ndarray:
    return np.unpackbits(np.frombuffer(bytes.fromhex(text[1:]), np.uint8))[:count].astype(float)
