"""Writes `label.html`: a page that needs no server, on which scenes or points are labelled by key."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from rasterio import warp
from rasterio.windows import Window

from keras_rs.errors import KerasRSError
from keras_rs.evaluation.pages import data_uri, render_page
from keras_rs.maps.labels.raster_labels import RasterLabels
from keras_rs.maps.source import open_source
from keras_rs.maps.windows import Read, reader
from keras_rs.progress import progress
from keras_rs.raster.georeferencing import WGS84, Georeferencing
from keras_rs.raster.imagery import Imagery
from keras_rs.raster.options import ReadOptions
from keras_rs.raster.writer import provenance
from keras_rs.tables import NEEDS_ESCAPE

PAGE_NAME = "label.html"
# The wide view reaches so many pixels from the point, and the close view is so many times nearer.
_WIDE_REACH = 160
_ZOOM = 6
_STRETCH_POINTS = 50
_AFTER_SAMPLE = "Then give that file to keras-rs assess, as the reference."
_AFTER_SUGGESTIONS = "Then give that file to keras-rs train-map, after your other labels."


class Item(NamedTuple):
    """A scene or a point. `cells` is its row in the saved table, without the label."""

    cells: Sequence[Any]
    caption: str
    pictures: Sequence[str]
    guess: str | None = None


def write_label_page(
    path: Path,
    items: Sequence[Item],
    columns: Sequence[str],
    class_names: Sequence[str],
    *,
    save_as: str,
    next_step: str,
    earlier_rows: Sequence[Sequence[str]] = (),
    views: Sequence[dict[str, Any]] = (),
    colours: Sequence[Sequence[int]] | None = None,
) -> None:
    """Writes the page.

    Args:
        path: The file to write.
        items: What is to be labelled, in order.
        columns: The names of an item's cells. The saved table has them, and then `label`.
        class_names: The classes that have a key from the start.
        save_as: The name of the saved table.
        next_step: A sentence on what to do with that table.
        earlier_rows: Labelled rows that the table starts with.
        views: For points, each picture's `side` in pixels and its `caption`. They get a crosshair, and
            the table keeps those without a label.
        colours: Each class's red, green and blue.
    """
    data = {
        "items": [item._asdict() for item in items],
        "header": [*columns, "label"],
        "classes": list(class_names),
        "earlierRows": earlier_rows,
    }
    # Pages on disk share the browser's storage, so the work is kept under the page's content.
    digest = hashlib.sha256(json.dumps(data).encode()).hexdigest()
    data |= {
        "storageKey": f"keras-rs-{digest[:16]}",
        "fileName": save_as,
        "views": views,
        "keepsUnlabelled": bool(views),
        "colours": ["rgb({} {} {})".format(*colour) for colour in colours or ()],
        "needsEscape": NEEDS_ESCAPE.pattern,
    }
    title = "Label the points" if views else "Label the scenes"
    path.write_text(render_page(PAGE_NAME, title=title, next_step=next_step, data=data), encoding="utf-8")


def write_point_page(
    path: Path,
    points: pd.DataFrame,
    read: Read,
    place: Georeferencing,
    rgb_bands: Sequence[int],
    class_names: Sequence[str],
    *,
    save_as: str,
    guesses: Sequence[str | None] | None = None,
    colours: Sequence[Sequence[int]] | None = None,
) -> None:
    """Writes the page for points on a raster, each in a close and a wide view.

    Args:
        path, class_names, save_as, colours: As in `write_label_page`.
        points: `x` and `y` in the raster's CRS. The other columns reach the saved table unseen.
        read: Gives a window of the raster, with NaN for what is missing.
        place: The raster's georeferencing.
        rgb_bands: The bands to show, counted from 1.
        guesses: The model's class for each point. An accuracy sample has none: they would sway its labels.
    """
    xs = points["x"].to_numpy(float)
    ys = points["y"].to_numpy(float)
    columns, rows = place.to_pixels(xs, ys) if place.is_placed else (xs, np.abs(ys))
    centres = np.floor(np.column_stack([rows, columns])).astype(int)
    if len(points) and not ((centres >= 0) & (centres < place.shape)).all(axis=1).any():
        raise KerasRSError("No point lies on the imagery. Check that it shows the same place as the map.")
    table = points.drop(columns="label", errors="ignore")
    resolution = place.ground_resolution()
    if resolution is not None:
        xs, ys = warp.transform(place.crs, WGS84, xs, ys)
        table = table.assign(x=xs, y=ys).rename(columns={"x": "longitude", "y": "latitude"})
    cells = table.astype(object).where(table.notna(), None).to_numpy().tolist()

    wide = min(_WIDE_REACH, max(place.shape) // 2)
    close = min(max(wide // _ZOOM, 4), wide)

    def surroundings(centre: np.ndarray) -> np.ndarray:
        return _around(read, place.shape, centre, wide, rgb_bands)

    # One stretch for all, so that water stays dark and a roof bright.
    sample = np.array([surroundings(centre)[::2, ::2] for centre in centres[:_STRETCH_POINTS]])
    sample = sample[np.isfinite(sample)]
    low, high = np.percentile(sample, [0.5, 99.5]) if sample.size else (0, 1)
    items = []
    with progress("Pictures", len(centres)) as advance:
        for index, centre in enumerate(centres):
            picture = np.nan_to_num((surroundings(centre) - low) / ((high - low) or 1)).clip(0, 1)
            middle = slice(wide - close, wide + close + 1)
            pictures = [data_uri(picture[middle, middle]), data_uri(picture, "jpeg")]
            caption = f"x {xs[index]:.8g}, y {ys[index]:.8g}"
            items.append(Item(cells[index], caption, pictures, None if guesses is None else guesses[index]))
            advance()
    write_label_page(
        path,
        items,
        list(table.columns),
        class_names,
        save_as=save_as,
        next_step=_AFTER_SAMPLE if guesses is None else _AFTER_SUGGESTIONS,
        views=[_view(2 * reach + 1, resolution) for reach in (close, wide)],
        colours=colours,
    )


@contextmanager
def open_imagery(raster: Path, map: Path) -> Iterator[tuple[Read, Georeferencing, Imagery]]:
    """Opens the imagery to show with a map, clouds and all. Yields its reader, its grid and its bands."""
    options = ReadOptions(keep_clouds=True, not_inputs=(map,))
    with open_source(raster, options) as (image, choice):
        names = tuple(image.tags.names[index] for index in choice.indexes)
        origin = provenance([(image.tags, choice)], options)
        unmeasured = Imagery(names, image.shape, "unknown", (), (), (), (), **origin)
        yield reader(image, choice, options), image.place, unmeasured


def write_sample_page(path: Path, points: pd.DataFrame, classified: RasterLabels, raster: Path) -> None:
    """Writes the page for an accuracy sample of a map, on imagery that may have any grid and CRS."""
    with open_imagery(raster, classified.path) as (read, place, imagery):
        if classified.place.crs and place.crs:
            xs, ys = warp.transform(classified.place.crs, place.crs, points["x"], points["y"])
            points = points.assign(x=xs, y=ys)
        write_point_page(
            path,
            points,
            read,
            place,
            imagery.rgb_bands,
            classified.class_names,
            save_as="sample_labelled.csv",
            colours=classified.colours,
        )


def _around(
    read: Read, shape: tuple[int, int], centre: np.ndarray, reach: int, rgb_bands: Sequence[int]
) -> np.ndarray:
    """The RGB pixels around a row and column, which stay in the middle even at the raster's edge."""
    picture = np.full((2 * reach + 1, 2 * reach + 1, 3), np.nan, np.float32)
    start = np.maximum(centre - reach, 0)
    end = np.minimum(centre + reach + 1, shape)
    if (start < end).all():
        window = Window.from_slices(*zip(start.tolist(), end.tolist(), strict=True))
        inside = tuple(map(slice, start - centre + reach, end - centre + reach))
        picture[inside] = read(window)[..., np.subtract(rgb_bands, 1)]
    return picture


def _view(side: int, resolution: float | None) -> dict[str, Any]:
    width = f"{side} px" if resolution is None else f"{side * resolution:,.0f} m"
    return {"side": side, "caption": f"{width} across"}
