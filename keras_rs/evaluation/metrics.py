"""The metrics by which a classifier is judged, with one class a scene or with several labels."""

import html
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.stats
from sklearn import metrics

from keras_rs.errors import KerasRSError
from keras_rs.scenes.class_names import split_classes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CALIBRATION_BINS = 15


@dataclass(frozen=True, eq=False, kw_only=True)
class Result(ABC):
    """What the evaluations of single-label and of multi-label models share.

    Attributes:
        scene_count: The number of scenes that were scored.
        class_names: The model's classes.
        not_evaluated: The classes that no scene has.
        per_class: `precision`, `recall`, `f1` and `support` by class, and with several labels also
            `average_precision`. None stands where one is undefined.
        predictions: The table of `predictions.csv`. A scene's labels are joined by `|`.
        left_out: How many more scenes were not scored, because the model has seen their ground. None means
            that the model does not record what it has seen.
        include_seen: Whether seen scenes were scored too, which makes the figures too good.
    """

    scene_count: int
    class_names: list[str] = field(repr=False)
    not_evaluated: list[str] = field(repr=False)
    per_class: dict[str, dict[str, float | None]] = field(repr=False)
    predictions: pd.DataFrame = field(repr=False)
    left_out: int | None = 0
    include_seen: bool = False

    @abstractmethod
    def summary(self) -> str:
        """The main metrics, as lines of text."""

    def _scored(self) -> str:
        if self.include_seen:
            return f"{self.scene_count} scenes, seen ones included"
        if self.left_out:
            return f"{self.scene_count} scenes; {self.left_out} seen ones are left out"
        return f"{self.scene_count} scenes"

    def to_dict(self) -> dict[str, Any]:
        """The content of `metrics.json`."""
        return {
            key: value.tolist() if isinstance(value, np.ndarray) else value
            for key, value in vars(self).items()
            if key != "predictions"
        }

    def to_frame(self) -> pd.DataFrame:
        """`per_class` as a table, with a row per class."""
        return pd.DataFrame.from_dict(self.per_class, orient="index", dtype=float).astype({"support": int})

    def _repr_html_(self) -> str:
        lines = "<br>".join(map(html.escape, self.summary().splitlines()))
        return f"<p>{lines}</p>" + self.to_frame().to_html(float_format="{:.1%}".format, na_rep="n/a")


@dataclass(frozen=True, eq=False)
class Evaluation(Result):
    """A model's results on labelled scenes, as `evaluate` returns them.

    Every rate is a fraction. A notebook shows it as a table.

    Attributes:
        overall_accuracy: The share of scenes that got their own class.
        overall_accuracy_interval: Its 95% interval, which is wider where scenes are the same ground.
        average_accuracy: The mean recall of the classes that have scenes.
        kappa: Cohen's; None if truth and predictions hold only one class.
        macro_f1: Over the classes that occur in the truth or the predictions.
        loss: The mean cross-entropy.
        calibration_error: The mean gap between confidence and accuracy, in 15 equal bins.
        confusion: Counts, with the true class as the row, in the order of `class_names`.

    Examples:
        >>> import keras_rs
        >>> result = keras_rs.evaluate("model.keras", "scenes", include_seen=True)
        >>> result.to_frame()["support"].to_dict()
        {'checks': 8, 'smooth': 8, 'stripes': 8}
        >>> result.plot_confusion().savefig("confusion.png")
    """

    overall_accuracy: float
    overall_accuracy_interval: tuple[float, float]
    average_accuracy: float
    kappa: float | None
    macro_f1: float
    loss: float
    calibration_error: float
    confusion: np.ndarray = field(repr=False)

    def summary(self) -> str:
        """The main metrics, as two lines of text."""
        low, high = self.overall_accuracy_interval
        kappa = "n/a" if self.kappa is None else f"{self.kappa:.3f}"
        return (
            f"Overall accuracy {self.overall_accuracy:.2%} (95%: {low:.1%} to {high:.1%}) "
            f"on {self._scored()}\n"
            f"Average accuracy {self.average_accuracy:.2%}, kappa {kappa}, macro F1 {self.macro_f1:.3f}"
        )

    def plot_confusion(self) -> "Figure":
        """The confusion matrix, as a Matplotlib figure."""
        from keras_rs.pages.figures import confusion_matrix  # Matplotlib is slow to import.

        return confusion_matrix(self.confusion, self.class_names)


