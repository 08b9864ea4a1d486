"""Opens labels of any kind on a raster's grid."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from keras_rs.errors import KerasRSError
from keras_rs.maps.labels.raster_labels import RasterLabels, open_raster_labels
from keras_rs.maps.labels.shape_labels import ShapeLabels, read_shapes
from keras_rs.maps.labels.vector.files import is_vector_file
from keras_rs.raster.georeferencing import Georeferencing

Labels = ShapeLabels | RasterLabels


@contextmanager
def open_labels(
    files: Path | Sequence[Path],
    place: Georeferencing,
    field: str | None = None,
    layer: str | None = None,
    encoding: str | None = None,
    crs: str | None = None,
) -> Iterator[Labels]:
    """Opens a label raster, or the shapes of one or more files. At the end it warns of overlapping shapes."""
    paths = [files] if isinstance(files, Path) else list(files)
    for path in paths:
        check_exists(path)
    if len(paths) == 1 and not is_vector_file(paths[0]):
        with open_raster_labels(paths[0], place) as raster:
            yield raster
        return
    shapes = ShapeLabels(read_shapes(paths, place, field, layer, encoding, crs), place.shape)
    try:
        yield shapes
    finally:
        shapes.warn_of_overlaps()


def open_map(
    path: Path, place: Georeferencing | None = None, nodata: float | None = None
) -> AbstractContextManager[RasterLabels]:
    """Opens the class raster that a user names as a map."""
    check_exists(path)
    if is_vector_file(path):
        raise KerasRSError(f"{path} holds shapes, but the map must be a raster. Give its .tif.")
    return open_raster_labels(path, place, nodata)


def check_exists(path: Path) -> None:
    """Refuses a path that is not a file."""
    if not path.is_file():
        problem = "is a folder. Name the file" if path.is_dir() else "does not exist. Check the path"
        raise KerasRSError(f"{path} {problem}.")
