"""Writes what `assess` and `train_map` say of a map: its figures, a client's report, and advice."""

import json
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from rasterio.windows import Window

from keras_rs.evaluation.label_page import PAGE_NAME, write_point_page
from keras_rs.evaluation.pages import data_uri, render_page
from keras_rs.maps.assessment.estimator import Assessment
from keras_rs.maps.assessment.sampling import (
    OVERVIEW_SIDE,
    Survey,
    sample_name,
    survey_map,
    write_sample,
)
from keras_rs.maps.labels.raster_labels import RasterLabels, blocks, open_raster_labels
from keras_rs.maps.labels.samples import Samples
from keras_rs.maps.legend import Colour, Colours, Preview, class_colours
from keras_rs.raster.georeferencing import Georeferencing
from keras_rs.raster.imagery import Imagery
from keras_rs.raster.names import Identity
from keras_rs.tables import write_csv

FILE_NAMES = ("metrics.json", "areas.csv", "report.html")
ADVICE_NAME = "advice.html"
_MOST_PICTURES = 24
Read = Callable[[Window], np.ndarray]


class Mark(NamedTuple):
    """A point on a map, in shares of its width and height."""

    x: float
    y: float
    is_wrong: bool
    text: str

    @classmethod
    def at(cls, row: int, column: int, shape: tuple[int, int], is_wrong: bool, text: str = "") -> "Mark":
        """The mark on a pixel of a raster of this shape."""
        return cls((column + 0.5) / shape[1], (row + 0.5) / shape[0], is_wrong, text)


@dataclass(frozen=True)
class MapRecord:
    """The names of a map's inputs, what was chosen, `map_raster`'s areas, and the assessments.

    Attributes:
        suggested: The points to label next: `row`, `column`, `reason`, `confidence`, `novelty` and `guess`.
        disputed: The training shapes that the model gives another class, worst first: `feature`, `label`,
            `predicted`, the `share` of its samples that say so, and the `row` and `column` of one.
        title, colours, min_area: As `train_map` got them.
    """

    raster_name: str
    labels_name: str
    reference_name: str | None
    reason: str
    candidates: pd.DataFrame
    mapped: pd.DataFrame
    held_out: Assessment | None
    reference: Assessment | None
    suggested: pd.DataFrame
    disputed: pd.DataFrame
    title: str | None = None
    colours: Colours | None = None
    min_area: float = 0.0

    @property
    def assessment(self) -> Assessment | None:
        """The one to go by."""
        return self.reference or self.held_out

    @property
    def areas(self) -> pd.DataFrame:
        """The content of `areas.csv`. Without an assessment, there are no estimates."""
        if self.assessment is not None:
            return self.assessment.areas
        mapped = {"class": self.mapped["class_name"], "mapped_m2": self.mapped["area_m2"]}
        return pd.DataFrame(mapped).assign(estimated_m2=np.nan, margin_m2=np.nan)

    def to_dict(self) -> dict[str, Any]:
        """The content of `metrics.json`."""
        candidates = json.loads(self.candidates.to_json(orient="records"))
        chosen = next(row for row in candidates if row["chosen"])
        return (self.assessment.to_dict() if self.assessment else {"overall_accuracy": None}) | {
            "held_out": self.held_out and self.held_out.to_dict(),
            "tile": chosen["tile"],
            "stride": chosen["stride"],
            "reason": self.reason,
            "candidates": candidates,
        }


