"""The benchmark's charts: accuracy against time, against a swept setting, and against labels."""

import itertools
import json
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Annotation
from matplotlib.ticker import LogLocator
from matplotlib.transforms import Bbox

from keras_rs.training.settings import setting_text

COLOUR = "#1f6f8b"
PUBLISHED_COLOUR = "#d9822b"
_ACCURACY = "overall accuracy (%)"
_BARS = (
    "Bars: 95% interval of the difference from the first (dashed).\nA bar clears that line where p < 0.05."
)
_LONGEST_TICK = 16
_SIDES = ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1))


class Point(NamedTuple):
    """A method's means over its splits, in percent.

    `margin` is half of the 95% interval of its difference from the first method, by the table's test.
    """

    rank: int
    model: str
    recipe: str
    settings: dict[str, Any]
    seconds: float
    accuracy: float
    margin: float
    published: float | None = None


def time_chart(points: Sequence[Point], axis: str = _ACCURACY) -> Figure:
    """Accuracy against training time."""
    figure = Figure(figsize=(9, 4.5), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="training time (s)", ylabel=axis, ymargin=0.1)
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
    places = [(max(point.seconds, 0.1), point.accuracy) for point in points]
    seconds = [place[0] for place in places]
    room = max((max(seconds) / min(seconds)) ** 0.15, 1.6)  # Also where all took the same time.
    axes.set_xlim(min(seconds) / room, max(seconds) * room)
    _draw_points(axes, seconds, points)
    figure.draw_without_rendering()
    taken = [Bbox.from_bounds(x - 4, y - 4, 8, 8) for x, y in axes.transData.transform(places)]
    for point, place in zip(points, places, strict=True):
        name = f"{point.rank}. {point.model if point.model.isascii() else ''}"  # The font may lack a script.
        label = axes.annotate(name, place, (0, 0), textcoords="offset points", size=9, parse_math=False)
        label.set_bbox({"color": "white", "pad": 0})
        clearest = min(_SIDES, key=lambda side: _clashes(_moved(label, *side), axes.bbox, taken))
        taken.append(_moved(label, *clearest))
    return figure


def _draw_points(axes: Axes, xs: Sequence[float], points: Sequence[Point], line: str = "") -> None:
    """The accuracies, with bars if the method that those refer to is among them."""
    accuracies = [point.accuracy for point in points]
    margins = [point.margin for point in points]
    first = min(points, key=lambda point: point.rank)
    axes.plot(xs, accuracies, f"o{line}", color=COLOUR, label="measured")
    axes.spines[["top", "right"]].set_visible(False)
    if any(margins) and not first.margin:
        axes.errorbar(xs, accuracies, margins, fmt="none", color=COLOUR)
        axes.axhline(first.accuracy, color="grey", linestyle="--", linewidth=0.8)
        axes.set_title(_BARS, loc="right", size=9, color="dimgrey")


def _moved(label: Annotation, right: int, up: int) -> Bbox:
    """Puts a label on one side of its point, and returns what it then covers."""
    label.set(ha=("center", "left", "right")[right], va=("center", "bottom", "top")[up])
    label.set_position((6 * right, 4 * up))
    return label.get_window_extent()


def _clashes(label: Bbox, frame: Bbox, taken: Sequence[Bbox]) -> tuple[bool, int]:
    """Whether a label leaves the frame, and how much else it covers."""
    return frame.count_contains(label.corners()) < 4, label.count_overlaps(taken)


class CurvePoint(NamedTuple):
    """A method's mean accuracy with so many labelled scenes, and its 95% interval, in percent."""

    labels: float
    accuracy: float
    low: float
    high: float


class Curve(NamedTuple):
    """Each method's accuracy on one data set, as the labels grow."""

    title: str
    axis: str
    lines: dict[str, list[CurvePoint]]


def curve_chart(curves: Sequence[Curve]) -> Figure:
    """Accuracy against the number of labelled scenes, in a panel for each data set."""
    figure = Figure(figsize=(7, 4.2 * len(curves)), layout="constrained")
    for axes, curve in zip(figure.subplots(len(curves), squeeze=False).flat, curves, strict=True):
        axes.set(xscale="log", xlabel="labelled scenes", ylabel=curve.axis)
        axes.set_title(curve.title if curve.title.isascii() else "", loc="left", parse_math=False)
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_title("Bars: 95% interval of the mean", loc="right", size=9, color="dimgrey")
        handles = []
        for points, marker in zip(curve.lines.values(), itertools.cycle("os^Dv<>")):
            labels, accuracy, low, high = np.array(sorted(points)).T
            bars = [accuracy - low, high - accuracy]
            handles.append(axes.errorbar(labels, accuracy, bars, marker=marker, capsize=3))
        names = [name if name.isascii() else f"row {row}" for row, name in enumerate(curve.lines, 1)]
        for text in axes.legend(handles, names, frameon=False).get_texts():
            text.set_parse_math(False)
        ticks = sorted({round(point.labels) for points in curve.lines.values() for point in points})
        axes.set_xticks(ticks, map(str, ticks))
        axes.minorticks_off()
    return figure


def sweeps(points: Sequence[Point]) -> list[tuple[str, list[Point]]]:
    """Each setting in which some methods alone differ, with those methods. Numbers come in order."""
    groups = defaultdict(list)
    for point in points:
        for key in point.settings:
            others = json.dumps(point.settings | {key: None}, sort_keys=True)
            groups[key, point.model, point.recipe, others].append(point)
    for (key, *_), group in groups.items():
        group.sort(key=lambda point: _numbers(point.settings[key]))
    return [(key, group) for (key, *_), group in groups.items() if len(group) > 1]


def sweep_chart(key: str, points: Sequence[Point], axis: str = _ACCURACY) -> Figure:
    """Accuracy against the value of one setting, beside the paper's curve if it has one."""
    figure = Figure(figsize=(9, 3), layout="constrained")
    axes = figure.add_subplot(ylabel=axis)
    axes.set_xlabel(f"{key} of {points[0].model}", parse_math=False)
    line = "-" if all(_numbers(point.settings[key]) for point in points) else ""
    _draw_points(axes, range(len(points)), points, line)
    figures = [math.nan if point.published is None else point.published for point in points]
    # The same figure all along is the method's, and says nothing of this setting.
    if len({point.published for point in points}) > 1:
        axes.plot(figures, f"s{line * 2}", color=PUBLISHED_COLOUR, label="published")
        axes.legend(frameon=False)
    axes.set_xticks(range(len(points)), [_tick(key, point) for point in points], parse_math=False)
    axes.set_xlim(-0.5, len(points) - 0.5)
    return figure


def _numbers(value: Any) -> list[float]:
    return [item for item in (value if isinstance(value, list) else [value]) if isinstance(item, int | float)]


def _tick(key: str, point: Point) -> str:
    """The value, or its row of the table if it is long or the chart's font may lack its script."""
    text = setting_text(point.settings[key])
    return text if text.isascii() and len(text) <= _LONGEST_TICK else f"row {point.rank}"
