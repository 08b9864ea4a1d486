"""`map_raster`: from an orthophoto of any size to a map."""

import itertools
import math
from collections.abc import Generator, Iterable, Sequence
from contextlib import ExitStack, closing, nullcontext
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.data.raster.bands import ReadOptions
from keras_rs.data.raster.georeferencing import Georeferencing
from keras_rs.data.raster.imagery import Imagery
from keras_rs.data.raster.ranges import RangeWatch, check_resolution
from keras_rs.data.raster.reader import Raster
from keras_rs.data.threads import map_ahead
from keras_rs.errors import KerasRSError, warn
from keras_rs.inference.loading import Trained, as_model
from keras_rs.inference.predictor import Predictor
from keras_rs.inference.workers import connect, map_on_cluster
from keras_rs.mapping.areas import Areas
from keras_rs.mapping.grids import CONFIDENCE_NODATA, class_grid, class_nodata, confidence_grid
from keras_rs.mapping.legend import write_sidecar
from keras_rs.mapping.polygons import VECTOR_SUFFIXES, check_vector_output, write_polygons
from keras_rs.mapping.preview import Preview
from keras_rs.mapping.sharing import shared_step
from keras_rs.mapping.source import CACHE_BYTES, check_sizes, open_source
from keras_rs.mapping.tiling import Axis
from keras_rs.mapping.windows import (
    WindowProbabilities,
    WindowTask,
    classify_window,
    finished_rows,
    read_and_classify,
)
from keras_rs.outputs import PathLike, check_file, staged_file
from keras_rs.progress import progress

_TIFF_SUFFIXES = (".tif", ".tiff")
WINDOW_SIDE = 2048


def map_raster(
    model: Trained,
    raster: PathLike,
    out: PathLike,
    *,
    tile: int | None = None,
    stride: int | None = None,
    confidence: PathLike | None = None,
    min_confidence: float = 0.0,
    preview: PathLike | None = None,
    overwrite: bool = False,
    bands: Sequence[int] | None = None,
    scale: float = 1.0,
    offset: float = 0.0,
    skip_unreadable: bool = False,
    precision: str = "float32",
    scheduler: Any = None,
    share_compute: bool | Literal["approximate"] = True,
    codes: bool = False,
    novelty: bool | PathLike = False,
    nodata: float | None = None,
) -> pd.DataFrame:
    """Classifies a raster tile by tile, and returns the area of each class.

    Args:
        model: A trained model, or what `load_model` takes.
        raster: The image, of any size.
        out: A `.tif` of class indexes, or a `.gpkg` or `.geojson` of polygons.
        tile: The side of a tile in pixels; by default the training scenes' size.
        stride: The side of a cell of the map; by default the tile. A cell averages the tiles over it.
        confidence: A `.tif` for the probability of each cell's best class.
        min_confidence: Cells below this get no class.
        preview: A `.png` for a picture with a legend.
        skip_unreadable: Leave damaged parts of the raster without a class, where the default is to stop.
        share_compute: False goes tile by tile even where overlapping tiles could share their work.

    The other arguments are those of `predict`.
    """
    given = {"map": out, "confidence": confidence, "preview": preview}
    source, outputs = Path(raster), {name: Path(path) for name, path in given.items() if path is not None}
    _check_outputs(source, outputs, overwrite)
    check_sizes(tile=tile, stride=stride)
    if not 0 <= min_confidence <= 1:
        raise KerasRSError(f"The least confidence must be from 0 to 1; got {min_confidence}.")
    options = ReadOptions.of(bands, scale, offset, skip_unreadable)
    predictor = Predictor(as_model(model), precision)
    imagery = predictor.model.metadata.imagery

    with open_source(source, options, imagery) as (image, choice), ExitStack() as stack:
        place = Georeferencing.of(image.dataset)
        if outputs["map"].suffix.lower() in VECTOR_SUFFIXES:
            check_vector_output(outputs["map"], place)
        down, across = _axes(source, place, imagery, tile, stride)
        share = bool(share_compute) and _can_share(predictor.model, down, across)
        row_runs, column_runs = _runs(image, predictor.model, down, across, share)
        tasks = [
            WindowTask(source.absolute(), choice, options, down, across, rows, columns, share)
            for rows, columns in itertools.product(row_runs, column_runs)
        ]
        client = None if scheduler is None else connect(scheduler, stack)
        picture = None if preview is None else Preview(image.shape, imagery)
        windows = stack.enter_context(closing(_classify(predictor, image, tasks, client, picture)))
        names = predictor.model.class_names
        rows = finished_rows(windows, down, across, row_runs, len(column_runs), len(names))
        stages = {name: stack.enter_context(staged_file(path)) for name, path in outputs.items()}
        areas = _write(rows, stages, place, down, across, names, min_confidence, picture)
        next(windows, None)  # Its warnings come at its end.
    if not areas.cells.any():
        cause = "nodata or below the least confidence" if min_confidence else "nodata"
        warn(f"No cell has a class: {source} is all {cause}.")
    return areas.table()


def _axes(
    source: Path, place: Georeferencing, imagery: Imagery, tile: int | None, stride: int | None
) -> list[Axis]:
    tiles = (tile, tile) if tile else imagery.tile_size
    if stride and stride > min(tiles):
        raise KerasRSError(
            f"A stride of {stride} px would skip pixels between tiles of {min(tiles)} px. Lower it."
        )
    check_resolution(str(source), place.ground_resolution(), imagery, max(tiles) / max(imagery.tile_size))
    return [Axis(size, side, stride or side) for size, side in zip(place.shape, tiles, strict=True)]


