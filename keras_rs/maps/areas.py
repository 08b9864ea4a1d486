"""Adds up the area of each class."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from rasterio.windows import Window

from keras_rs.maps.tiling import Axis
from keras_rs.raster.georeferencing import Georeferencing

_LATTICE_METRES = 10_000
_LATTICE_COLUMNS = 16


class Areas:
    """Cells, pixels and ground per class. Neither a cell's overhang nor its missing pixels count."""

    def __init__(self, place: Georeferencing, down: Axis, across: Axis, class_names: Sequence[str]) -> None:
        self.place, self.down, self.across, self.class_names = place, down, across, class_names
        self.cells, self.pixels, self.square_metres = np.zeros((3, len(class_names)))
        self.mapped_pixels = 0.0

    def add(self, top: int, has_class: np.ndarray, valid_share: np.ndarray, left: int = 0) -> None:
        """Counts a block of cells: which classes each has, and the share of its pixels that are mapped."""
        heights = self.down.cell_sizes()[top : top + has_class.shape[0]]
        widths = self.across.cell_sizes()[left : left + has_class.shape[1]]
        rows = (top + np.arange(len(has_class))) * self.down.stride + heights / 2
        columns = (left + np.arange(len(widths))) * self.across.stride + widths / 2
        pixels = (np.outer(heights, widths) * valid_share).round()
        square_metres = pixels * pixel_area_grid(self.place, rows, columns)
        cells, classes = np.divmod(np.flatnonzero(has_class), len(self.class_names))
        self.mapped_pixels += pixels.sum()
        self.cells += np.bincount(classes, minlength=len(self.cells))
        for totals, amounts in ((self.pixels, pixels), (self.square_metres, square_metres)):
            totals += np.bincount(classes, amounts.ravel()[cells], len(totals))

    def table(self) -> pd.DataFrame:
        """A row per class. `area_m2` is NaN for a raster without a CRS."""
        table = pd.DataFrame({"class_name": list(self.class_names), "cells": self.cells.astype(int)})
        table["pixels"] = self.pixels.astype(int)
        table["share"] = self.pixels / max(self.mapped_pixels, 1)
        table["area_m2"] = np.nan if self.place.ground_resolution() is None else self.square_metres
        return table


def pixel_area_grid(place: Georeferencing, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Square metres of ground in the pixel at each of `rows` x `columns`, or NaN if that is unknown."""
    # The area of a pixel changes smoothly, so a lattice stands for all.
    step = _LATTICE_METRES / (place.ground_resolution() or 1)
    down = np.linspace(rows[0], rows[-1], min(len(rows), int(np.ptp(rows) / step) + 3))
    across = np.linspace(columns[0], columns[-1], min(len(columns), _LATTICE_COLUMNS))
    areas = place.pixel_areas(np.tile(across, len(down)), np.repeat(down, len(across)))
    if areas is None:
        return np.full((len(rows), len(columns)), np.nan)
    return _blend(rows, down).T @ areas.reshape(len(down), -1) @ _blend(columns, across)


def _blend(positions: np.ndarray, sampled: np.ndarray) -> np.ndarray:
    """The weight of each sampled position in the linear interpolation at each of the others."""
    return np.array([np.interp(positions, sampled, unit) for unit in np.eye(len(sampled))])


def window_areas(place: Georeferencing, window: Window) -> np.ndarray:
    """The square metres of each pixel, or NaN if they are unknown."""
    return pixel_area_grid(place, *(np.arange(*span) + 0.5 for span in window.toranges()))
