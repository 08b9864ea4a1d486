"""Writes a map's figures, and its report for a client."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from keras_rs.errors import KerasRSError, note
from keras_rs.maps.assessment.estimator import Assessment
from keras_rs.maps.labels.raster_labels import RasterLabels
from keras_rs.maps.legend import Colours
from keras_rs.maps.pages.backdrop import GivenImagery, open_backdrops
from keras_rs.maps.pages.viewer import View
from keras_rs.pages.rendering import render_page
from keras_rs.tables import write_csv

FILE_NAMES = ("metrics.json", "areas.csv", "report.html")
_MOST_MARKS = 3000


def write_assessment(
    folder: Path,
    classified: RasterLabels,
    assessment: Assessment,
    *,
    names: Sequence[str],
    reference_name: str,
    imagery: GivenImagery,
    title: str | None,
    colours: Colours | None,
    points: np.ndarray | None,
) -> None:
    """Writes the `FILE_NAMES` of `assess`.

    `names` are the assessment's for the map's classes. `points` has a row for each of the reference's: the
    map's row and column, and whether the map is wrong there.
    """
    try:
        with open_backdrops(classified, imagery) as backdrops:
            view = View(classified, names, colours, backdrops[-1])
    except KerasRSError as error:
        if imagery is not None:
            raise
        note(f"The report shows no imagery under the map. {error}")
        view = View(classified, names, colours, None)
    write_report(
        folder,
        assessment.to_dict(),
        assessment.areas,
        assessment=assessment,
        title=title or "Accuracy and areas of the map",
        summary=f"{classified.name} was checked against {reference_name}.",
        view=view,
        points=[] if points is None or len(points) > _MOST_MARKS else points,
    )


def write_report(folder: Path, metrics: Mapping[str, Any], areas: pd.DataFrame, **page: Any) -> None:
    """Writes the `FILE_NAMES`. `page` has the values that `map_report.html` lists."""
    text = json.dumps(metrics, indent=2, ensure_ascii=False)
    (folder / "metrics.json").write_text(text + "\n", encoding="utf-8")
    write_csv(areas, folder / "areas.csv")
    report = render_page("maps/pages/map_report.html", areas=areas, **page)
    (folder / "report.html").write_text(report, encoding="utf-8")
