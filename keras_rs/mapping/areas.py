"""Adds up the area of each class."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from keras_rs.data.raster.georeferencing import Georeferencing
from keras_rs.mapping.tiling import Axis

_SAMPLES_PER_ROW = 16


class Areas:
    """Cells, pixels and ground per class. A cell's overhang does not count."""

    def __init__(self, place: Georeferencing, down: Axis, across: Axis, class_names: Sequence[str]) -> None:
        self.place, self.down, self.across, self.class_names = place, down, across, class_names
        self.cells, self.pixels, self.square_metres = np.zeros((3, len(class_names)))

    def add(self, top: int, classes: np.ndarray) -> None:
        """Counts rows of the map."""
        heights, widths = self.down.cell_sizes()[top : top + len(classes)], self.across.cell_sizes()
        rows = (top + np.arange(len(classes))) * self.down.stride + heights / 2
        columns = np.arange(len(widths)) * self.across.stride + widths / 2
        pixels, has_class = np.outer(heights, widths), classes < len(self.class_names)
        for totals, amounts in (
            (self.cells, np.ones_like(pixels)),
            (self.pixels, pixels),
            (self.square_metres, pixels * self._pixel_areas(rows, columns)),
        ):
            totals += np.bincount(classes[has_class], amounts[has_class], len(totals))

    def table(self) -> pd.DataFrame:
        """A row per class. `area_m2` is NaN for a raster without a CRS."""
        has_area = self.place.ground_resolution() is not None
        return pd.DataFrame(
            {
                "class_name": list(self.class_names),
                "cells": self.cells.astype(int),
                "pixels": self.pixels.astype(int),
                "share": self.pixels / max(self.pixels.sum(), 1),
                "area_m2": self.square_metres if has_area else np.nan,
            }
        )

    def _pixel_areas(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray | float:
        # The area of a pixel changes smoothly, so a few columns stand for all.
        sampled = np.linspace(columns[0], columns[-1], min(len(columns), _SAMPLES_PER_ROW))
        areas = self.place.pixel_areas(np.tile(sampled, len(rows)), np.repeat(rows, len(sampled)))
        if areas is None:
            return np.nan
        return np.stack([np.interp(columns, sampled, row) for row in areas.reshape(len(rows), -1)])
