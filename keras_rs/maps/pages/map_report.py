"""Writes a map's figures, and its report for a client."""

import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from rasterio.crs import CRS

from keras_rs.errors import KerasRSError, note
from keras_rs.maps.assessment.estimator import Assessment
from keras_rs.maps.labels.raster_labels import RasterLabels
from keras_rs.maps.legend import Colours, class_colours
from keras_rs.maps.pages.backdrop import GivenImagery, open_backdrops
from keras_rs.maps.pages.viewer import View
from keras_rs.pages.rendering import render_page
from keras_rs.raster.georeferencing import Georeferencing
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

    Args:
        folder, classified, assessment: Where to write, the map, and its figures.
        names: The assessment's name for each of the map's classes.
        reference_name: The reference's file name.
        imagery, title, colours: As `assess` got them.
        points: For each point of the reference, the map's row and column, and whether the map is wrong.
    """
    legend = list(zip(names, class_colours(names, colours, classified.colours), strict=True))
    try:
        with open_backdrops(classified, imagery) as backdrops:
            view = View(classified, legend, backdrops[-1])
    except KerasRSError as error:
        if imagery is not None:
            raise
        note(f"The report shows no imagery under the map. {error}")
        view = View(classified, legend, None)
    marks = []
    if points is not None and len(points) <= _MOST_MARKS:
        rows, columns, is_wrong = np.transpose(points)
        marks = list(zip(view.mark(classified.place, rows, columns), is_wrong, strict=True))
    write_report(
        folder,
        assessment.to_dict(),
        assessment.areas,
        assessment,
        title=title or "Accuracy and areas of the map",
        summary=f"{classified.name} was checked against {reference_name}.",
        view=view,
        marks=marks,
        shares={name: row["mapped_share"] for name, row in assessment.per_class.items()},
        facts=map_facts(classified.place),
    )


def write_report(
    folder: Path, metrics: Mapping[str, Any], areas: pd.DataFrame, assessment: Assessment | None, **page: Any
) -> None:
    """Writes the `FILE_NAMES`. `page` has the `title`, a `summary`, the `view`, its `marks`, and `facts`."""
    text = json.dumps(metrics, indent=2, ensure_ascii=False)
    (folder / "metrics.json").write_text(text + "\n", encoding="utf-8")
    write_csv(areas, folder / "areas.csv")
    report = render_page("maps/pages/map_report.html", assessment=assessment, areas=areas, **page)
    (folder / "report.html").write_text(report, encoding="utf-8")


def map_facts(cells: Georeferencing) -> dict[str, str]:
    """The CRS and the size of a map, in words."""
    size = "{1:,} \u00d7 {0:,} cells".format(*cells.shape)
    if side := cells.ground_resolution():
        size += f" of {float(f'{side:.3g}'):g} m"
    if cells.crs is None:
        return {"Coordinate system": "none", "Map": size}
    authority = cells.crs.to_authority()
    crs = CRS.from_authority(*authority) if authority else cells.crs
    name = re.findall(r'"(.*?)"', crs.to_wkt())[0]
    code = ":".join(authority) if authority else cells.crs.to_proj4()
    return {"Coordinate system": f"{name} ({code})", "Map": size}