def _write(
    rows: Iterable[tuple[int, np.ndarray]],
    paths: dict[str, Path],
    place: Georeferencing,
    down: Axis,
    across: Axis,
    names: list[str],
    min_confidence: float,
    picture: Preview | None,
) -> Areas:
    """Writes the outputs from rows of summed probabilities, and adds up the areas."""
    is_vector, strides = paths["map"].suffix.lower() in VECTOR_SUFFIXES, (down.stride, across.stride)
    grid_path = paths["map"].with_name("classes.tif") if is_vector else paths["map"]
    areas, cells = Areas(place, down, across, names), place.regrid((down.cells, across.cells), step=strides)
    with (
        class_grid(grid_path, cells, names) as grid,
        confidence_grid(paths["confidence"], cells) if "confidence" in paths else nullcontext() as confidence,
    ):
        for top, sums in rows:
            total = sums.sum(axis=-1)
            best = np.divide(
                sums.max(axis=-1), total, np.full_like(total, CONFIDENCE_NODATA), where=total > 0
            )
            classes = np.where(best >= min_confidence, sums.argmax(axis=-1), class_nodata(len(names)))
            grid.write(top, classes)
            areas.add(top, classes)
            if confidence is not None:
                confidence.write(top, best)
    if picture is not None:
        picture.write(paths["preview"], grid_path, strides, names, np.flatnonzero(areas.cells).tolist())
    if is_vector:
        write_polygons(paths["map"], grid_path, place, strides, names)
        grid_path.unlink()
    else:
        write_sidecar(_sidecar(grid_path), names)
    return areas


def _sidecar(path: Path) -> Path:
    return path.with_name(f"{path.name}.aux.xml")


def _check_outputs(source: Path, outputs: dict[str, Path], overwrite: bool) -> None:
    suffixes = {"map": _TIFF_SUFFIXES + VECTOR_SUFFIXES, "confidence": _TIFF_SUFFIXES, "preview": (".png",)}
    taken = {source.resolve()}
    for name, path in outputs.items():
        if path.suffix.lower() not in suffixes[name]:
            raise KerasRSError(
                f"Cannot write the {name} as {path.name}. End its name in {' or '.join(suffixes[name])}."
            )
        if path.resolve() in taken:
            raise KerasRSError(
                f"{path} is the raster itself, or another output. Give the {name} a name of its own."
            )
        taken.add(path.resolve())
        check_file(path, overwrite)
    if outputs["map"].suffix.lower() in _TIFF_SUFFIXES:
        check_file(_sidecar(outputs["map"]), overwrite)


def _can_share(model: SceneClassifier, down: Axis, across: Axis) -> bool:
    step = shared_step(model)
    return step is not None and all(
        axis.tile == side and axis.stride % step == 0 and axis.stride < axis.tile <= axis.size
        for axis, side in zip((down, across), model.preparation.size, strict=True)
    )


def _runs(
    image: Raster, model: SceneClassifier, down: Axis, across: Axis, share: bool
) -> tuple[list[range], list[range]]:
    """The rows and columns of windows. Their size, and so the memory, does not depend on the raster's."""
    side = int(WINDOW_SIDE * min(math.sqrt(4 / max(image.dataset.count, len(model.band_names))), 1))
    if share:
        side = min(side, WINDOW_SIDE // 2 * model.preparation.downscale)
    height, most = side, 64 if share else 16
    # Strips must stay in the cache while windows cross them.
    if image.dataset.block_shapes[0][1] >= across.size:
        height = min(
            side, int(0.8 * CACHE_BYTES) // (across.size * image.dataset.count * image.dtype.itemsize)
        )
    return down.runs(height, most), across.runs(side, most)


def _classify(
    predictor: Predictor, image: Raster, tasks: list[WindowTask], client: Any, picture: Preview | None
) -> Generator[WindowProbabilities, None, None]:
    """Each window's probabilities, in order. Reading, inference and the caller's writing overlap."""
    watch, damaged = RangeWatch(predictor.model.metadata.imagery, tasks[0].options), 0

    def read(task: WindowTask) -> tuple[WindowTask, np.ndarray, bool]:
        pixels, is_damaged = task.read(image)
        if picture is not None:
            picture.see(task, pixels)
        return task, pixels, is_damaged

    with ExitStack() as stack:
        if client is None:
            windows = stack.enter_context(closing(map_ahead(read, tasks, threads=1, ahead=1)))
            results = map_ahead(
                lambda window: classify_window(predictor, *window), windows, threads=1, ahead=1
            )
        else:
            results = map_on_cluster(client, predictor, read_and_classify, tasks)
        stack.enter_context(closing(results))
        advance = stack.enter_context(progress("Mapping", len(tasks)))
        for task, window in zip(tasks, results, strict=True):
            if client is not None and picture is not None:
                read(task)
            watch.see(tasks[0].path.name, window.value_range, image.dtype.name)
            damaged += window.is_damaged
            advance()
            yield window
    watch.report(count=False)
    if damaged:
        warn(f"{damaged} of {len(tasks)} windows of {tasks[0].path} are damaged, and have no class.")
