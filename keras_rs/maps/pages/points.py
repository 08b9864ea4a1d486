"""The page on which points are labelled, each in a close and a wide view of the imagery."""

import math
from collections.abc import Sequence
from itertools import repeat
from pathlib import Path

import numpy as np
import pandas as pd
from rasterio import warp

from keras_rs.errors import KerasRSError
from keras_rs.maps.labels.raster_labels import RasterLabels, placed
from keras_rs.maps.legend import class_colours
from keras_rs.maps.pages.backdrop import Backdrop
from keras_rs.maps.pages.grids import north_up, pixel_size
from keras_rs.pages.labelling import Item, write_label_page
from keras_rs.pages.rendering import data_uri
from keras_rs.progress import progress
from keras_rs.raster.georeferencing import WGS84
from keras_rs.raster.pictures import Stretch

# The wide view reaches so many pixels from the point, and the close view is so many times nearer.
_WIDE_REACH = 160
_ZOOM = 6
_STRETCH_POINTS = 24
_AFTER_SAMPLE = "Then give that file to keras-rs assess, as the reference."
_AFTER_SUGGESTIONS = "Then give that file to keras-rs train-map, after your other labels."


def write_point_page(
    path: Path,
    points: pd.DataFrame,
    classified: RasterLabels,
    backdrops: Sequence[Backdrop],
    guesses: Sequence[str] | None = None,
) -> None:
    """Writes the page for `points`, whose `x` and `y` are in the map's CRS. Their other columns stay unseen.

    Two backdrops are before and after a change. A sample has no `guesses`: they would sway its labels.
    """
    cells = classified.place
    xs = points["x"].to_numpy(float)
    ys = points["y"].to_numpy(float)
    centres = np.column_stack(placed(cells).to_world(*cells.to_pixels(xs, ys)))
    size = min((pixel_size(backdrop.place, cells) for backdrop in backdrops), key=np.prod)
    wide = min(_WIDE_REACH, max(backdrops[0].place.shape) // 2)
    close = min(max(wide // _ZOOM, 4), wide)
    grids = [north_up(cells, centre, size, (2 * wide + 1, 2 * wide + 1)) for centre in centres]
    resolution = grids[0].ground_resolution()

    views = []
    pictures: list[list[str]] = [[] for _ in grids]
    middle = slice(wide - close, wide + close + 1)
    for when, backdrop in zip(("Before: ", "After: ") if backdrops[1:] else ("",), backdrops, strict=True):
        # One stretch for all points, so that water stays dark and a roof bright.
        spread = grids[:: math.ceil(len(grids) / _STRETCH_POINTS)]
        values = np.array([backdrop.on(grid)[::2, ::2] for grid in spread])
        if np.isnan(values).all():
            raise KerasRSError("No point lies on the imagery. Check that it shows the same place as the map.")
        stretch = Stretch.of(values)
        with progress("Cutting out the points' pictures", len(grids)) as advance:
            for grid, shown in zip(grids, pictures, strict=True):
                pixels = backdrop.on(grid)
                shown.append(data_uri(stretch(pixels[middle, middle], hatch=True)))
                shown.append(data_uri(stretch(pixels, hatch=True), "jpeg"))
                advance()
        for side, is_close in ((2 * close + 1, True), (2 * wide + 1, False)):
            width = f"{side} px" if resolution is None else f"{side * resolution:,.0f} m"
            views.append({"side": side, "caption": f"{when}{width} across", "isClose": is_close})

    table = points.drop(columns="label", errors="ignore")
    if cells.ground_resolution() is not None:
        xs, ys = warp.transform(cells.crs, WGS84, xs, ys)
        table = table.assign(x=xs, y=ys).rename(columns={"x": "longitude", "y": "latitude"})
    rows = table.astype(object).where(table.notna(), None).to_numpy().tolist()
    key = " / ".join(dict.fromkeys(backdrop.colours for backdrop in backdrops)) + " · stripes: no imagery"
    captions = [f"x {x:.8g}, y {y:.8g} · {key}" for x, y in zip(xs, ys, strict=True)]
    items = list(map(Item, rows, captions, pictures, guesses or repeat(None)))
    # A class that the map names, but found nowhere, may still be on the ground.
    names = list(dict.fromkeys([*classified.class_names, *classified.legend.values()]))
    write_label_page(
        path,
        items,
        list(table.columns),
        names,
        save_as="sample_labelled.csv" if guesses is None else "points.csv",
        next_step=_AFTER_SAMPLE if guesses is None else _AFTER_SUGGESTIONS,
        views=views,
        colours=class_colours(names, usual=classified.colours),
    )
