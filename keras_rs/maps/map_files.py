"""Checks a map's outputs, and writes them all from one stream of rows."""

import errno
import os
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.io import DatasetWriter
from rasterio.windows import Window

from keras_rs.classifier.metadata import Metadata
from keras_rs.errors import KerasRSError, first_line
from keras_rs.maps import polygons
from keras_rs.maps.areas import Areas
from keras_rs.maps.labels.raster_labels import placed
from keras_rs.maps.labels.vector import keep_other_layers
from keras_rs.maps.legend import Legend
from keras_rs.maps.pages.preview import Preview
from keras_rs.maps.sieve import check_min_area, least_cells, sieved
from keras_rs.maps.tiling import Layout
from keras_rs.maps.windows import Cells
from keras_rs.outputs import check_file, remove_sidecars, unstaged
from keras_rs.raster.georeferencing import Georeferencing
from keras_rs.raster.sources import GDAL_ERRORS
from keras_rs.raster.writer import keep_crs, ungeoreferenced_is_fine
from keras_rs.threads import THREADS

SCORE_NODATA = -1.0
_VALUES_AT_ONCE = 2**22
_BLOCK_WIDTH = 1024
_TIFF = (".tif", ".tiff")
_MAP = _TIFF + polygons.VECTOR_SUFFIXES
_SUFFIXES = {"map": _MAP, "confidence": _TIFF, "novelty": _TIFF, "preview": (".png",)}


def is_vector(path: Path) -> bool:
    """Whether a map of this name holds polygons."""
    return path.suffix.lower() in polygons.VECTOR_SUFFIXES


def check_outputs(outputs: Mapping[str, Path], inputs: Sequence[object], overwrite: bool) -> None:
    """Refuses outputs of an unknown format, and those that would replace an input or each other."""
    taken = set()
    for name, path in outputs.items():
        if path.suffix.lower() not in _SUFFIXES[name]:
            raise KerasRSError(
                f"Cannot write the {name} as {path.name}. End its name in {' or '.join(_SUFFIXES[name])}."
            )
        if path.resolve() in taken:
            raise KerasRSError(f"{path} is another output too. Give the {name} a name of its own.")
        taken.add(path.resolve())
        check_file(path, overwrite, inputs)
    if not is_vector(path := outputs["map"]):
        check_file(path.with_name(f"{path.name}.aux.xml"), overwrite)


@dataclass(frozen=True)
class MapStyle:
    """A map's legend, and the arguments of `map_raster` that leave out, merge and smooth."""

    legend: Legend
    min_confidence: float = 0.0
    min_area: float = 0.0
    simplify: float = 0.0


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
        style: MapStyle,
    ) -> None:
        self.layout = layout
        self.metadata = metadata
        self.style = style
        self.legend = legend = style.legend
        check_min_area(style.min_area, place)
        polygons.check_vector_output(outputs["map"], place, style.simplify)
        self.place = placed(place)
        self.areas = Areas(place, layout.down, layout.across, legend.names)
        self.picture = None
        if "preview" in outputs:
            self.picture = Preview(place.shape, layout.strides, metadata.imagery.rgb_bands)

    def write_rows(
        self, paths: Mapping[str, Path], work: Path, rows: Iterable[Cells], tags: Mapping[str, str]
    ) -> None:
        """Writes the rasters and the preview. For polygons, it leaves their rasters in the folder `work`."""
        shape = self.layout.down.cells, self.layout.across.cells
        place = self.place.regrid(shape, step=self.layout.strides)
        scores = {name: (paths[name], place) for name in ("confidence", "novelty") if name in paths}
        if self.metadata.multi_label:
            opening = score_raster(paths["map"], place, self.legend.names)
        elif is_vector(paths["map"]):
            opening = class_raster(work / polygons.CLASSES_NAME, Georeferencing(shape), self.legend)
            scores["confidence of polygons"] = work / polygons.CONFIDENCE_NAME, Georeferencing(shape)
        else:
            opening = class_raster(paths["map"], place, self.legend)
        with opening as grid, ExitStack() as stack:
            grid.dataset.update_tags(**tags)
            writers = {name: stack.enter_context(score_raster(*scores[name], [name])) for name in scores}
            classified: Iterable[tuple[np.ndarray, Cells]] = ((self._classes(cells), cells) for cells in rows)
            if (least := least_cells(self.style.min_area, place)) > 1:
                classified = stack.enter_context(closing(sieved(classified, shape, least, work)))
            for classes, cells in classified:
                values = self._labels(cells) if self.metadata.multi_label else self._values(classes, cells)
                grid.write(cells.top, values)
                for name, writer in writers.items():
                    values = cells.novelty if name == "novelty" else _confidence(classes, cells)
                    writer.write(cells.top, values)
        if self.picture is not None:
            self.picture.write(paths["preview"], self.legend, np.flatnonzero(self.areas.cells).tolist())

    def write_polygons(self, path: Path, work: Path, gaps: Iterable[polygons.Gaps] | None) -> None:
        """Writes the polygons of the rasters that `write_rows` left in `work`. They go round the `gaps`."""
        keep_other_layers(unstaged(path), path)
        strides = self.layout.strides
        with gdal_writing(path), ungeoreferenced_is_fine():
            polygons.write_polygons(path, work, self.place, self.legend, strides, gaps, self.style.simplify)

    def _classes(self, cells: Cells) -> np.ndarray:
        classes = np.full(cells.novelty.shape, -1)
        for span in _answered(cells):
            probabilities = cells.probabilities[span]
            is_sure = probabilities.max(axis=-1) >= self.style.min_confidence  # False for NaN.
            classes[span] = np.where(is_sure, probabilities.argmax(axis=-1), -1)
        return classes

    def _values(self, classes: np.ndarray, cells: Cells) -> np.ndarray:
        for span in _answered(cells):
            has_class = classes[span][..., None] == np.arange(len(self.legend.names))
            share = cells.valid_share[span] * (classes[span] >= 0)
            self.areas.add(cells.top + span[0].start, has_class, share, span[1].start)
        if self.picture is not None:
            self.picture.see_classes(cells.top, classes)
        return self.legend.encode(classes)

    def _labels(self, cells: Cells) -> np.ndarray:
        thresholds = np.array(self.metadata.thresholds or 0.5)
        self.areas.add(cells.top, cells.probabilities >= thresholds, cells.valid_share)
        return cells.probabilities


