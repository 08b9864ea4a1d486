"""`map_raster`: from an orthophoto of any size to a map."""

import itertools
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import pandas as pd

from keras_rs.errors import KerasRSError, warn
from keras_rs.inference.loading import Trained
from keras_rs.inference.predictor import Predictor, open_predictor
from keras_rs.inference.workers import connect
from keras_rs.maps.legend import Colours, Legend
from keras_rs.maps.radiometry import matched, warn_of_shift
from keras_rs.maps.refinement import Refinement
from keras_rs.maps.source import check_sizes, open_ground, open_source
from keras_rs.maps.tiling import Layout, ShareCompute
from keras_rs.maps.windows import Cells, WindowStream, WindowTask, finished_rows, ground_reader
from keras_rs.maps.writing import MapWriter, check_outputs, is_vector
from keras_rs.outputs import PathLike, staged_together
from keras_rs.raster.missing import MIN_VALID_SHARE
from keras_rs.raster.options import ReadOptions
from keras_rs.raster.ranges import check_resolution


def map_raster(
    model: Trained | Predictor,
    raster: PathLike,
    out: PathLike,
    *,
    tile: int | None = None,
    stride: int | None = None,
    confidence: PathLike | None = None,
    min_confidence: float = 0.0,
    preview: PathLike | None = None,
    overwrite: bool = False,
    bands: Sequence[int | str] | None = None,
    scale: float = 1.0,
    offset: float = 0.0,
    skip_unreadable: bool = False,
    precision: str = "float32",
    scheduler: Any = None,
    share_compute: ShareCompute = True,
    codes: bool | Sequence[int] = False,
    novelty: bool | PathLike = False,
    nodata: float | None = None,
    match: PathLike | None = None,
    min_area: float = 0.0,
    simplify: float = 0.0,
    colours: Colours | None = None,
    with_rasters: PathLike | Sequence[PathLike] = (),
    aoi: PathLike | None = None,
    mask: PathLike | None = None,
    keep_clouds: bool = False,
    not_inputs: Sequence[PathLike] = (),
) -> pd.DataFrame:
    """Classifies a raster tile by tile, writes the map, and returns the area of each class.

    Args:
        model: A trained model, what `load_model` takes, or an ONNX or LiteRT export.
        raster: The image, of any size: a file, or a folder, pattern or archive of bands, sheets or dates.
        out: A `.tif` of classes, or a `.gpkg` or `.geojson` of polygons. For a multi-label model, a `.tif`
            with a band of probability per label.
        tile: The side of a tile in pixels; by default the training scenes' size.
        stride: The side of a cell of the map; by default the tile. A cell averages the tiles over it.
            Without it, the default model of `train_map` maps each pixel.
        confidence: A `.tif` for the probability of each cell's class.
        min_confidence: Cells below this get no class.
        preview: A `.png` for a picture with a legend.
        overwrite: Replace outputs that exist.
        bands: The bands to take, counted from 1 or by name.
        scale: Multiply every value by this.
        offset: Add this to every value, after the scale.
        skip_unreadable: Leave damaged parts of the raster without a class, where the default is to stop.
        precision: "float32", or "bfloat16", which trades the last digits for speed.
        scheduler: A Dask scheduler's address, or a client, to spread the windows over.
        share_compute: True lets overlapping tiles share their work where no answer changes. "approximate"
            does so for other networks too, at slightly different probabilities. False goes tile by tile.
        codes: For classes that are named by numbers, write those numbers, and not 0, 1, 2 and so on.
            A list gives the number of each class, in the order of `class_names`.
        novelty: A `.tif` for how unlike the training scenes each cell is; above 1 is unfamiliar. True
            writes it beside the map, as `NAME_novelty.tif`.
        nodata: The value of missing pixels, where no tag declares it.
        match: A raster of the same ground on another date, such as the one that trained the model. Each band
            is first brought to its radiometry.
        min_area: Patches of fewer square metres take the class of their largest neighbour.
        simplify: For polygons, about the size in metres of the steps to remove from their outlines.
        colours: Colours by class, such as {"water": "blue"}; the same as the text "water=blue,town=#c44";
            or a CSV file with the columns `class` and `colour`.
        with_rasters: Rasters whose bands are added, resampled onto the first one's grid.
        aoi: Polygons. Only the ground inside them is mapped and counted.
        mask: Polygons, or a raster that is not 0, where ground is left out.
        keep_clouds: Map what the product's quality layer calls cloud or shadow, too.
        not_inputs: Files among the raster's that are no imagery, such as labels.

    Returns:
        A row per class, with `class_name`, `cells`, `pixels`, `share` and `area_m2`. Only valid pixels
        count. `area_m2` is NaN for a raster without a CRS.

    Raises:
        KerasRSError: If the raster cannot be read or does not fit the model, or if an output exists.

    Examples:
        >>> import keras_rs
        >>> areas = keras_rs.map_raster("model.keras", "ortho.tif", "landuse.tif", stride=16)
        >>> list(areas["class_name"]), int(areas["cells"].sum())
        (['checks', 'smooth', 'stripes'], 144)
    """
    source, outputs = Path(raster), output_paths(out, confidence, preview, novelty)
    check_outputs(outputs, [source], overwrite)
    _check_arguments(tile, stride, min_confidence, share_compute)
    options = ReadOptions.of(bands, scale, offset, skip_unreadable, nodata)
    options = options.for_raster(with_rasters, aoi, mask, keep_clouds, not_inputs)
    predictor = open_predictor(model, precision)
    metadata = predictor.metadata
    if novelty:
        predictor.require_novelty()
    if metadata.multi_label:
        flags = {
            "codes": codes is not False,
            "min-confidence": min_confidence,
            "min-area": min_area,
            "colours": colours,
        }
        _check_multi_label(outputs, flags)
    legend = Legend.of(metadata.class_names, codes, colours)

    with open_source(source, options, metadata.imagery) as (image, choice), ExitStack() as stack:
        check_outputs(outputs, image.files, overwrite)
        layout = Layout.of(predictor, image.shape, tile, stride)
        if match is not None:
            choice = matched(Path(match), image, choice, options, metadata.imagery, outputs.values())
        radius = None if stride else metadata.edge_radius
        grid = layout.by_pixel() if radius else layout
        writer = MapWriter(outputs, image.place, grid, metadata, legend, min_confidence, min_area, simplify)
        zoom = max(layout.tile) / max(metadata.imagery.tile_size)
        check_resolution(str(source), image.place.ground_resolution(), metadata.imagery, zoom)
        client = None if scheduler is None else connect(scheduler, stack)

        layout = layout.shared(predictor, share_compute)  # Nothing before this starts TensorFlow.
        row_runs, column_runs = layout.runs(image, predictor)
        runs = itertools.product(row_runs, column_runs)
        tasks = [WindowTask(source.absolute(), choice, options, layout, *run) for run in runs]
        stream = WindowStream(predictor, image, tasks)
        stages = stack.enter_context(staged_together(path.parent for path in outputs.values()))
        paths = {name: stages[path.parent] / path.name for name, path in outputs.items()}
        with closing(
            stream.classify(client, writer.picture.see_pixels if writer.picture else None)
        ) as windows:
            rows = finished_rows(windows, layout.down, layout.across, row_runs, len(column_runs))
            cells: Iterable[Cells] = (Cells.from_sums(*row) for row in rows)
            if radius:  # The stream's thread reads `image`, so this one needs the raster once more.
                guide = stack.enter_context(open_ground(source, options, metadata.imagery))
                read = ground_reader(guide, choice, options)
                cells = Refinement(read, layout, metadata.imagery, radius)(cells)
            writer.write_rows(paths, cells, source)
        if is_vector(paths["map"]):
            writer.write_polygons(paths["map"], stream.gaps() if stream.with_gaps else None)
        if match is None:
            warn_of_shift(predictor, image, tasks[0])

    stream.report(str(source))
    if not stream.classified:
        warn(f"No cell has a class: {source} is nodata, with no tile that is {MIN_VALID_SHARE:.0%} valid.")
    elif not writer.areas.mapped_pixels:
        warn(f"No cell has a class: all of {source} is below the least confidence.")
    elif not metadata.multi_label and codes is False:
        legend.mention_codes()
    return writer.areas.table()


