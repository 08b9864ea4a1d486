"""The stratified estimator of Stehman (2014).

Where the strata are the map's own classes, it is that of Olofsson et al. (2014).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

Kind = Literal["points", "polygons", "raster", "held-out shapes"]
_Z_95 = 1.96
# The variance of a share that is estimated from one sample, at its worst.
_LARGEST_VARIANCE = 0.25


@dataclass(frozen=True, eq=False)
class Assessment:
    """A map's accuracy and areas, as `assess` returns them.

    Accuracies are fractions of the map's area. A margin is half of the 95% interval, and holds only for a
    probability sample. A figure that the reference cannot give is None.

    Attributes:
        class_names: The classes of the map and of the reference.
        confusion: Counts of points or pixels, with a row per map class and a column per reference class.
        reference_kind: "points", "polygons", "raster", or for `train_map`'s own labels "held-out shapes".
        overall_accuracy: The share of the map that is right.
        overall_accuracy_margin: Its margin.
        per_class: For each class `users_accuracy` and `producers_accuracy`, each with a `_margin`; `iou`;
            `mapped_share`, `estimated_share` and `share_margin`; and `map_samples` and `reference_samples`.
        areas: A row per class with `class`, `mapped_m2`, `estimated_m2` and `margin_m2`. The numbers
            are NaN for a map without a CRS.
        strata: For a sample that was drawn on another map, the number of points in each class of that map.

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
    overall_accuracy_margin: float
    per_class: dict[str, dict[str, Any]] = field(repr=False)
    areas: pd.DataFrame = field(repr=False)
    strata: dict[str, int] | None = field(default=None, repr=False)

    @property
    def sample_count(self) -> int:
        """The number of points or pixels that were compared."""
        return int(self.confusion.sum())

    @property
    def agreement(self) -> float:
        """The share of those on which map and reference agree, with no weighting by area."""
        return float(np.trace(self.confusion) / self.sample_count)

    @property
    def mean_iou(self) -> float:
        """The mean intersection over union of the classes that the sample met."""
        return float(np.mean([row["iou"] for row in self.per_class.values() if row["iou"] is not None]))

    @property
    def is_probability_sample(self) -> bool:
        """Whether the reference can be one. Only points can, and only if they were drawn at random."""
        return self.reference_kind == "points"

    @property
    def caveat(self) -> str:
        """When the margins hold, and how to get valid ones, in words."""
        if self.is_probability_sample:
            return self.limits
        return f"{self.limits} For valid margins, label the points that `keras-rs assess --sample N` draws."

    @property
    def limits(self) -> str:
        """When the margins hold, in words."""
        if self.strata is not None:
            return (
                "The points were drawn at random within the classes of another map, and are weighted by "
                "those. The margins hold only if the points had no part in making this map."
            )
        if self.is_probability_sample:
            return (
                "The margins hold only if the points are a probability sample, drawn at random "
                "over the map or within each of its classes."
            )
        if self.reference_kind == "held-out shapes":
            return (
                "Each shape counts as one sample in the margins. But shapes that someone chose are not "
                "a probability sample: they are clearer than most ground, so the map is probably less "
                "accurate, and the margins do not hold."
            )
        source = "Polygons are" if self.reference_kind == "polygons" else "A label raster is"
        return (
            f"{source} not a probability sample: neighbouring pixels are alike, so the margins are too "
            "narrow, and the estimates are biased unless the labelled places are typical of the map."
        )

    @property
    def thinly_sampled(self) -> list[str]:
        """The strata that hold fewer than two samples, and so widen every margin."""
        own = {name: row["map_samples"] for name, row in self.per_class.items() if row["mapped_share"]}
        return [name for name, count in (self.strata or own).items() if count < 2]

    def to_dict(self) -> dict[str, Any]:
        """The content of `metrics.json`."""
        accuracy, margin = self.overall_accuracy, self.overall_accuracy_margin
        return {
            "overall_accuracy": accuracy,
            "overall_accuracy_margin": margin,
            "overall_accuracy_interval": [max(accuracy - margin, 0), min(accuracy + margin, 1)],
            "mean_iou": self.mean_iou,
            "agreement": self.agreement,
            "sample_count": self.sample_count,
            "reference_kind": self.reference_kind,
            "caveat": self.caveat,
            "strata": self.strata,
            "class_names": self.class_names,
            "confusion": self.confusion.tolist(),
            "per_class": self.per_class,
        }