def _confidence(classes: np.ndarray, cells: Cells) -> np.ndarray:
    """The probability of each cell's class in the map, or of its best one if it has none."""
    confidence = np.full(classes.shape, np.nan, np.float32)
    for span in _answered(cells):
        own = np.take_along_axis(cells.probabilities[span], classes[span][..., None], axis=-1)[..., 0]
        confidence[span] = np.where(classes[span] >= 0, own, cells.probabilities[span].max(axis=-1))
    return confidence


def _answered(cells: Cells) -> list[tuple[slice, slice]]:
    """Blocks that hold all cells with an answer, so that empty ground costs little."""
    is_answered = ~np.isnan(cells.probabilities[..., 0])
    spans = []
    for left in range(0, is_answered.shape[1], _BLOCK_WIDTH):
        columns = slice(left, left + _BLOCK_WIDTH)
        if len(rows := np.flatnonzero(is_answered[:, columns].any(axis=1))):
            spans.append((slice(rows[0], rows[-1] + 1), columns))
    return spans


class RowWriter:
    """A raster that is written from top to bottom."""

    def __init__(self, dataset: DatasetWriter) -> None:
        self.dataset = dataset
        self.checksum = 0

    def write(self, top: int, rows: np.ndarray) -> None:
        """Writes the next rows, with bands last if there are several. NaN becomes nodata."""
        rows = np.nan_to_num(np.atleast_3d(rows), nan=SCORE_NODATA).astype(self.dataset.dtypes[0])
        self.checksum = zlib.crc32(rows.tobytes(), self.checksum)
        self.dataset.write(np.moveaxis(rows, -1, 0), window=Window(0, top, rows.shape[1], rows.shape[0]))


@contextmanager
def class_raster(path: Path, place: Georeferencing, legend: Legend) -> Iterator[RowWriter]:
    """A raster of classes, with their colours and names."""
    with _cloud_optimised(path, place, ["class"], "mode", dtype=legend.dtype, nodata=legend.nodata) as grid:
        names = zip(legend.values, legend.names, strict=True)
        grid.dataset.update_tags(1, **{f"CLASS_{value}": name for value, name in names})
        if legend.has_palette:
            grid.dataset.write_colormap(1, dict(zip(legend.values, legend.colours, strict=True)))
        yield grid
    if legend.has_palette:
        legend.write_sidecar(path.with_name(f"{path.name}.aux.xml"))
        keep_crs(path, place.crs)  # The legend has replaced the sidecar that held it.


@contextmanager
def score_raster(path: Path, place: Georeferencing, names: Sequence[str]) -> Iterator[RowWriter]:
    """A raster of probabilities or other scores of 0 or more, with a band for each name."""
    with _cloud_optimised(path, place, names, "average", dtype="float32", nodata=SCORE_NODATA) as grid:
        yield grid


@contextmanager
def gdal_writing(path: Path) -> Iterator[None]:
    """Names the file if GDAL fails to write it."""
    try:
        yield
    except (*GDAL_ERRORS, SystemError) as error:
        raise KerasRSError(
            f"Cannot write {path.name}: {first_line(error)}. Check whether the disk is full."
        ) from None


@contextmanager
def _cloud_optimised(
    path: Path, place: Georeferencing, names: Sequence[str], resampling: str, **profile: Any
) -> Iterator[RowWriter]:
    plain = path.with_name(f"rows-{path.name}")
    with gdal_writing(path):
        with ungeoreferenced_is_fine():
            dataset = rasterio.open(plain, "w", "GTiff", count=len(names), **place.profile(), **profile)
        with dataset:
            dataset.descriptions = names
            grid = RowWriter(dataset)
            yield grid
        with ungeoreferenced_is_fine():
            options = {"compress": "deflate", "overview_resampling": resampling, "bigtiff": "if_safer"}
            rasterio.shutil.copy(plain, path, driver="COG", num_threads=THREADS, **options)
            is_whole = _checksum(path) == grid.checksum  # GDAL may only log a failed write.
    if not is_whole:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    plain.unlink()
    remove_sidecars(plain)
    keep_crs(path, place.crs)


def _checksum(path: Path) -> int:
    checksum = 0
    with rasterio.open(path) as dataset:
        height = max(_VALUES_AT_ONCE // (dataset.width * dataset.count), 1)
        for top in range(0, dataset.height, height):
            rows = dataset.read(window=Window(0, top, dataset.width, height))
            checksum = zlib.crc32(np.moveaxis(rows, 0, -1).tobytes(), checksum)
    return checksum