def write_map_report(
    folder: Path, record: MapRecord, read: Read, place: Georeferencing, imagery: Imagery, samples: Samples
) -> None:
    """`folder` holds the map already. `read` gives windows of the raster, which lies on the grid `place`."""
    image = reduced_image(read, place.shape, imagery.rgb_bands)
    with open_raster_labels(folder / "map.tif") as classified:
        legend = map_legend(classified, classified.class_names, record.colours)
        view = map_view(classified.place, survey_map(classified), legend, (image, place))
        facts = image_facts(record.raster_name, imagery.band_names, imagery.identities) | map_facts(
            classified.place
        )
    if record.min_area:
        facts["Smallest patch"] = f"{record.min_area:,.10g} m²"
    summary = f"Trained on {len(samples.shapes):,} shapes of {record.labels_name}."
    if record.reference:
        summary += f" Checked against {record.reference_name}, which had no part in the training."
    elif record.held_out:
        summary += " Checked on those shapes, each by a model that was trained without it."
    write_report(
        folder,
        record.to_dict(),
        record.areas,
        record.assessment,
        title=record.title or f"Map of {record.raster_name}",
        summary=summary,
        view=view,
        marks=[],
        facts=facts,
        mapped=record.mapped,
    )

    points_name = Path(sample_name(place)).with_stem("label_next").name
    if len(record.suggested):
        points = _as_points(record.suggested, place)
        write_sample(folder / points_name, points, place)
        names, colours = zip(*legend, strict=True)
        guesses = list(record.suggested["guess"])
        write_point_page(
            folder / PAGE_NAME,
            points,
            read,
            place,
            imagery.rgb_bands,
            names,
            save_as="points.csv",
            guesses=guesses,
            colours=colours,
        )
    places, disputed = (
        [row | {"picture": _close_up(read, place.shape, image, row)} for row in table.to_dict("records")]
        for table in (record.suggested.head(_MOST_PICTURES), record.disputed.head(_MOST_PICTURES))
    )
    marks = [
        Mark.at(row["row"], row["column"], place.shape, False, str(n)) for n, row in enumerate(places, 1)
    ]
    marks += [
        Mark.at(row["row"], row["column"], place.shape, True, row["feature"].split()[0]) for row in disputed
    ]
    advice = render_page(
        "map_advice.html",
        record=record,
        candidates=record.to_dict()["candidates"],
        lone_classes=samples.lone_classes,
        view=view,
        marks=marks,
        places=places,
        disputed=disputed,
        points_name=points_name,
    )
    (folder / ADVICE_NAME).write_text(advice, encoding="utf-8")


def write_report(
    folder: Path, metrics: Mapping[str, Any], areas: pd.DataFrame, assessment: Assessment | None, **page: Any
) -> None:
    """Writes the three files. `page` has the `title`, a `summary`, the `view`, its `marks`, and `facts`."""
    text = json.dumps(metrics, indent=2, ensure_ascii=False)
    (folder / "metrics.json").write_text(text + "\n", encoding="utf-8")
    write_csv(areas, folder / "areas.csv")
    report = render_page("map_report.html", assessment=assessment, **page)
    (folder / "report.html").write_text(report, encoding="utf-8")


def reduced_image(read: Read, shape: tuple[int, int], rgb_bands: Sequence[int]) -> Preview:
    """A copy of a raster that is small enough for a page."""
    image = Preview(shape, (1, 1), rgb_bands, OVERVIEW_SIDE)
    for window in blocks(Window(0, 0, *shape[::-1])):
        image.see_pixels(window, read(window))
    return image


def map_legend(
    classified: RasterLabels, names: Sequence[str], wanted: Colours | None
) -> list[tuple[str, Colour]]:
    """The names by which a map's classes are shown, each with the colour that is wanted, or its own."""
    own = None if wanted else classified.colours
    return list(zip(names, own or class_colours(names, wanted), strict=True))


