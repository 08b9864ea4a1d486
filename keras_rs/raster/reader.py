"""The one reader: every pixel comes in through this module."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path

from keras_rs.errors import UnreadableError, first_few
from keras_rs.raster.assembly import Assembly, joined
from keras_rs.raster.options import ReadOptions
from keras_rs.raster.plain import open_plain
from keras_rs.raster.raster import Pixels, Raster, RasterFile
from keras_rs.raster.sources import files_behind, gdal_settings, raster_files
from keras_rs.raster.tags import Bands
from keras_rs.raster.views import OpenFiles, Screened

MAX_SCENE_PIXELS = 4096 * 4096
MAX_SCENE_VALUES = 16 * MAX_SCENE_PIXELS
# A scene keeps its clouds, which may be its very class.
_AS_A_SCENE = ReadOptions(keep_clouds=True)


@dataclass(frozen=True)
class Image:
    """A whole scene, as stored."""

    pixels: Pixels
    bands: Bands
    ground_resolution: float | None = None


@contextmanager
def open_raster(path: Path, options: ReadOptions = _AS_A_SCENE) -> Iterator[Raster]:
    """Opens a file, or a folder, pattern or archive of band files, sheets or dates, with the added rasters.

    Raises `UnreadableError` with the cause.
    """
    with gdal_settings(), ExitStack() as stack:
        open_files = OpenFiles()
        raster = stack.enter_context(closing(_assembled(path, options, open_files)))
        others = []
        for other in options.with_rasters:
            try:
                others.append((other, stack.enter_context(closing(_assembled(other, options, open_files)))))
            except UnreadableError as error:
                raise UnreadableError(f"--with {other}: {error}") from None
        yield joined(raster, others, options.nodata) if others else raster


def _assembled(path: Path, options: ReadOptions, open_files: OpenFiles) -> Raster:
    found = raster_files(path)
    if not found:
        if path.exists():
            raise UnreadableError(f"the {'folder' if path.is_dir() else 'archive'} holds no image")
        is_pattern = any(mark in str(path) for mark in "*?")
        raise UnreadableError("no image matches" if is_pattern else "no such file")
    barred = {key for file in options.not_inputs for key in files_behind(file)}
    files = [file for file in found if not (barred and barred & files_behind(file))]
    if not files:
        raise UnreadableError("it holds the labels, the reference or the mask, so it cannot be imagery too")
    raster = Assembly(files, not path.exists(), options, open_files).raster()
    if len(files) < len(found):
        names = first_few(file.name for file in found if file not in files)
        raster.notes = [*raster.notes, f"Left out, as labels, reference or mask: {names}."]
    return raster


def notes_of(raster: Raster) -> list[str]:
    """What to tell the user about how a raster was put together, and about its clouds."""
    notes = list(dict.fromkeys(note for part in raster.walk() for note in part.notes))
    counts = [part.count_clouds() for part in raster.walk() if isinstance(part, Screened)]
    fill, cloud, seen = map(sum, zip((0, 0, 0), *counts, strict=True))
    if cloud:
        besides = f", and {fill / seen:.1%} fill" if fill else ""
        notes.append(
            f"Its quality layer calls about {cloud / seen:.1%} of the pixels cloud or shadow{besides}. "
            "They count as missing; --keep-clouds keeps them."
        )
    elif fill:
        notes.append(f"Its quality layer calls about {fill / seen:.1%} of the pixels fill, which is missing.")
    return notes


@contextmanager
def open_raster_file(path: Path) -> Iterator[RasterFile]:
    """Opens one file, with access to its dataset. Raises `UnreadableError` with the cause."""
    with gdal_settings(), closing(RasterFile(path)) as raster:
        yield raster


def read_image(path: Path, options: ReadOptions = _AS_A_SCENE, imagery: object = None) -> Image:
    """Reads one scene: a file, or a folder of band files. Raises `UnreadableError` with the cause."""
    with nullcontext(plain) if (plain := open_plain(path)) else open_raster(path) as raster:
        (height, width), count = raster.shape, raster.band_count
        if height * width > MAX_SCENE_PIXELS or height * width * count > MAX_SCENE_VALUES:
            raise UnreadableError(
                f"{width} x {height} pixels in {count} bands is over the limit for one scene "
                "(4096 x 4096 pixels in 16 bands); use `keras-rs map` for a whole orthophoto"
            )
        pixels = raster.read()
        return Image(pixels, raster.bands(pixels), raster.place.ground_resolution())
