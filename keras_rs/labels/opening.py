"""Opens labels of any kind on a raster's grid."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from keras_rs.data.raster.georeferencing import Georeferencing
from keras_rs.errors import KerasRSError
from keras_rs.labels.files import is_vector_file
from keras_rs.labels.raster_labels import RasterLabels, open_raster_labels
from keras_rs.labels.shape_labels import ShapeLabels
from keras_rs.labels.shapes import read_shapes

Labels = ShapeLabels | RasterLabels


def open_labels(
    path: Path,
    place: Georeferencing,
    field: str | None = None,
    layer: str | None = None,
    encoding: str | None = None,
    crs: str | None = None,
) -> AbstractContextManager[Labels]:
    """Opens shapes or a label raster, as the file's name says."""
    check_exists(path)
    if is_vector_file(path):
        return open_shape_labels(path, place, field, layer, encoding, crs)
    return open_raster_labels(path, place)


@contextmanager
def open_shape_labels(
    path: Path,
    place: Georeferencing,
    field: str | None,
    layer: str | None,
    encoding: str | None,
    crs: str | None,
) -> Iterator[ShapeLabels]:
    """Yields the shapes in a file. At the end it warns of the overlaps that were met."""
    shapes = ShapeLabels(read_shapes(path, place, field, layer, encoding, crs), place.shape)
    try:
        yield shapes
    finally:
        shapes.warn_of_overlaps()


def check_exists(path: Path) -> None:
    """Refuses a path that is not a file."""
    if not path.is_file():
        problem = "is a folder. Name the file" if path.is_dir() else "does not exist. Check the path"
        raise KerasRSError(f"{path} {problem}.")
