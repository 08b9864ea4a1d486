"""`map_raster`: from an orthophoto of any size to a map."""

import itertools
import tempfile
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from keras_rs.classifier.metadata import Metadata
from keras_rs.errors import KerasRSError, note
from keras_rs.inference.load_model import Trained
from keras_rs.inference.trained import TrainedModel, open_trained
from keras_rs.inference.workers import connect
from keras_rs.maps.labels.reprojection import is_on_earth, repaired, to_pixels
from keras_rs.maps.labels.seen_ground import fingerprint, seen_tags
from keras_rs.maps.labels.shape_labels import read_polygons
from keras_rs.maps.legend import Colours, Legend
from keras_rs.maps.map_files import MapStyle, MapWriter, check_outputs, is_vector
from keras_rs.maps.provenance import imagery_tags
from keras_rs.maps.radiometry import choice_for_model, is_off
from keras_rs.maps.refinement import Refinement
from keras_rs.maps.source import check_sizes, open_ground, open_source
from keras_rs.maps.tiling import Layout, ShareCompute
from keras_rs.maps.windows import Cells, RasterReader, WindowStream, WindowTask, finished_rows
from keras_rs.outputs import PathLike, staged_together
from keras_rs.raster.georeferencing import WGS84
from keras_rs.raster.locations import RasterLike, as_source, local_files
from keras_rs.raster.missing import MIN_VALID_SHARE
from keras_rs.raster.read_options import ReadOptions
from keras_rs.scenes.ground import Ground


