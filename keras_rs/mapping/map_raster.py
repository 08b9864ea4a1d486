"""`map_raster`: from an orthophoto of any size to a map."""

import math
from collections.abc import Generator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from keras_rs.classifier.scene_classifier import SceneClassifier
from keras_rs.data.raster.bands import ReadOptions
from keras_rs.data.raster.georeferencing import Georeferencing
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
from keras_rs.mapping.windows import Votes, WindowTask, classify_window, finished_rows, read_and_classify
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
    share_compute: bool = True,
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
    source, target = Path(raster), Path(out)
    extras = {
        name: Path(path)
        for name, path in (("confidence", confidence), ("preview", preview))
        if path is not None
    }
    _check_outputs(source, target, extras, overwrite)
    check_sizes(tile=tile, stride=stride)
    if not 0 <= min_confidence <= 1:
        raise KerasRSError(f"The least confidence must be from 0 to 1; got {min_confidence}.")
    options, predictor = (
        ReadOptions.of(bands, scale, offset, skip_unreadable),
        Predictor(as_model(model), precision),
    )
    names, imagery = predictor.model.class_names, predictor.model.metadata.imagery
    tiles = (tile, tile) if tile else imagery.tile_size
    strides = (stride, stride) if stride else tiles
    if any(step > side for step, side in zip(strides, tiles, strict=True)):
        raise KerasRSError(
            f"A stride of {stride} px would skip pixels between tiles of {min(tiles)} px. Lower it."
        )

    with open_source(source, options, imagery) as (image, choice), ExitStack() as stack:
        place, is_vector = Georeferencing.of(image.dataset), target.suffix.lower() in VECTOR_SUFFIXES
        if is_vector:
            check_vector_output(target, place)
        check_resolution(str(source), place.ground_resolution(), imagery, max(tiles) / max(imagery.tile_size))
        client = None if scheduler is None else connect(scheduler, stack)
        down, across = (Axis(*sizes) for sizes in zip(image.shape, tiles, strides, strict=True))
        share = share_compute and _can_share(predictor.model, down, across)
        row_runs, column_runs = _runs(image, predictor.model, down, across, share)
        tasks = [
            WindowTask(source.absolute(), choice, options, down, across, rows, columns, share)
            for rows in row_runs
            for columns in column_runs
        ]

        stage = stack.enter_context(staged_file(target))
        stages = {name: stack.enter_context(staged_file(path)) for name, path in extras.items()}
        grid_path = stage.with_name("classes.tif") if is_vector else stage
        picture = Preview(image.shape, imagery) if preview is not None else None
        areas, cells = (
            Areas(place, down, across, names),
            place.regrid((down.cells, across.cells), step=strides),
        )
        with ExitStack() as writing:
            grid = writing.enter_context(class_grid(grid_path, cells, names))
            sureness = (
                writing.enter_context(confidence_grid(stages["confidence"], cells)) if confidence else None
            )
            votes = writing.enter_context(closing(_votes(predictor, image, tasks, client, picture)))
            for top, sums in finished_rows(votes, down, across, row_runs, len(column_runs)):
                total = sums.sum(axis=-1)
                best = np.divide(
                    sums.max(axis=-1), total, out=np.full_like(total, CONFIDENCE_NODATA), where=total > 0
                )
                classes = np.where(best >= min_confidence, sums.argmax(axis=-1), class_nodata(len(names)))
                grid.write(top, classes)
                areas.add(top, classes)
                if sureness is not None:
                    sureness.write(top, best)
            next(votes, None)  # Its warnings come at its end.

        if picture is not None:
            picture.write(stages["preview"], grid_path, strides, names, np.flatnonzero(areas.cells).tolist())
        if is_vector:
            write_polygons(stage, grid_path, place, strides, names)
            grid_path.unlink()
        else:
            write_sidecar(_sidecar(stage), names)
    if not areas.cells.any():
        warn(
            f"No cell has a class: {source} is all "
            f"nodata{' or below the least confidence' if min_confidence else ''}."
        )
    return areas.table()


def _sidecar(path: Path) -> Path:
    return path.with_name(f"{path.name}.aux.xml")


def _check_outputs(source: Path, target: Path, extras: dict[str, Path], overwrite: bool) -> None:
    suffixes = {"map": _TIFF_SUFFIXES + VECTOR_SUFFIXES, "confidence": _TIFF_SUFFIXES, "preview": (".png",)}
    taken = {source.resolve()}
    for name, path in ({"map": target} | extras).items():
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
    if target.suffix.lower() in _TIFF_SUFFIXES:
        check_file(_sidecar(target), overwrite)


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
    if (
        image.dataset.block_shapes[0][1] >= across.size
    ):  # Strips must stay in the cache while windows cross them.
        height = min(
            side, int(0.8 * CACHE_BYTES) // (across.size * image.dataset.count * image.dtype.itemsize)
        )
    return down.runs(height, most), across.runs(side, most)


def _votes(
    predictor: Predictor, image: Raster, tasks: list[WindowTask], client: Any, picture: Preview | None
) -> Generator[Votes, None, None]:
    """Each window's votes, in order. Reading, inference and the caller's writing overlap."""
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
        for task, votes in zip(tasks, results, strict=True):
            if client is not None and picture is not None:
                read(task)
            watch.see(tasks[0].path.name, votes.value_range, image.dtype.name)
            damaged += votes.is_damaged
            advance()
            yield votes
    watch.report(count=False)
    if damaged:
        warn(f"{damaged} of {len(tasks)} windows of {tasks[0].path} are damaged, and have no class.")
