"""Writes what `train_map` says of its map: the client's report, and the analyst's advice and points."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from keras_rs.maps.assessment.estimator import Assessment
from keras_rs.maps.assessment.sampling import sample_name, write_sample
from keras_rs.maps.labels.raster_labels import open_raster_labels
from keras_rs.maps.labels.vector import write_layer
from keras_rs.maps.legend import Colours
from keras_rs.maps.pages.backdrop import Backdrop
from keras_rs.maps.pages.grids import north_up, pixel_size, pixels_in
from keras_rs.maps.pages.map_report import write_report
from keras_rs.maps.pages.points import write_point_page
from keras_rs.maps.pages.viewer import View
from keras_rs.pages.labelling import PAGE_NAME
from keras_rs.pages.rendering import data_uri, render_page
from keras_rs.raster.georeferencing import Georeferencing

ADVICE_NAME = "advice.html"
DISPUTED_NAME = "disputed.gpkg"
_MOST_PICTURES = 24
# The least and the most pixels to a close-up's side.
_CLOSE_UP = (41, 201)


@dataclass(frozen=True)
class MapRecord:
    """What `train_map` was given, what it chose, `map_raster`'s areas, and what `review` found."""

    summary: str
    reason: str
    candidates: pd.DataFrame
    mapped: pd.DataFrame
    held_out: Assessment | None
    reference: Assessment | None
    suggested: pd.DataFrame
    disputed: pd.DataFrame
    title: str | None
    colours: Colours | None
    min_area: float

    @property
    def assessment(self) -> Assessment | None:
        """The one to go by."""
        return self.reference or self.held_out

    @property
    def areas(self) -> pd.DataFrame:
        """The content of `areas.csv`. Without an assessment, there are no estimates."""
        if self.assessment is not None:
            return self.assessment.areas
        mapped = pd.DataFrame({"class": self.mapped["class_name"], "mapped_m2": self.mapped["area_m2"]})
        return mapped.assign(estimated_m2=np.nan, margin_m2=np.nan, low_m2=np.nan, high_m2=np.nan)

    def to_dict(self) -> dict[str, Any]:
        """The content of `metrics.json`."""
        candidates = json.loads(self.candidates.to_json(orient="records"))
        chosen = next(row for row in candidates if row["chosen"])
        figures = self.assessment.to_dict() if self.assessment else {"overall_accuracy": None}
        return figures | {
            "held_out": self.held_out and self.held_out.to_dict(),
            "tile": chosen["tile"],
            "stride": chosen["stride"],
            "reason": self.reason,
            "candidates": candidates,
        }


def write_map_report(folder: Path, record: MapRecord, backdrop: Backdrop, lone_classes: list[str]) -> None:
    """Writes the figures and the pages into a folder that holds the map already."""
    place = backdrop.place
    points_name = Path(sample_name(place)).with_stem("label_next").name
    with open_raster_labels(folder / "map.tif") as classified:
        view = View(classified, classified.class_names, record.colours, backdrop)
        if len(record.suggested):
            points = _as_points(record.suggested, place)
            write_sample(folder / points_name, points, place)
            guesses = list(record.suggested["guess"])
            write_point_page(folder / PAGE_NAME, points, classified, [backdrop], guesses)
    write_report(
        folder,
        record.to_dict(),
        record.areas,
        assessment=record.assessment,
        title=record.title or "Classification map",
        summary=record.summary,
        view=view,
        min_area=record.min_area,
        shares=dict(zip(record.mapped["class_name"], record.mapped["share"], strict=True)),
    )

    if len(record.disputed):
        outlines = _to_world(record.disputed["geometry"].to_numpy(), place)
        table = record.disputed[["file", "feature", "label", "predicted", "share"]]
        write_layer(folder / DISPUTED_NAME, outlines, table, place.crs, "disputed")
    advice = render_page(
        "maps/pages/advice.html",
        record=record,
        lone_classes=lone_classes,
        view=view,
        suggested=_close_ups(record.suggested, view, backdrop),
        disputed=_close_ups(record.disputed, view, backdrop),
        points_name=points_name,
        disputed_name=DISPUTED_NAME,
    )
    (folder / ADVICE_NAME).write_text(advice, encoding="utf-8")


def _as_points(suggested: pd.DataFrame, place: Georeferencing) -> pd.DataFrame:
    """Points with an empty `label`, as `draw_sample` writes them."""
    xs, ys = place.to_world(*(suggested[["column", "row"]].to_numpy(float).T + 0.5))
    scores = suggested[["confidence", "novelty"]].astype(float).round(3)
    points = pd.DataFrame({"id": suggested.index + 1, "x": xs, "y": ys, "reason": suggested["reason"]})
    return points.join(scores.astype(object).where(scores.notna(), None)).assign(label="")


def _to_world(shapes: Any, place: Georeferencing) -> Any:
    return shapely.transform(shapes, place.to_world, interleaved=False)


def _close_ups(table: pd.DataFrame, view: View, backdrop: Backdrop) -> list[dict[str, Any]]:
    """The first rows, each with its `mark` on the map, its `centre`, a `picture`, and its `rings` in that."""
    place = backdrop.place
    size = pixel_size(place, place)
    rows = table.head(_MOST_PICTURES).to_dict("records")
    for row in rows:
        shape = row.get("geometry") or shapely.Point(row["column"] + 0.5, row["row"] + 0.5)
        left, top, right, bottom = shape.bounds
        span = max(1.4 * max(right - left, bottom - top), _CLOSE_UP[0])
        side = min(round(span), _CLOSE_UP[1])
        centre = shapely.get_coordinates(_to_world(shape.envelope.centroid, place))[0]
        grid = north_up(place, centre, size * span / side, (side, side))
        rings = shapely.get_rings(shapely.get_parts(shape.simplify(span / 400)))
        row["rings"] = [100 / side * pixels_in(grid, place, *np.array(ring.xy)).T for ring in rings]
        row["picture"] = data_uri(view.stretch(backdrop.on(grid), hatch=True))
        row["centre"] = shapely.get_coordinates(_to_world(shape.point_on_surface(), place))[0]
        row["mark"] = view.positions(place, [(row["row"], row["column"])])[0]
    return rows
