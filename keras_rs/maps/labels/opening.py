"""Opens labels of any kind on a raster's grid."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import shapely

from keras_rs.errors import KerasRSError, note
from keras_rs.maps.labels.raster_labels import RasterLabels, open_raster_labels
from keras_rs.maps.labels.seen_ground import ALL_SEEN
from keras_rs.maps.labels.shape_labels import ShapeLabels, burn, feature_list, read_shapes
from keras_rs.maps.labels.vector import VectorSource, is_frame, is_vector
from keras_rs.maps.source import small_cache
from keras_rs.raster.georeferencing import Georeferencing
from keras_rs.raster.locations import RasterLike, as_source

Labels = ShapeLabels | RasterLabels
LabelSource: TypeAlias = VectorSource | RasterLike


def label_sources(labels: LabelSource | Sequence[LabelSource]) -> list[Any]:
    """Checks one or several sources of labels, and lists them."""
    sources = labels if isinstance(labels, list | tuple) and labels else [labels]
    try:
        sources = [source if is_frame(source) else as_source(source) for source in sources]
    except KerasRSError as error:
        raise KerasRSError(f"Labels come as a file of shapes, a GeoDataFrame or a raster. {error}") from None
    for source in sources:
        if isinstance(source, Path) and not source.exists():
            raise KerasRSError(f"{source} does not exist. Check the path.")
    return sources


@contextmanager
def open_labels(
    labels: LabelSource | Sequence[LabelSource],
    grid: Georeferencing,
    field: str | None = None,
    layer: str | None = None,
    encoding: str | None = None,
    crs: str | None = None,
) -> Iterator[Labels]:
    """Opens a label raster, or the shapes of one or more sources. At the end it notes overlapping shapes."""
    sources = label_sources(labels)
    if len(sources) == 1 and not is_vector(sources[0]):
        with open_raster_labels(sources[0], grid, crs=crs) as raster:
            yield raster
        return
    shapes = read_shapes(sources, grid, field, layer=layer, encoding=encoding, crs=crs)
    placed = ShapeLabels(shapes, grid.shape)
    try:
        yield placed
    finally:
        if placed.disputed:
            features = feature_list(placed.shapes.loc[sorted(placed.disputed)])
            note(f"Left out where different classes overlap, and neither lies inside the other: {features}.")


@contextmanager
def open_map(
    map: RasterLike, grid: Georeferencing | None = None, nodata: float | None = None
) -> Iterator[RasterLabels]:
    """Opens the class raster that a user names as a map."""
    if is_vector(map) and not str(map).endswith(".json"):  # That may be a STAC item.
        raise KerasRSError("The map must be a raster, and not shapes. Give the map first.")
    with small_cache(), open_raster_labels(as_source(map), grid, nodata) as classified:
        if grid is None and not classified.class_names:
            raise KerasRSError(f"Every pixel of {classified.name} is nodata. Check the file, and `nodata`.")
        yield classified


def check_unseen(reference: Labels, ground: shapely.Geometry) -> None:
    """Refuses a reference that lies wholly on this training ground, which is in the pixels of its grid."""
    windows = reference.windows()
    if not any(np.any((reference.classes(window) >= 0) & ~burn(ground, window)) for window in windows):
        raise KerasRSError(ALL_SEEN)
