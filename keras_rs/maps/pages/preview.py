"""The picture of a map beside its image, which `map_raster` draws as it goes."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from rasterio.windows import Window

from keras_rs.maps.legend import Legend
from keras_rs.raster.pictures import Stretch

_LONGEST_SIDE = 900


class Preview:
    """Collects small copies of the image and of the map, as they pass."""

    def __init__(self, shape: tuple[int, int], strides: tuple[int, int], rgb_bands: Sequence[int]) -> None:
        self.shape = shape
        self.step = math.ceil(max(shape) / _LONGEST_SIDE)
        self.bands = [band - 1 for band in rgb_bands]
        self.cell_rows, self.cell_columns = (
            np.arange(0, size, self.step) // stride for size, stride in zip(shape, strides, strict=True)
        )
        self.classes = np.full((len(self.cell_rows), len(self.cell_columns)), -1)
        self.image = np.full((*self.classes.shape, 3), np.nan, np.float32)

    def see_pixels(self, window: Window, pixels: np.ndarray) -> None:
        """Keeps a window's share of the image."""
        top, left, step = window.row_off, window.col_off, self.step
        part = pixels[-top % step :: step, -left % step :: step][..., self.bands]
        self.image[math.ceil(top / step) :, math.ceil(left / step) :][: part.shape[0], : part.shape[1]] = part

    def see_classes(self, top: int, classes: np.ndarray) -> None:
        """Keeps these rows' share of the map. They hold class indexes, and -1 for none."""
        is_here = (top <= self.cell_rows) & (self.cell_rows < top + len(classes))
        self.classes[is_here] = classes[np.ix_(self.cell_rows[is_here] - top, self.cell_columns)]

    def write(self, path: Path, legend: Legend, present: Sequence[int]) -> None:
        """Draws the image, and the map over it. The legend has the classes that are `present`."""
        from matplotlib.figure import Figure  # It is slow to import.
        from matplotlib.patches import Patch

        colours = np.array(legend.colours) / 255
        image = Stretch.of(self.image)(self.image)
        tinted = 0.7 * colours[self.classes] + 0.3 * image.mean(axis=-1, keepdims=True)
        has_class = (self.classes >= 0) & np.isfinite(self.image).any(axis=-1)
        mapped = np.where(has_class[..., None], tinted, image)

        height = max(5 * self.shape[0] / self.shape[1], 0.23 * len(present), 1.5)
        figure = Figure(figsize=(12, min(height, 10)), layout="constrained")
        for axes, picture in zip(figure.subplots(1, 2), (image, mapped), strict=True):
            axes.imshow(picture)
            axes.set_axis_off()
        if present:
            handles = [Patch(color=colours[index]) for index in present]
            names = [legend.names[index] for index in present]
            for text in figure.legend(handles, names, loc="outside right center", frameon=False).get_texts():
                text.set_parse_math(False)
        figure.savefig(path, format="png", dpi=100, metadata={"Software": None})