def output_paths(
    out: PathLike, confidence: PathLike | None, preview: PathLike | None, novelty: bool | PathLike
) -> dict[str, Path]:
    """The files that `map_raster` writes for these arguments, by what they hold."""
    if isinstance(novelty, bool):
        novelty = Path(out).parent / f"{Path(out).stem}_novelty.tif" if novelty else ""
    given = {"map": out, "confidence": confidence, "preview": preview, "novelty": novelty or None}
    return {name: Path(path) for name, path in given.items() if path is not None}


def _check_arguments(
    tile: int | None, stride: int | None, min_confidence: float, sharing: ShareCompute
) -> None:
    check_sizes(tile=tile, stride=stride)
    if not 0 <= min_confidence <= 1:
        raise KerasRSError(f"The least confidence must be from 0 to 1; got {min_confidence}.")
    if isinstance(sharing, str) and sharing != "approximate":
        raise KerasRSError(f'share_compute must be True, False or "approximate"; got {sharing!r}.')


def _check_multi_label(outputs: dict[str, Path], flags: dict[str, Any]) -> None:
    """Refuses what needs one class per cell."""
    reason = "The map of a multi-label model has a band of probability per label"
    if is_vector(outputs["map"]):
        raise KerasRSError(f"{reason}, so it cannot be {outputs['map'].name}. End its name in .tif.")
    given = {"confidence": "confidence" in outputs, "preview": "preview" in outputs}
    for flag, is_given in (given | flags).items():
        if is_given:
            raise KerasRSError(f"{reason}, and no single class per cell. Leave out --{flag}.")
