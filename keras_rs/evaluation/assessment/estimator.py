"""The stratified estimator of Olofsson et al. (2014), with the map's classes as strata."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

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
        """When the margins hold, in words."""
        if self.is_probability_sample:
            return (
                "The margins hold only if the points are a probability sample, drawn at random "
                "over the map or within each of its classes."
            )
        if self.reference_kind == "held-out shapes":
            return (
                "Each shape counts as one sample in the margins. But shapes that someone chose are not "
                "a probability sample: they are clearer than most ground, so the map is probably less "
                "accurate, and the margins do not hold. For valid ones, label the points that "
                "`keras-rs assess --sample N` draws."
            )
        source = "Polygons are" if self.reference_kind == "polygons" else "A label raster is"
        return (
            f"{source} not a probability sample: neighbouring pixels are alike, so the margins are too "
            "narrow, and the estimates are biased unless the labelled places are typical of the map. "
            "For valid margins, label the points that `keras-rs assess --sample N` draws."
        )

    @property
    def thinly_sampled(self) -> list[str]:
        """The map's classes that hold fewer than two samples, and so widen every margin."""
        return [
            name for name, row in self.per_class.items() if row["mapped_share"] and row["map_samples"] < 2
        ]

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
            "class_names": self.class_names,
            "confusion": self.confusion.tolist(),
            "per_class": self.per_class,
        }


def estimate(
    class_names: Sequence[str],
    counts: np.ndarray,
    mapped: np.ndarray,
    kind: Kind,
    in_metres: bool = True,
    cluster_size: float = 1.0,
) -> Assessment:
    """Estimates from `counts` (map class x reference class) and each class's mapped area, in m² or pixels.

    In the margins, `cluster_size` samples count as one.
    """
    counts, mapped = np.asarray(counts), np.asarray(mapped, float)
    weights, samples = mapped / mapped.sum(), counts.sum(axis=1)
    # Of a stratum without samples nothing is known: its area stays as mapped, and accuracy is about the rest.
    fractions = counts / np.maximum(samples, 1)[:, None]
    cells = weights[:, None] * fractions
    found, unsampled = cells.sum(axis=0), weights * (samples == 0)
    variances = np.where(
        samples[:, None] > 1,
        fractions * (1 - fractions) / np.maximum(samples / cluster_size - 1, 1)[:, None],
        _LARGEST_VARIANCE,
    )
    cell_variances = weights[:, None] ** 2 * variances
    hits, hit_variances = np.diag(cells), np.diag(cell_variances)

    with np.errstate(invalid="ignore", divide="ignore"):
        producers = hits / found
        missed_variances = cell_variances.sum(axis=0) - hit_variances
        producers_variances = (
            (1 - producers) ** 2 * hit_variances + producers**2 * missed_variances
        ) / found**2
        columns = {
            "users_accuracy": np.where(samples > 0, np.diag(fractions), np.nan),
            "users_accuracy_margin": np.where(samples > 0, _margin(np.diag(variances)), np.nan),
            "producers_accuracy": producers,
            "producers_accuracy_margin": _margin(producers_variances),
            "iou": hits / (cells.sum(axis=1) + found - hits),
            "mapped_share": weights,
            "estimated_share": found + unsampled,
            "share_margin": _margin(cell_variances.sum(axis=0)),
            "map_samples": samples,
            "reference_samples": counts.sum(axis=0),
        }
    total = mapped.sum() if in_metres else np.nan
    areas = {
        "class": list(class_names),
        "mapped_m2": total * weights,
        "estimated_m2": total * columns["estimated_share"],
        "margin_m2": total * columns["share_margin"],
    }
    per_class = {
        name: {key: None if np.isnan(values[at]) else values[at].item() for key, values in columns.items()}
        for at, name in enumerate(class_names)
    }
    accuracy, margin = float(hits.sum() / cells.sum()), float(_margin(hit_variances.sum()))
    return Assessment(list(class_names), counts, kind, accuracy, margin, per_class, pd.DataFrame(areas))


def _margin(variance: np.ndarray) -> np.ndarray:
    return _Z_95 * np.sqrt(np.maximum(variance, 0))
