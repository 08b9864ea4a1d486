"""The one reader: every pixel comes in through this module."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from rasterio.io import MemoryFile

from keras_rs.errors import UnreadableError, first_few
from keras_rs.raster.assembly import Assembly, joined
from keras_rs.raster.bands import Band, named
from keras_rs.raster.georeferencing import Georeferencing
from keras_rs.raster.imagery import Imagery
from keras_rs.raster.locations import Address, Held, RasterLike, Several, Source, Xarray, as_source
from keras_rs.raster.raster import Pixels, Raster, RasterFile
from keras_rs.raster.read_options import ReadOptions
from keras_rs.raster.sources import files_behind, gdal_settings, raster_files
from keras_rs.raster.stac import is_document, stac_raster
from keras_rs.raster.tags import Bands
from keras_rs.raster.views import Screened
from keras_rs.raster.xarrays import xarray_raster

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
    georeferencing: Georeferencing | None = None


@contextmanager
def open_raster(
    raster: RasterLike, options: ReadOptions = _AS_A_SCENE, imagery: Imagery | None = None
) -> Iterator[Raster]:
    """Opens any source with the added rasters, for a model if one is given.

    Raises `UnreadableError` with the cause.
    """
    source = as_source(raster)
    wanted: Sequence[Band] = imagery.bands if imagery else ()
    if options.bands:
        wanted = named(name if isinstance(name, str) else "" for name in options.bands)
    if imagery is not None and options.nodata is None:  # Dates fill each other's gaps as they are read.
        options = replace(options, nodata="none" if imagery.keeps_fill else imagery.nodata)
    with gdal_settings(), ExitStack() as stack:
        assembly = Assembly(options)
        wanted = [band for band in wanted if not band.source]
        first = stack.enter_context(closing(_assembled(source, assembly, wanted)))
        others = []
        for other in options.with_rasters:
            try:
                others.append((other, stack.enter_context(closing(_assembled(other, assembly, ())))))
            except UnreadableError as error:
                raise UnreadableError(f"`with_rasters` {other}: {error}") from None
        yield joined(first, others, options.nodata_value) if others else first


def _assembled(source: Source, assembly: Assembly, wanted: Sequence[Band]) -> Raster:
    if isinstance(source, Xarray):
        return xarray_raster(source.data, assembly)
    if isinstance(source, Held):
        return assembly.of_scenes([assembly.cleaned(RasterFile(source))])
    members = source.members if isinstance(source, Several) else (source,)
    if any(map(is_document, members)):
        return stac_raster(members, assembly, wanted)
    barred = {key for file in assembly.options.label_files for key in files_behind(file)}
    files: list[Path | Address] = []
    left_out: list[Path | Address] = []
    for member in members:
        assert not isinstance(member, Mapping)
        for file in [member] if isinstance(member, Address) else _files_of(member):
            is_barred = barred and isinstance(file, Path) and barred & files_behind(file)
            (left_out if is_barred else files).append(file)
    if not files:
        raise UnreadableError("it holds the labels, the reference or the mask, so it cannot be imagery too")
    raster = assembly.of_files(files, is_chosen=not (isinstance(source, Path) and source.exists()))
    if left_out:
        names = first_few(file.name for file in left_out)
        raster.notes = [*raster.notes, f"Left out, as labels, reference or mask: {names}."]
    return raster


def _files_of(path: Path) -> list[Path]:
    if files := raster_files(path):
        return files
    if path.exists():
        raise UnreadableError(f"the {'folder' if path.is_dir() else 'archive'} holds no image")
    raise UnreadableError("no image matches" if any(mark in str(path) for mark in "*?") else "no such file")


def notes_of(raster: Raster) -> list[str]:
    """What to tell the user about how a raster was put together, and about its clouds."""
    notes = list(dict.fromkeys(note for part in raster.walk() for note in part.notes))
    counts = [part.count_clouds() for part in raster.walk() if isinstance(part, Screened)]
    fill, cloud, seen = sum(counts, np.zeros(3, int))
    if cloud:
        besides = f", and {fill / seen:.1%} fill" if fill else ""
        notes.append(
            f"Its quality layer calls about {cloud / seen:.1%} of the pixels cloud or shadow{besides}. "
            "They count as missing; `keep_clouds=True` keeps them."
        )
    elif fill:
        notes.append(f"Its quality layer calls about {fill / seen:.1%} of the pixels fill, which is missing.")
    return notes


@contextmanager
def open_raster_file(raster: RasterLike, keep_palette: bool = False) -> Iterator[RasterFile]:
    """Opens a map, a mask or any one file as it is stored, with access to its dataset.

    What is no file is copied into a compressed one in memory. Raises `UnreadableError` with the cause.
    """
    source = as_source(raster)
    with gdal_settings(), ExitStack() as stack:
        if isinstance(source, Xarray | Several) or (not isinstance(source, Held) and is_document(source)):
            source = _copied(source, stack.enter_context(MemoryFile()))
        file = stack.enter_context(closing(RasterFile(source, keep_palette=keep_palette)))
        with file.access():
            yield file


def _copied(source: Source, memory: MemoryFile) -> Address:
    with open_raster(source, ReadOptions(nodata="none", keep_clouds=True)) as raster:
        layout = {"count": raster.band_count, "dtype": raster.dtype, "tiled": True, "compress": "deflate"}
        with memory.open("GTiff", nodata=raster.tags[0].nodata, **layout, **raster.place.profile()) as copy:
            copy.descriptions = raster.tags.names
            if isinstance(source, Xarray):  # A map's class names.
                texts = {key: text for key, text in source.data.attrs.items() if isinstance(text, str)}
                copy.update_tags(**texts)
            for _, window in copy.block_windows():
                copy.write(np.moveaxis(raster.read(window).values, -1, 0), window=window)
    return Address(memory.name)


def read_image(path: Path, options: ReadOptions = _AS_A_SCENE, imagery: Imagery | None = None) -> Image:
    """Reads one scene: a file, or a folder of band files. Raises `UnreadableError` with the cause."""
    with open_raster(path, replace(_AS_A_SCENE, nodata=options.nodata), imagery) as raster:
        height, width = raster.shape
        if height * width > MAX_SCENE_PIXELS or height * width * raster.band_count > MAX_SCENE_VALUES:
            raise UnreadableError(
                f"{width} x {height} pixels in {raster.band_count} bands is over the limit for one scene "
                "(4096 x 4096 pixels in 16 bands); use `keras-rs map` for a whole orthophoto"
            )
        pixels = raster.read()
        return Image(pixels, raster.bands(pixels), raster.place.ground_resolution(), raster.place)
