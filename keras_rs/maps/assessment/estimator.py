"""A map's accuracy and areas, from a random sample, from a full reference, or from chosen shapes.

A sample goes through the stratified estimator of Stehman (2014). Where the strata are the map's own classes,
it is that of Olofsson et al. (2014).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import betaincinv

Kind = Literal["points", "polygons", "raster", "held-out shapes"]
Design = Literal["sample", "census", "chosen"]
# The whole map's areas by map class and reference class, figures per class, and fields of `Assessment`.
Estimates = tuple[np.ndarray, dict[str, np.ndarray], dict[str, Any]]
_Z_95 = 1.96
_TAIL = 0.025
# The variance of a share that is estimated from one sample, at its worst.
_LARGEST_VARIANCE = 0.25
_ESTIMATES = (
    *("users_accuracy_margin", "users_accuracy_interval", "producers_accuracy_margin"),
    *("producers_accuracy_interval", "estimated_share", "share_margin", "share_interval"),
)
_BASES = {
    "sample": "The points count as a random sample of the map.",
    "census": "The reference covers the whole map, so nothing is left to chance.",
    "chosen": "As far as is known, the reference is not a probability sample of the whole map. The accuracy "
    "is that of the labelled shapes alone, and the areas are as mapped, with the map's errors in them.",
}


@dataclass(frozen=True, eq=False)
class Assessment:
    """A map's accuracy and areas, as `assess` returns them.

    A margin is 1.96 standard errors. An interval is the 95% one, and unlike a margin it also holds for rare
    classes. A figure that the reference cannot give is None, or NaN in `areas`.

    Attributes:
        class_names: The classes of the map and of the reference.
        confusion: Counts of points or pixels, with a row per map class and a column per reference class.
        reference_kind: "points", "polygons", "raster", or for `train_map`'s own labels "held-out shapes".
        overall_accuracy: The share of the map that is right. For chosen shapes, the share of those.
        per_class: For each class `users_accuracy` and `producers_accuracy`, each with a `_margin` and an
            `_interval`; `iou`; `mapped_share`, `estimated_share`, `share_margin` and `share_interval`; and
            `map_samples` and `reference_samples`.
        areas: A row per class with `class`, `mapped_m2`, `estimated_m2`, `margin_m2`, `low_m2` and
            `high_m2`. The numbers are NaN for a map without a CRS.
        design: "sample" for a probability sample, "census" for a reference that covers the whole map, and
            "chosen" for any other, which gives no estimates.
        overall_accuracy_margin, overall_accuracy_interval: Those of the overall accuracy.
        strata: For a sample that was drawn on another map, the number of points in each class of that map.
        seen_count: How many points or pixels lie on ground that trained the map, if the map records any.
        includes_seen: Whether those are scored.

    Examples:
        >>> import keras_rs
        >>> _ = keras_rs.map_raster("model.keras", "ortho.tif", "scored.tif")
        >>> keras_rs.assess("scored.tif", "labels.geojson").reference_kind
        'polygons'
    """

    class_names: list[str]
    confusion: np.ndarray = field(repr=False)
    reference_kind: Kind
    overall_accuracy: float
    per_class: dict[str, dict[str, Any]] = field(repr=False)
    areas: pd.DataFrame = field(repr=False)
    design: Design = "chosen"
    overall_accuracy_margin: float | None = None
    overall_accuracy_interval: list[float] | None = None
    strata: dict[str, int] | None = field(default=None, repr=False)
    seen_count: int | None = 0
    includes_seen: bool = False

    @property
    def sample_count(self) -> int:
        """The number of points or pixels that were scored."""
        return int(self.confusion.sum())

    @property
    def unit(self) -> str:
        """What `sample_count` and `seen_count` count."""
        return "points" if self.reference_kind == "points" else "pixels"

    @property
    def mean_iou(self) -> float:
        """The mean intersection over union of the classes that the reference has."""
        return float(np.mean([row["iou"] for row in self.per_class.values() if row["iou"] is not None]))

    @property
    def has_estimates(self) -> bool:
        """Whether the figures hold for the whole map, and so come with estimated areas and intervals."""
        return self.design != "chosen"

    @property
    def limits(self) -> str:
        """What the figures stand for, in words."""
        text = _BASES[self.design]
        if self.strata:
            text += " They were drawn within the classes of another map, and are weighted by those."
        if self.seen_count is None and self.design != "sample":
            text += " The map records no training ground, so any that the reference holds flatters it."
        if self.seen_count:
            course = "included, which flatters it" if self.includes_seen else "left out"
            text += f" {self.seen_count:,} {self.unit} on ground that trained the map are {course}."
        return text

    @property
    def next_step(self) -> str:
        """How to get estimates, if there are none."""
        step = "For areas with intervals, label a sample: keras-rs assess MAP --sample 300 --out DIR"
        if self.reference_kind == "points":
            step += "\nIf these points were drawn at random, assess them with --probability-sample."
        return "" if self.has_estimates else step

    def to_dict(self) -> dict[str, Any]:
        """The content of `metrics.json`."""
        names = (
            *("overall_accuracy", "overall_accuracy_margin", "overall_accuracy_interval", "mean_iou"),
            *("sample_count", "seen_count", "includes_seen", "reference_kind", "design", "limits"),
            *("strata", "class_names", "per_class"),
        )
        return {name: getattr(self, name) for name in names} | {"confusion": self.confusion.tolist()}


class Strata(NamedTuple):
    """How a sample was drawn: each point's stratum, and each stratum's area and possible map classes."""

    of_points: np.ndarray
    areas: np.ndarray
    may_hold: np.ndarray
    names: Sequence[str] = ()


class _Total(NamedTuple):
    """A share of the map, with its standard error and how far its interval reaches down and up."""

    value: np.ndarray
    error: np.ndarray
    down: np.ndarray
    up: np.ndarray

    @property
    def interval(self) -> np.ndarray:
        return np.column_stack([self.value - self.down, self.value + self.up]).clip(0, 1)


def estimate(
    class_names: Sequence[str],
    counts: np.ndarray,
    mapped: np.ndarray,
    kind: Kind,
    in_metres: bool = True,
    estimates: Estimates | None = None,
) -> Assessment:
    """Assesses a map from `counts` by its class and the reference's, and each class's `mapped` area.

    Without `estimates`, the accuracies are plain shares of the counts.
    """
    matrix, estimated, overall = estimates or (counts, {}, {})
    hits = np.diag(matrix)
    truth = matrix.sum(axis=0)
    # Of a class that chosen shapes lack, only the mistakes can be seen.
    said = np.where((truth > 0) | (estimates is not None), matrix.sum(axis=1), np.nan)
    with np.errstate(invalid="ignore"):
        figures = {
            "users_accuracy": hits / said,
            "producers_accuracy": hits / truth,
            "iou": hits / (said + truth - hits),
            "mapped_share": mapped / mapped.sum(),
            "map_samples": counts.sum(axis=1),
            "reference_samples": counts.sum(axis=0),
        }
    figures |= dict.fromkeys(_ESTIMATES, np.full(len(mapped), np.nan)) | estimated
    per_class = {
        name: {key: None if np.isnan(row[at]).any() else row[at].tolist() for key, row in figures.items()}
        for at, name in enumerate(class_names)
    }
    areas = pd.DataFrame({"class": list(class_names), "mapped_m2": np.where(in_metres, mapped, np.nan)})
    total = areas["mapped_m2"].sum(skipna=False)
    areas["estimated_m2"] = total * figures["estimated_share"]
    areas["margin_m2"] = total * figures["share_margin"]
    areas["low_m2"], areas["high_m2"] = total * np.broadcast_to(figures["share_interval"].T, (2, len(hits)))
    accuracy = float(hits.sum() / matrix.sum())
    return Assessment(list(class_names), counts, kind, accuracy, per_class, areas, **overall)


def from_census(scored: np.ndarray, labelled: np.ndarray, mapped: np.ndarray) -> Estimates:
    """From areas by map class and reference class. The unlabelled rest is taken to be as `mapped`."""
    unlabelled = (mapped - labelled.sum(axis=1)).clip(0) / mapped.sum()
    doubt = round(float(unlabelled.sum()), 9)
    least = labelled.sum(axis=0) / mapped.sum()
    figures = {
        "estimated_share": least + unlabelled,
        "share_margin": np.zeros(len(least)),
        "share_interval": np.column_stack([least, least + doubt]).clip(0, 1),
    }
    low = float(np.trace(scored) / scored.sum() * (1 - doubt))
    return scored, figures, {"design": "census", "overall_accuracy_interval": [low, low + doubt]}


def from_sample(said: np.ndarray, truth: np.ndarray, is_scored: np.ndarray, strata: Strata) -> Estimates:
    """From each point's class in the map and in the reference. Unscored points count for the areas alone."""
    may_hold = strata.may_hold
    in_map = said[:, None] == np.arange(may_hold.shape[1])
    in_reference = truth[:, None] == np.arange(may_hold.shape[1])
    areas = _total(strata.areas[:, None] / strata.areas.sum(), strata.of_points, in_reference, may_hold)
    margins = _Z_95 * areas.error
    figures = {"estimated_share": areas.value, "share_margin": margins, "share_interval": areas.interval}

    counts = np.bincount(strata.of_points, minlength=len(may_hold))
    weights = strata.areas[strata.of_points] / counts[strata.of_points] * is_scored
    scored_areas = np.where(counts > 0, np.bincount(strata.of_points, weights, len(counts)), strata.areas)

    def total(is_counted: np.ndarray, is_possible: np.ndarray | bool = True) -> _Total:
        shares = scored_areas[:, None] / scored_areas.sum() * is_possible
        return _total(shares, strata.of_points[is_scored], is_counted[is_scored], 0)

    hits = total(in_map & in_reference, may_hold)
    committed = total(in_map & ~in_reference, may_hold)
    omitted = total(in_reference & ~in_map, may_hold.sum(axis=1, keepdims=True) > may_hold)
    for name, misses, both in (
        ("users_accuracy", committed, total(in_map, may_hold)),
        ("producers_accuracy", omitted, total(in_reference)),
    ):
        figures[f"{name}_margin"], figures[f"{name}_interval"] = _ratio(hits, misses, both)
    accuracy = total((said == truth)[:, None])
    overall = {
        "design": "sample",
        "overall_accuracy_margin": _Z_95 * accuracy.error.item(),
        "overall_accuracy_interval": accuracy.interval[0].tolist(),
        "strata": dict(zip(strata.names, counts.tolist(), strict=False)) or None,
    }
    return (in_map.T * weights) @ in_reference, figures, overall


