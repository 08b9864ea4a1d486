"""Opens the one large raster of `map`, `chips` and `train-map`, within the ground of interest."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely
from rasterio.enums import Resampling
from rasterio.env import get_gdal_config, set_gdal_config
from rasterio.windows import Window

from keras_rs.errors import KerasRSError, UnreadableError, first_few, warn
from keras_rs.maps.labels.opening import check_exists
from keras_rs.maps.labels.shape_labels import burn, read_polygons
from keras_rs.maps.labels.vector.files import is_vector_file
from keras_rs.raster.assembly import on_grid
from keras_rs.raster.choice import BandChoice, choose_bands
from keras_rs.raster.imagery import Imagery
from keras_rs.raster.options import ReadOptions
from keras_rs.raster.reader import Pixels, Raster, RasterFile, notes_of, open_raster
from keras_rs.raster.sources import is_image
from keras_rs.raster.tags import BandContext, Bands
from keras_rs.raster.views import View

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


class Restricted(View):
    """A raster whose ground lies inside the polygons `aoi`, and which lacks the pixels under `mask`.

    The pixels outside `aoi` can still be read, as the context of the tiles on its edge.
    """

    def __init__(
        self, raster: Raster, aoi: shapely.Geometry | None, mask: shapely.Geometry | Raster | None
    ) -> None:
        super().__init__(raster)
        self._aoi = aoi
        self._mask = mask

    def shows(self, window: Window) -> bool:
        (top, bottom), (left, right) = window.toranges()
        if self._aoi is not None and not self._aoi.intersects(shapely.box(left, top, right, bottom)):
            return False
        return super().shows(window) and (self._mask is None or not self.masked(window).all())

    def read(self, window: Window | None = None) -> Pixels:
        window = self.clipped(window)
        return self.parts[0].read(window).without(self.masked(window))

    def ground(self, window: Window, pixels: np.ndarray) -> np.ndarray:
        valid = super().ground(window, pixels)
        return valid if self._aoi is None else valid & burn(self._aoi, self.clipped(window))

    def bands(self, whole: Pixels | None = None) -> Bands:
        return self.parts[0].bands(whole)

    def masked(self, window: Window) -> np.ndarray:
        """The pixels of a window that the mask leaves out."""
        if self._mask is None:
            return np.zeros((window.height, window.width), bool)
        if not isinstance(self._mask, Raster):
            return burn(self._mask, window)
        pixels = self._mask.read(window)
        is_set = np.nan_to_num(pixels.values[..., 0]) != 0
        return is_set if pixels.missing is None else is_set & ~pixels.missing[..., 0]


@contextmanager
def open_ground(path: Path, options: ReadOptions, imagery: Imagery | None = None) -> Iterator[Raster]:
    """Opens a raster with all that the options add to it and take from it. A worker does the same."""
    if options.nodata is None and imagery is not None:  # Dates fill each other's gaps as they are read.
        options = replace(options, nodata=imagery.nodata)
    with open_raster(path, options) as raster, ExitStack() as stack:
        if options.aoi is None and options.mask is None:
            yield raster
            return
        aoi = None if options.aoi is None else _polygons(options.aoi, raster)
        if aoi is not None and not aoi.intersects(shapely.box(0, 0, *raster.shape[::-1])):
            raise KerasRSError(f"{options.aoi} lies outside {path}. Check the place and CRS of both.")
        if options.mask is None or is_vector_file(options.mask):
            mask = options.mask and _polygons(options.mask, raster)
        else:
            mask = stack.enter_context(closing(_mask_raster(options.mask, raster)))
        restricted = Restricted(raster, aoi, mask)
        restricted.files = [*raster.files, *filter(None, (options.aoi, options.mask))]
        yield restricted


def _polygons(path: Path, raster: Raster) -> shapely.Geometry:
    check_exists(path)
    if not is_vector_file(path):
        raise KerasRSError(f"--aoi takes polygons, and {path} is no file of those. --mask takes a raster.")
    return read_polygons(path, raster.place)


def _mask_raster(path: Path, raster: Raster) -> Raster:
    try:
        with ExitStack() as stack:
            mask = stack.enter_context(closing(RasterFile(path, keep_palette=True)))
            if mask.band_count != 1:
                raise UnreadableError(f"it has {mask.band_count} bands, but a mask has one")
            placed = on_grid(mask, raster, path, Resampling.nearest)
            stack.pop_all()
            return placed
    except UnreadableError as error:
        raise UnreadableError(f"--mask {path}: {error}") from None


@contextmanager
def open_source(
    path: Path, options: ReadOptions, imagery: Imagery | None = None
) -> Iterator[tuple[Raster, BandChoice]]:
    """Yields the raster and its chosen bands. A fault in reading it, now or later, names the file."""
    try:
        with small_cache(), open_ground(path, options, imagery) as raster:
            bands = raster.bands()
            try:
                choice = choose_bands(bands, BandContext(), options, imagery)
            except KerasRSError as error:
                raise KerasRSError(f"{path}: {error}.") from None
            notes = [*notes_of(raster), _sub_folder_note(path, raster), _mask_note(raster, options)]
            for note in filter(None, (*notes, choice.note, _placing_note(raster))):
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


def _mask_note(raster: Raster, options: ReadOptions) -> str | None:
    """Masks are written either way round, so this says which way it was read."""
    if options.mask is None or not isinstance(raster, Restricted):
        return None
    share = np.concatenate([raster.masked(window).ravel() for window in raster.spread_windows()]).mean()
    which = "inside its polygons" if is_vector_file(options.mask) else "where it is not 0"
    return f"The mask leaves out about {share:.1%} of the pixels: those {which}."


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
