"""Opens the one large raster of `map` and `chips`: a file, or a folder or pattern of files."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rasterio.env import get_gdal_config, set_gdal_config

from keras_rs.data.raster.bands import BandChoice, BandContext, ReadOptions, choose_bands
from keras_rs.data.raster.imagery import Imagery
from keras_rs.data.raster.reader import Raster, notes_of, open_raster
from keras_rs.data.raster.sources import is_image
from keras_rs.errors import KerasRSError, UnreadableError, first_few, warn

# GDAL's default is a twentieth of the machine's memory, which a large raster would fill.
CACHE_BYTES = 96 * 2**20


@contextmanager
def small_cache() -> Iterator[None]:
    """Keeps GDAL's cache of blocks from growing with the raster."""
    cache = get_gdal_config("GDAL_CACHEMAX")
    set_gdal_config("GDAL_CACHEMAX", CACHE_BYTES)
    try:
        yield
    finally:
        set_gdal_config("GDAL_CACHEMAX", cache)


@contextmanager
def open_source(
    path: Path, options: ReadOptions, imagery: Imagery | None = None
) -> Iterator[tuple[Raster, BandChoice]]:
    """Yields the raster and its chosen bands. A fault in reading it, now or later, names the file."""
    try:
        with small_cache(), open_raster(path, options) as raster:
            bands = raster.bands()
            try:
                choice = choose_bands(bands, BandContext(), options, imagery)
            except KerasRSError as error:
                raise KerasRSError(f"{path}: {error}.") from None
            for note in filter(
                None, (*notes_of(raster), _sub_folder_note(path, raster), choice.note, _placing_note(raster))
            ):
                warn(f"{path}: {note}")
            yield raster, choice
    except UnreadableError as error:
        raise KerasRSError(f"Cannot read {path}: {error}.") from None


def _sub_folder_note(path: Path, raster: Raster) -> str | None:
    if not path.is_dir() or any(file.parent != path for file in raster.files):
        return None
    folders = [folder for folder in sorted(path.glob("[!.]*/")) if any(map(is_image, folder.glob("[!.]*")))]
    if not folders:
        return None
    return (
        f"The images in {first_few(folder.name for folder in folders)} are not read; '**/*' takes them too."
    )


def _placing_note(raster: Raster) -> str | None:
    rpcs = raster.place.rpcs
    return rpcs and (
        f"It is placed by RPCs at their mean height, {rpcs.height_off:.0f} m, so positions are approximate. "
        "For exact ones, orthorectify it with a terrain model."
    )


def check_sizes(**sizes: int | None) -> None:
    """Refuses a tile or a stride that is not a positive whole number."""
    for name, size in sizes.items():
        if size is not None and (size < 1 or size != int(size)):
            raise KerasRSError(f"The {name} must be a whole number of pixels, 1 or more; got {size}.")