class Strata(NamedTuple):
    """The strata that points were drawn in, with their areas.

    `points` has a row per point: the indexes of its stratum, its map class and its reference class.
    """

    names: list[str]
    sizes: np.ndarray
    points: np.ndarray


def estimate(
    class_names: Sequence[str],
    counts: np.ndarray,
    mapped: np.ndarray,
    kind: Kind,
    in_metres: bool = True,
    cluster_size: float = 1.0,
    strata: Strata | None = None,
) -> Assessment:
    """Estimates from `counts` (map class x reference class) and each class's mapped area, in m² or pixels.

    In the margins, `cluster_size` samples count as one. Without `strata`, those are the map's classes.
    """
    counts, mapped = np.asarray(counts), np.asarray(mapped, float)
    # By stratum and class: the samples that have the class in the map, in the reference, and in both.
    if strata is None:
        sizes = mapped
        in_map, in_reference, in_both = np.diag(counts.sum(axis=1)), counts, np.diag(np.diag(counts))
        may_be_class: np.ndarray = np.eye(len(mapped), dtype=bool)
        may_be_other = ~may_be_class
    else:
        sizes = strata.sizes
        stratum, said, found = strata.points.T
        in_map, in_reference, in_both = np.zeros((3, len(sizes), len(mapped)), np.int64)
        np.add.at(in_map, (stratum, said), 1)
        np.add.at(in_reference, (stratum, found), 1)
        np.add.at(in_both, (stratum, said), said == found)
        may_be_class = may_be_other = np.ones(in_map.shape, bool)
    weights = sizes / sizes.sum()
    samples = in_reference.sum(axis=1, keepdims=True)
    p_map, p_reference, p_both = np.array([in_map, in_reference, in_both]) / np.maximum(samples, 1)

    def margin(mean: np.ndarray, mean_square: np.ndarray, spread: Any = 1) -> np.ndarray:
        """Of a weighted mean over the strata, of values that differ by `spread` at most."""
        variances = (mean_square - mean**2) / np.maximum(samples / cluster_size - 1, 1)
        variances = np.where(samples > 1, variances, _LARGEST_VARIANCE * spread**2)
        return _Z_95 * np.sqrt(np.maximum(weights**2 @ variances, 0))

    def ratio_margin(ratio: np.ndarray, p_whole: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """Of the `ratio` of the samples in both to those of a whole, by its residuals."""
        mean_square = p_both * (1 - ratio) ** 2 + (p_whole - p_both) * ratio**2
        residuals = margin(p_both - ratio * p_whole, mean_square, spread)
        return np.where(np.isnan(ratio), np.nan, residuals / (weights @ p_whole))

    hits = weights @ p_both
    # Of a class of the map without samples nothing is known: its area stays as mapped.
    unsampled = weights * (samples[:, 0] == 0) if strata is None else 0
    with np.errstate(invalid="ignore", divide="ignore"):
        users = hits / (weights @ p_map)
        producers = hits / (weights @ p_reference)
        producers_spread = may_be_class * (1 - producers) + may_be_other * producers
        columns = {
            "users_accuracy": users,
            "users_accuracy_margin": ratio_margin(users, p_map, may_be_class),
            "producers_accuracy": producers,
            "producers_accuracy_margin": ratio_margin(producers, p_reference, producers_spread),
            "iou": hits / (weights @ (p_map + p_reference - p_both)),
            "mapped_share": mapped / mapped.sum(),
            "estimated_share": weights @ p_reference + unsampled,
            "share_margin": margin(p_reference, p_reference),
            "map_samples": counts.sum(axis=1),
            "reference_samples": counts.sum(axis=0),
        }
    total = mapped.sum() if in_metres else np.nan
    areas = {
        "class": list(class_names),
        "mapped_m2": total * columns["mapped_share"],
        "estimated_m2": total * columns["estimated_share"],
        "margin_m2": total * columns["share_margin"],
    }
    per_class = {
        name: {key: None if np.isnan(values[at]) else values[at].item() for key, values in columns.items()}
        for at, name in enumerate(class_names)
    }
    p_right = p_both.sum(axis=1, keepdims=True)
    return Assessment(
        list(class_names),
        counts,
        kind,
        overall_accuracy=float(hits.sum() / (weights @ p_reference).sum()),
        overall_accuracy_margin=margin(p_right, p_right).item(),
        per_class=per_class,
        areas=pd.DataFrame(areas),
        strata=strata and dict(zip(strata.names, samples[:, 0].tolist(), strict=True)),
    )
