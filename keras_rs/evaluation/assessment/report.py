"""Writes what `assess` and `train_map` say of a map: `metrics.json`, `areas.csv` and `report.html`."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from rasterio.windows import Window

from keras_rs.data.raster.georeferencing import Georeferencing
from keras_rs.data.raster.imagery import Imagery
from keras_rs.data.tables import write_csv
from keras_rs.evaluation.assessment.comparison import Matching, Tally
from keras_rs.evaluation.assessment.estimator import Assessment
from keras_rs.evaluation.assessment.label_next import places_to_label
from keras_rs.evaluation.assessment.sampling import Survey, sample_name, survey_map, write_sample
from keras_rs.evaluation.pages import data_uri, render_page
from keras_rs.labels.raster_labels import RasterLabels, blocks, open_raster_labels
from keras_rs.labels.samples import Samples
from keras_rs.mapping.legend import Preview, class_colours

FILE_NAMES = ("metrics.json", "areas.csv", "report.html")
_MOST_POINTS = 3000
Read = Callable[[Window], np.ndarray]


@dataclass(frozen=True)
class MapRecord:
    """The names of a map's inputs, what was chosen, `map_raster`'s areas, and the assessments."""

    raster_name: str
    labels_name: str
    reference_name: str | None
    reason: str
    candidates: pd.DataFrame
    mapped: pd.DataFrame
    held_out: Assessment | None
    reference: Assessment | None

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


def _write_figures(folder: Path, result: Assessment | MapRecord) -> None:
    metrics = json.dumps(result.to_dict(), indent=2, ensure_ascii=False)
    (folder / "metrics.json").write_text(metrics + "\n", encoding="utf-8")
    write_csv(result.areas, folder / "areas.csv")


def write_assessment(folder: Path, assessment: Assessment, **page: Any) -> None:
    """Writes the three files. `page` has the names of the map and the reference, and the `picture`."""
    _write_figures(folder, assessment)
    report = render_page("assessment.html", assessment=assessment, **page)
    (folder / "report.html").write_text(report, encoding="utf-8")


def map_picture(classified: RasterLabels, survey: Survey, tally: Tally, matching: Matching) -> dict[str, Any]:
    """The map in its own colours if it has any, its legend, and the points with whether the map is right."""
    names = [matching.class_names[index] for index in matching.of_map]
    colours = classified.colours or class_colours(names)
    image = np.array([*colours, (255, 255, 255)], np.uint8)[survey.overview]
    height, width = classified.size
    points = [
        (
            (column + 0.5) / width,
            (row + 0.5) / height,
            matching.of_map[mapped] == matching.of_reference[found],
        )
        for mapped, found, row, column, _ in tally.spots
    ]
    return {
        "image": data_uri(image),
        "aspect": width / height,
        "legend": [
            (name, colour) for _, name, colour in sorted(zip(matching.of_map, names, colours, strict=True))
        ],
        "points": points if tally.kind == "points" and len(points) <= _MOST_POINTS else [],
    }


def write_map_report(
    folder: Path, record: MapRecord, read: Read, place: Georeferencing, imagery: Imagery, samples: Samples
) -> None:
    """`folder` holds the map already. `read` gives windows of the raster, which lies on the grid `place`."""
    _write_figures(folder, record)

    preview = Preview(place.shape, (1, 1), imagery)
    for window in blocks(Window(0, 0, *place.shape[::-1])):
        preview.see_pixels(window, read(window))
    with open_raster_labels(folder / "map.tif") as classified:
        names, overview = classified.class_names, survey_map(classified).overview
        colours = classified.colours or class_colours(names)
    places = places_to_label(folder, place.shape, samples)
    points_name = Path(sample_name(place)).with_stem("label_next").name
    _write_places(folder / points_name, places, place)

    page = render_page(
        "map_report.html",
        record=record,
        candidates=record.to_dict()["candidates"],
        shapes=samples.shapes,
        lone_classes=samples.lone_classes,
        image=data_uri(preview.stretched(preview.image)),
        map=data_uri(np.array([*colours, (255, 255, 255)], np.uint8)[overview]),
        legend=list(zip(names, colours, strict=True)),
        shape=place.shape,
        scale_bar=_scale_bar(place),
        places=[
            row | {"picture": _close_up(read, place.shape, preview, row)} for row in places.to_dict("records")
        ],
        points_name=points_name,
    )
    (folder / "report.html").write_text(page, encoding="utf-8")


def _write_places(path: Path, places: pd.DataFrame, place: Georeferencing) -> None:
    """Points with an empty `label`, as `draw_sample` writes them."""
    columns, rows = (places[name].to_numpy(float) + 0.5 for name in ("column", "row"))
    xs, ys = place.to_world(columns, rows) if place.is_placed else (columns, -rows)
    scores = places[["confidence", "novelty"]].astype(float).round(3)
    points = pd.DataFrame({"id": places.index + 1, "x": xs, "y": ys, "reason": places["reason"]})
    write_sample(path, points.join(scores.astype(object).where(scores.notna(), None)).assign(label=""), place)


def _close_up(read: Read, shape: tuple[int, int], preview: Preview, place: dict[str, Any]) -> str:
    """The imagery around a place, which stays in the middle even at the raster's edge."""
    half = min(max(max(shape) // 40, 16), 96)
    wanted = Window(place["column"] - half, place["row"] - half, 2 * half, 2 * half)
    inside = wanted.intersection(Window(0, 0, *shape[::-1]))
    picture = np.full((2 * half, 2 * half, 3), np.nan, np.float32)
    part = picture[inside.row_off - wanted.row_off :, inside.col_off - wanted.col_off :]
    part[: inside.height, : inside.width] = read(inside)[..., preview.bands]
    return data_uri(preview.stretched(picture))


def _scale_bar(place: Georeferencing) -> tuple[float, str]:
    """A round length: its share of the raster's width, and its name."""
    resolution = place.ground_resolution()
    width = place.shape[1] * (resolution or 1)
    power = 10 ** math.floor(math.log10(width / 3))
    length = max(step * power for step in (1, 2, 5) if step * power <= width / 3)
    name = (
        f"{length:g} px" if not resolution else f"{length / 1000:g} km" if length >= 1000 else f"{length:g} m"
    )
    return length / width, name
