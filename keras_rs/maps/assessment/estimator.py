"""A map's accuracy and areas, from a random sample, from a full reference, or from chosen shapes.

A sample goes through the stratified estimator of Stehman (2014). Where the strata are the map's own classes,
it is that of Olofsson et al. (2014).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import betaincinv

Kind = Literal["points", "polygons", "raster", "held-out shapes"]
Design = Literal["sample", "census", "chosen"]
_Z_95 = 1.96
_TAIL = 0.025
# The variance of a share that is estimated from one sample, at its worst.
_LARGEST_VARIANCE = 0.25
_ESTIMATES = (
    *("users_accuracy_margin", "users_accuracy_interval", "producers_accuracy_margin"),
    *("producers_accuracy_interval", "estimated_share", "share_margin", "share_interval"),
)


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
        basis: Why it has that design, in words.
        overall_accuracy_margin, overall_accuracy_interval: Those of the overall accuracy.
        strata: For a sample that was drawn on another map, the number of points in each class of that map.
        seen_count: How many points or pixels of the reference lie on ground that trained the map.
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
    basis: str = field(default="The shapes were chosen, and not drawn at random.", repr=False)
    overall_accuracy_margin: float | None = None
    overall_accuracy_interval: list[float] | None = None
    strata: dict[str, int] | None = field(default=None, repr=False)
    seen_count: int = 0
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
        text = self.basis
        if not self.has_estimates:
            text += (
                " As the reference is not a probability sample, the accuracy is that of the labelled "
                "shapes alone, and the areas are as mapped, with the map's errors in them."
            )
        if self.seen_count:
            course = "included, which flatters it" if self.includes_seen else "left out"
            text += f" {self.seen_count:,} {self.unit} on ground that trained the map are {course}."
        return text

    @property
    def next_step(self) -> str:
        """How to get estimates, if there are none."""
        if self.has_estimates:
            return ""
        return (
            "For the whole map's accuracy, and areas with intervals, label a random sample: "
            "keras-rs assess MAP --sample 300 --out DIR"
        )

    def to_dict(self) -> dict[str, Any]:
        """The content of `metrics.json`."""
        names = (
            *("overall_accuracy", "overall_accuracy_margin", "overall_accuracy_interval", "mean_iou"),
            *("sample_count", "seen_count", "includes_seen", "reference_kind", "design", "limits"),
            *("strata", "class_names", "per_class"),
        )
        return {name: getattr(self, name) for name in names} | {"confusion": self.confusion.tolist()}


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
    class_names: Sequence[str], counts: np.ndarray, mapped: np.ndarray, kind: Kind, in_metres: bool = True
) -> Assessment:
    """What any reference gives: plain shares of its samples, and the mapped areas.

    Args:
        class_names: The classes.
        counts: Samples by map class and reference class.
        mapped: Each class's mapped area.
        kind: What the reference is.
        in_metres: Whether `mapped` is in square metres, and not in pixels.
    """
    areas = pd.DataFrame({"class": list(class_names), "mapped_m2": np.where(in_metres, mapped, np.nan)})
    blank = Assessment(list(class_names), counts, kind, 0, {name: {} for name in class_names}, areas)
    figures = {
        "mapped_share": mapped / mapped.sum(),
        "map_samples": counts.sum(axis=1),
        "reference_samples": counts.sum(axis=0),
    }
    return _with_figures(blank, counts, figures | dict.fromkeys(_ESTIMATES, np.full(len(mapped), np.nan)))


def from_census(result: Assessment, scored: np.ndarray, labelled: np.ndarray) -> Assessment:
    """Adds what a reference of the whole map gives. Its unlabelled rest is taken to be as mapped.

    Args:
        result: What `estimate` gave.
        scored, labelled: Shares of the map, by map class and reference class: those to score, and all.
    """
    unlabelled = _mapped_shares(result) - labelled.sum(axis=1)
    doubt = round(max(float(unlabelled.sum()), 0), 9)
    least = labelled.sum(axis=0)
    figures = {
        "estimated_share": least + unlabelled.clip(0),
        "share_margin": np.zeros(len(least)),
        "share_interval": np.column_stack([least, least + doubt]).clip(0, 1),
    }
    result = _with_figures(result, scored, figures)
    low = result.overall_accuracy * (1 - doubt)
    basis = "The reference covers the whole map, so nothing is left to chance."
    return replace(result, design="census", basis=basis, overall_accuracy_interval=[low, low + doubt])


def from_sample(result: Assessment, points: pd.DataFrame) -> Assessment:
    """Adds what a probability sample gives.

    Args:
        result: What `estimate` gave.
        points: Each one's classes `said` and `truth`, and whether it `is_seen`. If they were not drawn in
            the map's classes, also its `stratum` and its `weight`, the area that it stands for.
    """
    classes = np.arange(len(result.class_names))
    said = points["said"].to_numpy()
    truth = points["truth"].to_numpy()
    if "stratum" in points:
        strata, names = points["stratum"].factorize(sort=True)
        result = replace(result, strata=dict(zip(names, np.bincount(strata).tolist(), strict=True)))
        weights = points["weight"].to_numpy()
        unsampled = np.zeros(len(names))
        is_own = None
    else:
        strata = said
        sizes = np.bincount(said, minlength=len(classes))
        weights = _mapped_shares(result)[said] / sizes[said]
        unsampled = _mapped_shares(result) * (sizes == 0)
        # In a class of the map, only that class can be hit or committed, and only others can be omitted.
        is_own = np.eye(len(classes), dtype=bool)

    def total(
        is_counted: np.ndarray, is_used: np.ndarray, is_possible: Any = None, prior: Any = None
    ) -> _Total:
        sizes = unsampled + np.bincount(strata[is_used], weights[is_used], len(unsampled))
        shares = sizes[:, None] / sizes.sum() * (1 if is_possible is None else is_possible)
        return _total(shares, strata[is_used], is_counted[is_used], 0 if prior is None else prior)

    is_scored = result.includes_seen | ~points["is_seen"].to_numpy()
    in_map = said[:, None] == classes
    in_reference = truth[:, None] == classes
    areas = total(in_reference, np.ones(len(said), bool), prior=is_own)
    figures = {
        "estimated_share": areas.value,
        "share_margin": _Z_95 * areas.error,
        "share_interval": areas.interval,
    }
    hits = total(in_map & in_reference, is_scored, is_own)
    committed = total(in_map & ~in_reference, is_scored, is_own)
    omitted = total(in_reference & ~in_map, is_scored, None if is_own is None else ~is_own)
    for name, misses, whole in (
        ("users_accuracy", committed, total(in_map, is_scored, is_own)),
        ("producers_accuracy", omitted, total(in_reference, is_scored)),
    ):
        figures[f"{name}_margin"], figures[f"{name}_interval"] = _ratio(hits, misses, whole)
    matrix = np.zeros(result.confusion.shape)
    np.add.at(matrix, (said, truth), weights * is_scored)
    accuracy = total((said == truth)[:, None], is_scored)
    return replace(
        _with_figures(result, matrix, figures),
        design="sample",
        overall_accuracy_margin=_Z_95 * accuracy.error.item(),
        overall_accuracy_interval=accuracy.interval[0].tolist(),
    )


def _mapped_shares(result: Assessment) -> np.ndarray:
    return np.array([row["mapped_share"] for row in result.per_class.values()])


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


def _with_figures(result: Assessment, matrix: np.ndarray, figures: dict[str, np.ndarray]) -> Assessment:
    """Sets the accuracies from amounts by map class and reference class, and these figures per class."""
    hits = np.diag(matrix)
    said = matrix.sum(axis=1)
    truth = matrix.sum(axis=0)
    # Of a class that chosen shapes lack, only the mistakes can be seen.
    is_judged = (truth > 0) | (matrix is not result.confusion)
    with np.errstate(invalid="ignore"):
        figures = {
            "users_accuracy": np.where(is_judged, hits / said, np.nan),
            "producers_accuracy": hits / truth,
            "iou": np.where(is_judged, hits / (said + truth - hits), np.nan),
        } | figures
    per_class = {
        name: row
        | {
            key: None if np.isnan(values[at]).any() else values[at].tolist()
            for key, values in figures.items()
        }
        for at, (name, row) in enumerate(result.per_class.items())
    }
    total = result.areas["mapped_m2"].sum(skipna=False)
    low, high = np.broadcast_to(figures["share_interval"].T, (2, len(hits)))
    areas = result.areas.assign(
        estimated_m2=total * figures["estimated_share"],
        margin_m2=total * figures["share_margin"],
        low_m2=total * low,
        high_m2=total * high,
    )
    return replace(
        result, overall_accuracy=float(hits.sum() / matrix.sum()), per_class=per_class, areas=areas
    )
