"""Shows scenes: as a table in a notebook, and as a grid of pictures."""

import html
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GRID_COLUMNS = 12
_PANEL_INCHES = 1.1


def count_table(caption: str, columns: Mapping[str, Mapping[str, int]]) -> str:
    """HTML with a row for each class, from each column's counts by class."""
    head, body = "".join(f"<th>{name}</th>" for name in ("class", *columns)), ""
    for name in next(iter(columns.values())):
        cells = "".join(f"<td>{counts[name]}</td>" for counts in columns.values())
        body += f"<tr><th>{html.escape(name)}</th>{cells}</tr>"
    return (
        f"<table><caption>{html.escape(caption)}</caption>"
        f"<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
    )


def scene_grid(shown: Mapping[str, Sequence[int]], picture: Callable[[int], np.ndarray]) -> "Figure":
    """The pictures of each class's scenes in a strip under its name, with a few strips to a row."""
    from keras_rs.pages.figures import Figure  # Matplotlib is slow to import.

    length = max(map(len, shown.values()))
    across = min(len(shown), max(1, _GRID_COLUMNS // length))
    down = math.ceil(len(shown) / across)
    size = _PANEL_INCHES * across * length, (_PANEL_INCHES + 0.3) * down
    figure = Figure(figsize=size)
    figure.subplots_adjust(left=0.01, right=0.99, bottom=0.01, top=1 - 0.3 / size[1], wspace=0.05, hspace=0.3)
    panels = figure.add_gridspec(down, across * length)
    for strip, (name, indexes) in enumerate(shown.items()):
        for column, index in enumerate(indexes):
            axes = figure.add_subplot(panels[strip * length + column])
            axes.imshow(picture(index))
            axes.set_axis_off()
            if not column:
                axes.set_title(name, loc="left", fontsize=9, parse_math=False)
    return figure