def measure(
    predictions: pd.DataFrame, class_names: Sequence[str], groups: np.ndarray | None = None
) -> Evaluation:
    """Computes every figure from a table of labelled predictions. `groups` has a number for each row."""
    indexes = {name: index for index, name in enumerate(class_names)}
    truth, guess = (predictions[column].map(indexes).to_numpy(int) for column in ("label", "predicted"))
    probabilities = predictions[[f"p_{name}" for name in class_names]].to_numpy(np.float64)
    count = len(truth)
    confusion = metrics.confusion_matrix(truth, guess, labels=np.arange(len(class_names)))
    per_class = class_rates(truth, guess, class_names)
    means = pd.DataFrame(per_class, dtype=float).mean(axis=1)
    return Evaluation(
        overall_accuracy=float(np.mean(truth == guess)),
        overall_accuracy_interval=accuracy_interval(truth == guess, groups),
        average_accuracy=float(means["recall"]),
        kappa=float(metrics.cohen_kappa_score(truth, guess)) if len({*truth, *guess}) > 1 else None,
        macro_f1=float(means["f1"]),
        loss=float(-np.log(probabilities[np.arange(count), truth].clip(np.finfo(float).eps)).mean()),
        calibration_error=calibration_error(probabilities.max(axis=1), truth == guess),
        scene_count=count,
        class_names=list(class_names),
        not_evaluated=[name for name, rates in per_class.items() if not rates["support"]],
        per_class=per_class,
        confusion=confusion,
        predictions=predictions,
    )


def accuracy_interval(is_right: np.ndarray, groups: np.ndarray | None = None) -> tuple[float, float]:
    """The 95% interval: Wilson's, or for scenes in groups that of Korn and Graubard (1998).

    A group's scenes tend to be right or wrong together, so their count is divided by the design effect. A few
    groups can hide how alike their scenes are, so its estimate starts from groups that are all alike.
    """
    count = len(is_right)
    members = np.arange(count) if groups is None else np.unique(groups, return_inverse=True)[1]
    sizes = np.bincount(members)
    if len(sizes) == count:
        interval = scipy.stats.binomtest(int(np.sum(is_right)), count).proportion_ci(method="wilson")
        return float(interval.low), float(interval.high)
    accuracy = np.mean(is_right)
    residuals = np.bincount(members, is_right - accuracy)
    usual_size = sizes @ sizes / count
    effect = (residuals @ residuals + usual_size**2) / (count * accuracy * (1 - accuracy) + usual_size)
    uncertainty = scipy.stats.t.ppf(0.975, count / usual_size + 2) / scipy.stats.norm.ppf(0.975)
    effective_count = count / max(effect, 1) / uncertainty**2
    right = effective_count * accuracy
    wrong = effective_count - right
    low = scipy.stats.beta.ppf(0.025, right, wrong + 1) if right else 0.0
    high = scipy.stats.beta.ppf(0.975, right + 1, wrong) if wrong else 1.0
    return float(low), float(high)


def class_rates(
    truth: np.ndarray, guess: np.ndarray, class_names: Sequence[str]
) -> dict[str, dict[str, float | None]]:
    """Each class's precision, recall, F1 and support, from class indexes or from scenes x labels."""
    columns = metrics.precision_recall_fscore_support(
        truth, guess, labels=np.arange(len(class_names)), average=None, zero_division=np.nan
    )
    per_class = {}
    for name, precision, recall, f1, count in zip(class_names, *columns, strict=True):
        rates = {"precision": number(precision), "recall": number(recall), "f1": number(f1)}
        per_class[name] = rates | {"support": int(count)}
    return per_class


def number(value: float) -> float | None:
    """A value for JSON, which has no NaN."""
    return None if np.isnan(value) else float(value)


def calibration_error(confidence: np.ndarray, is_right: np.ndarray) -> float:
    """The expected calibration error."""
    bins = np.minimum((confidence * CALIBRATION_BINS).astype(int), CALIBRATION_BINS - 1)
    return float(np.abs(np.bincount(bins, confidence - is_right)).sum() / len(confidence))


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

    Examples:
        >>> import keras_rs
        >>> result = keras_rs.evaluate("model.keras", "scenes", include_seen=True)
        >>> isinstance(result, keras_rs.MultiLabelEvaluation)  # This model gives one class a scene.
        False
    """

    mean_average_precision: float
    micro_f1: float
    macro_f1: float
    exact_match: float
    loss: float

    def summary(self) -> str:
        """The main metrics, as two lines of text."""
        return (
            f"Mean average precision {self.mean_average_precision:.2%} on {self._scored()}\n"
            f"Micro F1 {self.micro_f1:.3f}, macro F1 {self.macro_f1:.3f}, "
            f"every label right for {self.exact_match:.2%}"
        )


AnyEvaluation = Evaluation | MultiLabelEvaluation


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
    per_class = class_rates(truth, chosen, class_names)
    precisions = []
    for name, has, score in zip(class_names, truth.T, probabilities.T, strict=True):
        precisions.append(metrics.average_precision_score(has, score) if has.any() else np.nan)
        per_class[name] = {"average_precision": number(precisions[-1])} | per_class[name]
    return MultiLabelEvaluation(
        mean_average_precision=float(np.nanmean(precisions)),
        micro_f1=float(metrics.f1_score(truth, chosen, average="micro")),
        macro_f1=float(metrics.f1_score(truth, chosen, average="macro", zero_division=np.nan)),
        exact_match=float((truth == chosen).all(axis=1).mean()),
        loss=float(metrics.log_loss(truth.ravel(), probabilities.ravel(), labels=[False, True])),
        scene_count=len(truth),
        class_names=list(class_names),
        not_evaluated=[name for name, has in zip(class_names, truth.T, strict=True) if not has.any()],
        per_class=per_class,
        predictions=predictions,
    )