def map_raster(
    model: Trained | TrainedModel,
    raster: RasterLike,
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
    codes: bool | Sequence[int] | None = None,
    novelty: bool | PathLike = False,
    nodata: float | str | None = None,
    match: RasterLike | None = None,
    min_area: float = 0.0,
    simplify: float = 0.0,
    colours: Colours | None = None,
    with_rasters: RasterLike | Sequence[RasterLike] = (),
    aoi: Any = None,
    mask: Any = None,
    keep_clouds: bool = False,
) -> pd.DataFrame:
    """Classifies a raster tile by tile, writes the map, and returns the area of each class.

    Args:
        model: A trained model, what `load_model` takes, or an ONNX or LiteRT export.
        raster: The image, of any size: a file; a folder, pattern or archive of bands, sheets or dates; an
            address; STAC items; an open rasterio dataset; or an xarray object.
        out: A `.tif` of classes, or a `.gpkg` or `.geojson` of polygons. For a multi-label model, a `.tif`
            with a band of probability per label.
        tile: The side of a tile in pixels; by default the ground that a training scene covered.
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
        codes: By default, classes that are all named by numbers are written as those, and others as 0, 1, 2
            and so on. True insists on the first, and False on the second. A list gives each class's value.
        novelty: A `.tif` for how unlike the training scenes each cell is; above 1 is unfamiliar. True
            writes it beside the map, as `NAME_novelty.tif`.
        nodata: The value of missing pixels, where no tag declares it. "none" keeps what looks like fill.
        match: A raster of the same ground in the training's radiometry, to which each band is brought. By
            default, a model of `train_map` uses values that it keeps of its raster. "none" turns it off.
        min_area: Patches of fewer square metres take the class of their largest neighbour.
        simplify: For polygons, about the size in metres of the steps to remove from their outlines.
        colours: Colours by class, such as {"water": "blue"}; the same as the text "water=blue,town=#c44";
            or a CSV file with the columns `class` and `colour`.
        with_rasters: Rasters whose bands are added, resampled onto the first one's grid.
        aoi: Polygons, as a file or a GeoDataFrame. Only the ground inside them is mapped and counted.
        mask: Polygons, or a raster that is not 0, where ground is left out.
        keep_clouds: Map what the product's quality layer calls cloud or shadow, too.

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
    check_sizes(tile=tile, stride=stride)
    if not 0 <= min_confidence <= 1:
        raise KerasRSError(f"`min_confidence` must be from 0 to 1; got {min_confidence}.")
    if isinstance(share_compute, str) and share_compute != "approximate":
        raise KerasRSError(f'`share_compute` must be True, False or "approximate"; got {share_compute!r}.')
    source = as_source(raster)
    outputs = output_paths(out, confidence, preview, novelty)
    inputs = [source, colours, *([] if match is None or is_off(match) else local_files(match))]
    check_outputs(outputs, inputs, overwrite)
    options = ReadOptions.of(bands, scale, offset, skip_unreadable, nodata)
    options = options.for_raster(with_rasters, aoi, mask, keep_clouds)
    trained = open_trained(model, precision)
    metadata = trained.metadata
    if novelty:
        trained.require_novelty()
    if metadata.multi_label:
        _check_multi_label(
            outputs, codes=codes, min_confidence=min_confidence, min_area=min_area, colours=colours
        )
    style = MapStyle(Legend.of(metadata.class_names, codes, colours), min_confidence, min_area, simplify)

    with open_source(source, options, metadata.imagery) as (image, choice), ExitStack() as stack:
        check_outputs(outputs, image.files, overwrite)
        layout = Layout.of(trained, image.shape, tile, stride, image.place.ground_resolution())
        reader = RasterReader(source, image, choice, options)
        reader = replace(reader, choice=choice_for_model(reader, metadata, match))
        client = None if scheduler is None else connect(scheduler, stack)
        radius = None if stride else metadata.edge_radius
        return write_map(trained, reader, layout, radius, outputs, style, share_compute, client)


def write_map(
    trained: TrainedModel,
    reader: RasterReader,
    layout: Layout,
    radius: int | None,
    outputs: dict[str, Path],
    style: MapStyle,
    share_compute: ShareCompute,
    client: Any = None,
) -> pd.DataFrame:
    """Maps an open raster, and returns the areas. With a `radius`, the cells are refined to its pixels."""
    metadata = trained.metadata
    image = reader.image
    writer = MapWriter(outputs, image.place, layout.by_pixel() if radius else layout, metadata, style)
    layout = layout.shared(trained, share_compute)  # Nothing before this starts TensorFlow.
    row_runs, column_runs = layout.runs(image, trained)
    source = reader.source.absolute() if isinstance(reader.source, Path) else reader.source
    runs = itertools.product(row_runs, column_runs)
    tasks = [WindowTask(source, reader.choice, reader.options, layout, *run) for run in runs]
    stream = WindowStream(trained, image, tasks)
    with staged_together(path.parent for path in outputs.values()) as stages, ExitStack() as stack:
        paths = {name: stages[path.parent] / path.name for name, path in outputs.items()}
        work = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=paths["map"].parent)))
        tags = _tags(outputs["map"], reader, metadata)
        see_pixels = writer.picture.see_pixels if writer.picture else None
        with closing(stream.classify(client, see_pixels)) as windows:
            rows = finished_rows(windows, layout.down, layout.across, row_runs, len(column_runs))
            cells: Iterable[Cells] = (Cells.from_sums(*row) for row in rows)
            if radius:  # The stream's thread reads `image`, so this one needs the raster once more.
                guide = stack.enter_context(open_ground(source, reader.options, metadata.imagery))
                cells = Refinement(replace(reader, image=guide).read, layout, metadata, radius)(cells)
            writer.write_rows(paths, work, cells, tags)
        if is_vector(paths["map"]):
            writer.write_polygons(paths["map"], work, stream.gaps() if stream.with_gaps else None)

    stream.report()
    if not stream.classified:
        note(f"No cell has a class: {reader.source} has no tile that is {MIN_VALID_SHARE:.0%} valid.")
    elif not writer.areas.mapped_pixels:
        note("No cell has a class: all are below `min_confidence`.")
    return writer.areas.table()


def output_paths(
    out: PathLike, confidence: PathLike | None, preview: PathLike | None, novelty: bool | PathLike
) -> dict[str, Path]:
    """The files that `map_raster` writes for these arguments, by what they hold."""
    if isinstance(novelty, bool):
        novelty = Path(out).parent / f"{Path(out).stem}_novelty.tif" if novelty else ""
    given = {"map": out, "confidence": confidence, "preview": preview, "novelty": novelty or None}
    return {name: Path(path) for name, path in given.items() if path is not None}


def _tags(map: Path, reader: RasterReader, metadata: Metadata) -> dict[str, str]:
    """What a map says of its imagery and of its model's training."""
    rgb_bands = metadata.recipe.get("rgb_bands") if metadata.cell_size else None
    tags = imagery_tags(map, reader, rgb_bands)
    if metadata.held_out_accuracy is not None:
        tags["OVERALL_ACCURACY"] = f"{metadata.held_out_accuracy:.4f}"
    place = reader.image.place
    ground = metadata.training_ground
    if ground is None and metadata.seen and is_on_earth(place.crs):  # The footprints of its scenes.
        corners = Ground.from_config(metadata.seen).corners
        footprints = to_pixels(shapely.polygons(corners[np.isfinite(corners).all(axis=(1, 2))]), WGS84, place)
        ground = fingerprint(shapely.union_all(repaired(footprints)), place) if len(footprints) else None
    aoi = None if reader.options.aoi is None else read_polygons(reader.options.aoi, place)
    return tags | seen_tags(ground, place, within=aoi)


def _check_multi_label(outputs: dict[str, Path], **arguments: Any) -> None:
    """Refuses what needs one class per cell."""
    reason = "The map of a multi-label model has a band of probability per label"
    if is_vector(outputs["map"]):
        raise KerasRSError(f"{reason}, so it cannot be {outputs['map'].name}. End its name in .tif.")
    for name in ("confidence", "preview", *arguments):
        if name in outputs or arguments.get(name):
            raise KerasRSError(f"{reason}, and no single class per cell. Leave out `{name}`.")
