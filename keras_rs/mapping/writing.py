"""Checks a map's outputs, and writes them all from one stream of rows."""

from collections.abc import Iterable, Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from affine import Affine

from keras_rs.classifier.metadata import Metadata
from keras_rs.data.raster.georeferencing import Georeferencing
from keras_rs.data.raster.writer import ungeoreferenced_is_fine
from keras_rs.errors import KerasRSError
from keras_rs.mapping.areas import Areas
from keras_rs.mapping.grids import class_grid, gdal_writing, score_grid
from keras_rs.mapping.layout import Layout
from keras_rs.mapping.legend import Legend
from keras_rs.mapping.polygons import VECTOR_SUFFIXES, Gaps, check_vector_output, trace, write_polygons
from keras_rs.mapping.windows import Cells
from keras_rs.outputs import check_file, remove_sidecars

if TYPE_CHECKING:
    from keras_rs.mapping.preview import Preview

_TIFF = (".tif", ".tiff")
_SUFFIXES = {"map": _TIFF + VECTOR_SUFFIXES, "confidence": _TIFF, "novelty": _TIFF, "preview": (".png",)}
# Where QGIS draws an image that has no georeferencing: right of and below the origin, a unit per pixel.
_PLAIN_IMAGE = Affine(1, 0, 0, 0, -1, 0)


def is_vector(path: Path) -> bool:
    """Whether a map of this name holds polygons."""
    return path.suffix.lower() in VECTOR_SUFFIXES


def check_outputs(outputs: Mapping[str, Path], inputs: Iterable[Path], overwrite: bool) -> None:
    """Refuses outputs of an unknown format, and those that would replace an input or each other."""
    taken = {path.resolve() for path in inputs}
    for name, path in outputs.items():
        if path.suffix.lower() not in _SUFFIXES[name]:
            raise KerasRSError(
                f"Cannot write the {name} as {path.name}. End its name in {' or '.join(_SUFFIXES[name])}."
            )
        if path.resolve() in taken:
            raise KerasRSError(
                f"{path} is the raster itself, or another output. Give the {name} a name of its own."
            )
        taken.add(path.resolve())
        check_file(path, overwrite)
    if not is_vector(path := outputs["map"]):
        check_file(path.with_name(f"{path.name}.aux.xml"), overwrite)


class MapWriter:
    """Turns rows of cells into classes, and those into files and areas.

    Attributes:
        picture: Collects the preview, if one is wanted. The caller shows it the pixels.
    """

    def __init__(
        self,
        outputs: Mapping[str, Path],
        place: Georeferencing,
        layout: Layout,
        metadata: Metadata,
        legend: Legend,
        min_confidence: float,
    ) -> None:
        self.layout, self.metadata, self.legend, self.min_confidence = (
            layout,
            metadata,
            legend,
            min_confidence,
        )
        if is_vector(outputs["map"]):
            check_vector_output(outputs["map"], place)
        self.place = place if place.is_placed else replace(place, transform=_PLAIN_IMAGE)
        self.areas = Areas(place, layout.down, layout.across, legend.names)
        self.picture: Preview | None = None
        if "preview" in outputs:
            from keras_rs.mapping import preview  # Matplotlib's figures are slow to import.

            self.picture = preview.Preview(place.shape, layout.strides, metadata.imagery)

    def write_rows(self, paths: Mapping[str, Path], rows: Iterable[Cells]) -> None:
        """Writes the rasters and the preview. For polygons, the raster that they are traced from."""
        layout, names = self.layout, self.legend.names
        shape = layout.down.cells, layout.across.cells
        place = self.place.regrid(shape, step=layout.strides)
        with ExitStack() as stack:
            if self.metadata.multi_label:
                opening = score_grid(paths["map"], place, names)
            elif is_vector(paths["map"]):
                opening = class_grid(_untraced(paths["map"]), Georeferencing(shape), self.legend)
            else:
                opening = class_grid(paths["map"], place, self.legend)
            grid = stack.enter_context(opening)
            scores = {
                name: stack.enter_context(score_grid(paths[name], place, [name]))
                for name in ("confidence", "novelty")
                if name in paths
            }
            for cells in rows:
                grid.write(
                    cells.top, self._labels(cells) if self.metadata.multi_label else self._classes(cells)
                )
                for name, score in scores.items():
                    score.write(
                        cells.top, cells.novelty if name == "novelty" else cells.probabilities.max(-1)
                    )
        if self.picture is not None:
            self.picture.write(paths["preview"], names, np.flatnonzero(self.areas.cells).tolist())

    def write_polygons(self, path: Path, gaps: Iterable[Gaps] | None) -> None:
        """Replaces the raster that `write_rows` left by its polygons, which go round the `gaps`."""
        grid = _untraced(path)
        outlines = trace(grid, self.place.shape, self.layout.strides, gaps)
        with gdal_writing(path), ungeoreferenced_is_fine(), closing(outlines):
            write_polygons(path, outlines, self.place, self.legend)
        grid.unlink()
        remove_sidecars(grid)

    def _classes(self, cells: Cells) -> np.ndarray:
        is_sure = cells.probabilities.max(axis=-1) >= self.min_confidence  # False for NaN.
        classes = np.where(is_sure, cells.probabilities.argmax(axis=-1), -1)
        has_class = classes[..., None] == np.arange(len(self.legend.names))
        self.areas.add(cells.top, has_class, cells.valid_share * is_sure)
        if self.picture is not None:
            self.picture.see_classes(cells.top, classes)
        return self.legend.encode(classes)

    def _labels(self, cells: Cells) -> np.ndarray:
        thresholds = np.array(self.metadata.thresholds or 0.5)
        self.areas.add(cells.top, cells.probabilities >= thresholds, cells.valid_share)
        return cells.probabilities


def _untraced(path: Path) -> Path:
    return path.with_name("classes.tif")
