"""The metrics for scenes that have several labels each."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from sklearn import metrics

from keras_rs.data.class_names import split_classes
from keras_rs.errors import KerasRSError
from keras_rs.evaluation.metrics import Result, class_rates, number


@dataclass(frozen=True, eq=False)
class MultiLabelEvaluation(Result):
    """A multi-label model's results on labelled scenes, as `evaluate` returns them.

    Every rate is a fraction. A notebook shows it as a table.

    Attributes:
        mean_average_precision: The mean of the labels' average precisions, over the labels that some
            scene has. It needs no thresholds.
        micro_f1: F1 over all pairs of a scene and a label.
        macro_f1: The mean F1 of the labels that occur in the truth or the predictions.
        exact_match: The share of scenes whose every label is right.
        loss: The mean binary cross-entropy, per scene and label.
        scene_count: The number of scenes.
        class_names: The model's labels.
        not_evaluated: The labels that no scene has.
        per_class: `average_precision`, `precision`, `recall`, `f1` and `support` by label; None where one
            is undefined.
        predictions: The table of `predictions.csv`. A scene's labels are joined by `|`.

    Examples:
        >>> import keras_rs
        >>> result = keras_rs.evaluate("model.keras", "scenes")
        >>> isinstance(result, keras_rs.MultiLabelEvaluation)  # This model gives one class a scene.
        False
    """

    mean_average_precision: float
    micro_f1: float
    macro_f1: float
    exact_match: float
    loss: float
    scene_count: int
    class_names: list[str] = field(repr=False)
    not_evaluated: list[str] = field(repr=False)
    per_class: dict[str, dict[str, float | None]] = field(repr=False)
    predictions: pd.DataFrame = field(repr=False)

    def summary(self) -> str:
        """The main metrics, as two lines of text."""
        return (
            f"Mean average precision {self.mean_average_precision:.2%} on {self.scene_count} scenes\n"
            f"Micro F1 {self.micro_f1:.3f}, macro F1 {self.macro_f1:.3f}, "
            f"every label right for {self.exact_match:.2%}"
        )


def indicators(cells: Iterable[Any], class_names: Sequence[str], multi_label: bool = True) -> np.ndarray:
    """Whether each cell of a column of labels names each class, as scenes x classes."""
    texts = [cell if isinstance(cell, str) else "" for cell in cells]
    named = [set(split_classes(text)) if multi_label else {text} for text in texts]
    return np.array([[name in names for name in class_names] for names in named], bool)


def measure_labels(predictions: pd.DataFrame, class_names: Sequence[str]) -> MultiLabelEvaluation:
    """Computes every figure from a table of labelled predictions."""
    truth, chosen = (indicators(predictions[column], class_names) for column in ("label", "predicted"))
    probabilities = predictions[[f"p_{name}" for name in class_names]].to_numpy(np.float64)
    if not truth.any():
        raise KerasRSError("None of the test scenes has a label, so there is nothing to find. Add others.")
    precisions = [
        metrics.average_precision_score(has, score) if has.any() else np.nan
        for has, score in zip(truth.T, probabilities.T, strict=True)
    ]
    rates = class_rates(truth, chosen, class_names)
    return MultiLabelEvaluation(
        mean_average_precision=float(np.nanmean(precisions)),
        micro_f1=float(metrics.f1_score(truth, chosen, average="micro")),
        macro_f1=float(metrics.f1_score(truth, chosen, average="macro", zero_division=np.nan)),
        exact_match=float((truth == chosen).all(axis=1).mean()),
        loss=float(metrics.log_loss(truth.ravel(), probabilities.ravel(), labels=[False, True])),
        scene_count=len(truth),
        class_names=list(class_names),
        not_evaluated=[name for name, has in zip(class_names, truth.T, strict=True) if not has.any()],
        per_class={
            name: {"average_precision": number(precision), **rates[name]}
            for name, precision in zip(class_names, precisions, strict=True)
        },
        predictions=predictions,
    )
