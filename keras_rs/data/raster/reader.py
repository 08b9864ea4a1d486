"""The one reader: every pixel comes in through this module."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from keras_rs.data.raster.assembly import assemble
from keras_rs.data.raster.raster import Pixels, Raster, RasterFile
from keras_rs.data.raster.sources import gdal_settings, raster_files
from keras_rs.data.raster.tags import Bands
from keras_rs.errors import UnreadableError

MAX_SCENE_PIXELS = 4096 * 4096
MAX_SCENE_VALUES = 16 * MAX_SCENE_PIXELS


@dataclass(frozen=True)
class Image:
    """A whole scene, as stored."""

    pixels: Pixels
    bands: Bands
    ground_resolution: float | None = None


@contextmanager
def open_raster(path: Path) -> Iterator[Raster]:
    """Opens a file, or a folder or pattern of band files or sheets. Raises `UnreadableError`."""
    files = raster_files(path)
    if not files:
        is_pattern = any(mark in str(path) for mark in "*?")
        raise UnreadableError(
            "the folder holds no image"
            if path.is_dir()
            else "no image matches"
            if is_pattern
            else "no such file"
        )
    with gdal_settings():
        raster = RasterFile(files[0]) if len(files) == 1 else assemble(files, is_chosen=not path.is_dir())
        with closing(raster):
            yield raster


@contextmanager
def open_raster_file(path: Path) -> Iterator[RasterFile]:
    """Opens one file, with access to its dataset. Raises `UnreadableError` with the cause."""
    with gdal_settings(), closing(RasterFile(path)) as raster:
        yield raster


def read_image(path: Path) -> Image:
    """Reads one scene: a file, or a folder of band files. Raises `UnreadableError` with the cause."""
    with open_raster(path) as raster:
        (height, width), count = raster.shape, raster.band_count
        if height * width > MAX_SCENE_PIXELS or height * width * count > MAX_SCENE_VALUES:
            raise UnreadableError(
                f"{width} x {height} pixels in {count} bands is over the limit for one scene "
                "(4096 x 4096 pixels in 16 bands); use `keras-rs map` for a whole orthophoto"
            )
        pixels = raster.read()
        return Image(pixels, raster.bands(pixels), raster.place.ground_resolution())
