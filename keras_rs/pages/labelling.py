"""Writes `label.html`: a page that needs no server, on which scenes or points are labelled by key."""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from keras_rs.pages.rendering import render_page
from keras_rs.tables import NEEDS_ESCAPE

PAGE_NAME = "label.html"


class Item(NamedTuple):
    """A scene or a point. `cells` is its row in the saved table, without the label."""

    cells: Sequence[Any]
    caption: str
    pictures: Sequence[str]
    guess: str | None = None
    label: str = ""


def write_label_page(
    path: Path,
    items: Sequence[Item],
    columns: Sequence[str],
    class_names: Sequence[str],
    *,
    save_as: str,
    next_step: str,
    earlier: Sequence[Item] = (),
    views: Sequence[dict[str, Any]] = (),
    colours: Sequence[Sequence[int]] = (),
) -> None:
    """Writes the page.

    Args:
        path: The file to write.
        items: What is to be labelled, in order.
        columns: The names of an item's cells. The saved table has them, and then `label`.
        class_names: The classes that have a key from the start.
        save_as: The name of the saved table.
        next_step: A sentence on what to do with that table.
        earlier: Items with a label from an earlier round. The table starts with them, and they can be mended.
        views: For points, each picture's `side` in pixels, its `caption`, and whether it `isClose`.
        colours: Each class's red, green and blue.
    """
    items = [*earlier, *items]
    # The browser keeps the work under this and the page's address, so it outlasts a change of pictures.
    task = json.dumps([[(item.cells, item.label) for item in items], list(class_names)])
    data = {
        "task": hashlib.sha256(task.encode()).hexdigest()[:16],
        "items": [item._asdict() for item in items],
        "earlierCount": len(earlier),
        "columns": list(columns),
        "classes": list(class_names),
        "fileName": save_as,
        "views": views,
        "colours": ["rgb({} {} {})".format(*colour) for colour in colours],
        "needsEscape": NEEDS_ESCAPE.pattern,
    }
    path.write_text(render_page("pages/label.html", next_step=next_step, data=data), encoding="utf-8")