def _total(weights: np.ndarray, strata: np.ndarray, is_counted: np.ndarray, prior: Any) -> _Total:
    """The share of the map for each column of `is_counted`. A stratum without points has the share `prior`.

    Each stratum gets the exact interval of Clopper and Pearson, which is not empty if no point was counted.
    Their reaches add in squares, as in Zou and Donner (2008), https://doi.org/10.1002/sim.3095.
    """
    counts = np.zeros((len(weights), is_counted.shape[1]))
    np.add.at(counts, strata, is_counted)
    n = np.bincount(strata, minlength=len(counts))[:, None]
    p = np.where(n > 0, counts / n.clip(1), prior)
    low = np.where(counts > 0, betaincinv(counts.clip(1), n - counts + 1, _TAIL), 0)
    high = np.where(counts < n, betaincinv(counts + 1, (n - counts).clip(1), 1 - _TAIL), 1)
    variances = np.where(n > 1, p * (1 - p) / (n - 1).clip(1), _LARGEST_VARIANCE)
    spreads = (np.linalg.norm(weights * part, axis=0) for part in (np.sqrt(variances), p - low, high - p))
    return _Total((weights * p).sum(axis=0), *spreads)


def _ratio(a: _Total, b: _Total, both: _Total) -> tuple[np.ndarray, np.ndarray]:
    """The margin and the interval of r = a / (a + b), from those of (1 - r) a - r b, which is then 0."""
    # Minus the correlation: within a stratum, each hit is a miss less. Where it is unknown, the worst.
    covariance = (both.error**2 - a.error**2 - b.error**2) / 2
    product = a.error * b.error
    opposition = np.divide(-covariance, product, out=np.ones(len(product)), where=product > 0).clip(0, 1)

    def least(a: _Total, b: _Total) -> np.ndarray:
        """The r at which the interval ends at 0. That is a quadratic in r / (1 - r)."""
        constant = np.maximum(a.value**2 - a.down**2, 0)
        linear = a.value * b.value + opposition * a.down * b.up
        root = np.sqrt(np.maximum(linear**2 - (b.value**2 - b.up**2) * constant, 0))
        return np.divide(constant, constant + linear + root, out=np.zeros(len(root)), where=constant > 0)

    whole = np.where(a.value + b.value > 0, a.value + b.value, np.nan)
    of_hits = b.value / whole * a.error
    of_misses = a.value / whole * b.error
    error = np.sqrt(of_hits**2 + of_misses**2 + 2 * opposition * of_hits * of_misses) / whole
    return _Z_95 * error, np.where(np.isnan(whole), np.nan, [least(a, b), 1 - least(b, a)]).T
