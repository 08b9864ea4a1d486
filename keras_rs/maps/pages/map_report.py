"""Writes a map's figures, and its report for a client."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from keras_rs.errors import KerasRSError, note
from keras_rs.maps.labels.raster_labels import RasterLabels
from keras_rs.maps.legend import Colours
from keras_rs.maps.pages.backdrop import GivenImagery, open_backdrops
from keras_rs.maps.pages.viewer import View
from keras_rs.pages.rendering import render_page
from keras_rs.tables import write_csv

FILE_NAMES = ("metrics.json", "areas.csv", "report.html")


def report_view(
    classified: RasterLabels, names: Sequence[str], colours: Colours | None, imagery: GivenImagery
) -> View:
    """A map, with these `names` for its classes, over the given imagery, or over its own if that is found."""
    try:
        with open_backdrops(classified, imagery) as backdrops:
            return View(classified, names, colours, backdrops[-1])
    except KerasRSError as error:
        if imagery is not None:
            raise
        note(f"The report shows no imagery under the map. {error}")
        return View(classified, names, colours, None)


def write_report(folder: Path, metrics: Mapping[str, Any], areas: pd.DataFrame, **page: Any) -> None:
    """Writes the `FILE_NAMES`. `page` has the values that `map_report.html` lists."""
    text = json.dumps(metrics, indent=2, ensure_ascii=False)
    (folder / "metrics.json").write_text(text + "\n", encoding="utf-8")
    write_csv(areas, folder / "areas.csv")
    report = render_page("maps/pages/map_report.html", areas=areas, **page)
    (folder / "report.html").write_text(report, encoding="utf-8")
