"""The metrics by which a classifier is judged."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import scipy.stats
from sklearn import metrics

CALIBRATION_BINS = 15


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A model's results on labelled scenes. Every rate is a fraction.

    Attributes:
        overall_accuracy_interval: Wilson's 95% interval.
        average_accuracy: The mean recall of the classes that have scenes.
        kappa: Cohen's; None if truth and predictions hold only one class.
        macro_f1: Over the classes that occur in the truth or the predictions.
        loss: The mean cross-entropy.
        calibration_error: The mean gap between confidence and accuracy, in 15 equal bins.
        per_class: `precision`, `recall`, `f1` and `support` by class; None where one is undefined.
        confusion: Counts, with the true class as the row, in the order of `class_names`.
        predictions: The table of `predictions.csv`.
    """

    overall_accuracy: float
    overall_accuracy_interval: tuple[float, float]
    average_accuracy: float
    kappa: float | None
    macro_f1: float
    loss: float
    calibration_error: float
    scene_count: int
    class_names: list[str] = field(repr=False)
    not_evaluated: list[str] = field(repr=False)
    per_class: dict[str, dict[str, float | None]] = field(repr=False)
    confusion: np.ndarray = field(repr=False)
    predictions: pd.DataFrame = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The content of `metrics.json`."""
        values = {key: value for key, value in vars(self).items() if key != "predictions"}
        return values | {"confusion": self.confusion.tolist()}


def measure(predictions: pd.DataFrame, class_names: Sequence[str]) -> Evaluation:
    """Computes every figure from a table of labelled predictions."""
    indexes = {name: index for index, name in enumerate(class_names)}
    truth, guess = (predictions[column].map(indexes).to_numpy(int) for column in ("label", "predicted"))
    probabilities = predictions[[f"p_{name}" for name in class_names]].to_numpy(np.float64)
    count, classes = len(truth), np.arange(len(class_names))
    confusion = metrics.confusion_matrix(truth, guess, labels=classes)
    *scores, support = metrics.precision_recall_fscore_support(
        truth, guess, labels=classes, zero_division=np.nan
    )
    rates, hits = dict(zip(("precision", "recall", "f1"), scores, strict=True)), confusion.trace()
    interval = scipy.stats.binomtest(int(hits), count).proportion_ci(method="wilson")
    return Evaluation(
        overall_accuracy=float(hits / count),
        overall_accuracy_interval=(float(interval.low), float(interval.high)),
        average_accuracy=float(np.nanmean(rates["recall"])),
        kappa=float(metrics.cohen_kappa_score(truth, guess)) if len({*truth, *guess}) > 1 else None,
        macro_f1=float(np.nanmean(rates["f1"])),
        loss=float(-np.log(probabilities[np.arange(count), truth].clip(np.finfo(float).eps)).mean()),
        calibration_error=calibration_error(probabilities.max(axis=1), truth == guess),
        scene_count=count,
        class_names=list(class_names),
        not_evaluated=[name for name, index in indexes.items() if not support[index]],
        per_class={
            name: {
                key: None if np.isnan(values[index]) else float(values[index])
                for key, values in rates.items()
            }
            | {"support": int(support[index])}
            for name, index in indexes.items()
        },
        confusion=confusion,
        predictions=predictions,
    )


def calibration_error(confidence: np.ndarray, is_right: np.ndarray) -> float:
    """The expected calibration error."""
    bins = np.minimum((confidence * CALIBRATION_BINS).astype(int), CALIBRATION_BINS - 1)
    return float(np.abs(np.bincount(bins, confidence - is_right)).sum() / len(confidence))
