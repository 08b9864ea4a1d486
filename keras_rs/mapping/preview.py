"""A picture of a map beside its image, with a legend."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import rasterio
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from keras_rs.data.raster.imagery import Imagery
from keras_rs.data.raster.writer import ungeoreferenced_is_fine
from keras_rs.mapping.legend import class_colours
from keras_rs.mapping.windows import WindowTask

_SIDE = 900


class Preview:
    """Collects a small copy of the image as its windows are read."""

    def __init__(self, shape: tuple[int, int], imagery: Imagery) -> None:
        self.shape, self.step = shape, math.ceil(max(shape) / _SIDE)
        self.bands = [band - 1 for band in imagery.rgb_bands]
        self.image = np.full(
            (math.ceil(shape[0] / self.step), math.ceil(shape[1] / self.step), 3), np.nan, np.float32
        )

    def see(self, task: WindowTask, pixels: np.ndarray) -> None:
        """Keeps a window's share of the picture."""
        top, left, step = task.down.pixels(task.rows).start, task.across.pixels(task.columns).start, self.step
        part = pixels[-top % step :: step, -left % step :: step][..., self.bands]
        self.image[math.ceil(top / step) :, math.ceil(left / step) :][: part.shape[0], : part.shape[1]] = part

    def write(
        self,
        path: Path,
        grid: Path,
        stride: tuple[int, int],
        class_names: Sequence[str],
        present: Sequence[int],
    ) -> None:
        """Draws the image, and the map in `grid` over it. The legend has the classes that are `present`."""
        with ungeoreferenced_is_fine(), rasterio.open(grid) as dataset:
            rows, columns = (
                np.arange(0, size, self.step) // step for size, step in zip(self.shape, stride, strict=True)
            )
            classes = np.stack(
                [dataset.read(1, window=((row, row + 1), (0, dataset.width)))[0, columns] for row in rows]
            )
        colours = np.array(class_colours(class_names)) / 255
        values = self.image[np.isfinite(self.image)]
        low, high = np.percentile(values, [1, 99]) if values.size else (0, 1)
        image = np.nan_to_num((self.image - low) / ((high - low) or 1), nan=1).clip(0, 1)
        tinted = 0.7 * colours[classes.clip(0, len(colours) - 1)] + 0.3 * image.mean(axis=-1, keepdims=True)
        mapped = np.where((classes < len(colours))[..., None], tinted, image)

        figure = Figure(
            figsize=(12, min(max(5 * self.shape[0] / self.shape[1], 0.23 * len(present), 1.5), 10)),
            layout="constrained",
        )
        for axes, picture in zip(figure.subplots(1, 2), (image, mapped), strict=True):
            axes.imshow(picture)
            axes.set_axis_off()
        if present:
            handles = [Patch(color=colours[index]) for index in present]
            legend = figure.legend(
                handles, [class_names[index] for index in present], loc="outside right center", frameon=False
            )
            for text in legend.get_texts():
                text.set_parse_math(False)
        figure.savefig(path, format="png", dpi=100, metadata={"Software": None})
