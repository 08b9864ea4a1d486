"""Writes an assessment as `metrics.json`, `areas.csv` and `report.html`."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from keras_rs.data.tables import write_csv
from keras_rs.evaluation.assessment.comparison import Matching, Tally
from keras_rs.evaluation.assessment.estimator import Assessment
from keras_rs.evaluation.assessment.sampling import Survey
from keras_rs.evaluation.pages import data_uri, render_page
from keras_rs.labels.raster_labels import RasterLabels
from keras_rs.mapping.legend import class_colours

FILE_NAMES = ("metrics.json", "areas.csv", "report.html")
_MOST_POINTS = 3000


def write_assessment(folder: Path, assessment: Assessment, **page: Any) -> None:
    """Writes the three files. `page` has the names of the map and the reference, and the `picture`."""
    metrics, areas, report = (folder / name for name in FILE_NAMES)
    metrics.write_text(
        json.dumps(assessment.to_dict(), indent=2, ensure_ascii=False) + "\n", encoding="utf-8"
    )
    write_csv(assessment.areas, areas)
    report.write_text(render_page("assessment.html", assessment=assessment, **page), encoding="utf-8")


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
        for mapped, found, row, column in tally.spots
    ]
    return {
        "image": data_uri(image),
        "aspect": width / height,
        "legend": [
            (name, colour) for _, name, colour in sorted(zip(matching.of_map, names, colours, strict=True))
        ],
        "points": points if tally.kind == "points" and len(points) <= _MOST_POINTS else [],
    }