def map_view(
    cells: Georeferencing,
    survey: Survey,
    legend: Sequence[tuple[str, Colour]],
    image: tuple[Preview, Georeferencing] | None = None,
) -> dict[str, Any]:
    """What the viewer shows: a map on the grid `cells`, over an image that starts at the same corner."""
    place = cells if image is None else image[1]
    size = np.array(place.shape[::-1])
    # The last cells, and the last pixels of a reduced picture, reach beyond the raster.
    far_corner = np.array(survey.overview.shape[::-1], float)[:, None] * survey.step
    width, height = np.abs(place.to_pixels(*cells.to_world(*far_corner))).ravel() / size
    palette = np.array([*((*colour, 255) for _, colour in legend), (0, 0, 0, 0)], np.uint8)
    layers = [{"name": "map", "source": data_uri(palette[survey.overview]), "width": width, "height": height}]
    if image is not None:
        reduced = image[0]
        width, height = np.multiply(reduced.image.shape[1::-1], reduced.step) / size
        source = data_uri(reduced.stretched(reduced.image), "jpeg")
        layers.insert(0, {"name": "image", "source": source, "width": width, "height": height})
    sides = _pixel_sides(place)
    return {
        "layers": layers,
        "legend": legend,
        "aspect": size[0] / size[1] * (sides[0] / sides[1] if sides else 1),
        "width": float(size[0] * (sides[0] if sides else 1)),
        "unit": "m" if sides else "px",
    }


def map_facts(cells: Georeferencing) -> dict[str, str]:
    """The CRS and the size of a map, in words."""
    size = "{1:,} \u00d7 {0:,} cells".format(*cells.shape)
    if sides := _pixel_sides(cells):
        size += " of " + " \u00d7 ".join(dict.fromkeys(f"{float(f'{side:.2g}'):g} m" for side in sides))
    if cells.crs is None:
        return {"Coordinate system": "none", "Map": size}
    name = re.findall(r'"(.*?)"', cells.crs.to_wkt())[0]
    authority = cells.crs.to_authority()
    return {
        "Coordinate system": f"{name} ({':'.join(authority) if authority else cells.crs.to_proj4()})",
        "Map": size,
    }


def image_facts(name: str, band_names: Sequence[str], identities: Sequence[Identity]) -> dict[str, str]:
    """An image's sensors, bands and dates, in words."""
    sensors = _listed(identity.sensor for identity in identities)
    return {
        "Imagery": f"{name} ({sensors})" if sensors else name,
        "Bands": _listed(band_names),
        "Dates": _listed(identity.date for identity in identities) or "not stated in the imagery",
    }


def _listed(texts: Iterable[str | None]) -> str:
    return ", ".join(dict.fromkeys(filter(None, texts)))


def _pixel_sides(place: Georeferencing) -> tuple[float, float] | None:
    """The width and height of the central pixel in metres. In degrees, they differ."""
    if (side := place.ground_resolution()) is None:
        return None
    columns, rows = place.shape[1] / 2 + np.array([0, 1, 0]), place.shape[0] / 2 + np.array([0, 0, 1])
    xs, ys = place.to_world(columns, rows)
    if place.crs and place.crs.is_geographic:
        xs = xs * np.cos(np.radians(ys[0]))
    across, down = np.hypot(xs[1:] - xs[0], ys[1:] - ys[0])
    return side * np.sqrt(across / down), side * np.sqrt(down / across)


def _as_points(places: pd.DataFrame, place: Georeferencing) -> pd.DataFrame:
    """Points with an empty `label`, as `draw_sample` writes them."""
    columns, rows = (places[name].to_numpy(float) + 0.5 for name in ("column", "row"))
    xs, ys = place.to_world(columns, rows) if place.is_placed else (columns, -rows)
    scores = places[["confidence", "novelty"]].astype(float).round(3)
    points = pd.DataFrame({"id": places.index + 1, "x": xs, "y": ys, "reason": places["reason"]})
    return points.join(scores.astype(object).where(scores.notna(), None)).assign(label="")


def _close_up(read: Read, shape: tuple[int, int], preview: Preview, place: dict[str, Any]) -> str:
    """The imagery around a place, which stays in the middle even at the raster's edge."""
    half = min(max(max(shape) // 40, 16), 96)
    wanted = Window(place["column"] - half, place["row"] - half, 2 * half, 2 * half)
    inside = wanted.intersection(Window(0, 0, *shape[::-1]))
    picture = np.full((2 * half, 2 * half, 3), np.nan, np.float32)
    part = picture[inside.row_off - wanted.row_off :, inside.col_off - wanted.col_off :]
    part[: inside.height, : inside.width] = read(inside)[..., preview.bands]
    return data_uri(preview.stretched(picture))
