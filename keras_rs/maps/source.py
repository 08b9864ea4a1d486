"""Opens the one large raster of `map`, `chips` and `train-map`, within the ground of interest."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import shapely
from rasterio.enums import Resampling
from rasterio.env import get_gdal_config, set_gdal_config
from rasterio.windows import Window

from keras_rs.errors import KerasRSError, UnreadableError, first_few, note
from keras_rs.maps.labels.shape_labels import burn, extent_of, outline, read_polygons, slices_in
from keras_rs.maps.labels.vector import is_vector
from keras_rs.raster.assembly import on_grid
from keras_rs.raster.choice import BandChoice, BandContext, choose_bands, fill_note
from keras_rs.raster.imagery import Imagery
from keras_rs.raster.locations import Address, RasterLike, Source, as_source, source_name
from keras_rs.raster.ranges import Misfit, UnitCheck, sample_pixels
from keras_rs.raster.read_options import ReadOptions
from keras_rs.raster.reader import Pixels, Raster, notes_of, open_raster, open_raster_file
from keras_rs.raster.sources import is_image
from keras_rs.raster.tags import Bands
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
    """A raster that lacks the pixels outside the polygons `aoi`, and those under `mask`."""

    def __init__(
        self, raster: Raster, aoi: shapely.Geometry | None, mask: shapely.Geometry | Raster | None
    ) -> None:
        super().__init__(raster)
        self._aoi = aoi
        self._mask = mask
        if aoi is not None:  # Samples are taken from its largest part, so that nothing else is fetched.
            inside = aoi.intersection(outline(self.clipped(None)))
            self.extent = extent_of(max(shapely.get_parts(inside), key=shapely.area), self.clipped(None))
            for part in raster.walk():
                if part.place.transform is not None:
                    part.extent = part.place.window_of(self.extent, self.place)

    def shows(self, window: Window) -> bool:
        if self._aoi is not None and not self._aoi.intersects(outline(window)):
            return False
        return super().shows(window) and (self._mask is None or not self.masked(window).all())

    def read(self, window: Window | None = None) -> Pixels:
        window = self.clipped(window)
        pixels = self.read_with_context(window, 0)
        return pixels if self._aoi is None else pixels.without(~burn(self._aoi, window))

    def read_with_context(self, window: Window, margin: int) -> Pixels:
        window = self.clipped(window)
        near = window
        if self._aoi is not None:
            near = extent_of(self._aoi & outline(window, margin), window, margin)
        if near == window:
            return self.parts[0].read(window).without(self.masked(window))
        values = np.zeros((window.height, window.width, self.band_count), self.dtype)
        missing = np.ones(values.shape, bool)
        if near.width and near.height:
            pixels = self.parts[0].read(near).without(self.masked(near))
            values[slices_in(window, near)] = pixels.values
            missing[slices_in(window, near)] = False if pixels.missing is None else pixels.missing
        return Pixels(values, missing)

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
def open_ground(raster: RasterLike, options: ReadOptions, imagery: Imagery | None = None) -> Iterator[Raster]:
    """Opens a raster with all that the options add to it and take from it. A worker does the same."""
    with open_raster(raster, options, imagery) as whole, ExitStack() as stack:
        if options.aoi is None and options.mask is None:
            yield whole
            return
        aoi = None
        if options.aoi is not None:
            if isinstance(options.aoi, Address) or (isinstance(options.aoi, Path) and is_image(options.aoi)):
                raise KerasRSError(
                    f"`aoi` takes polygons, and {options.aoi} is no file of those. `mask` takes a raster."
                )
            aoi = read_polygons(options.aoi, whole.place)
            if not aoi.intersection(outline(whole.clipped(None))).area:
                raise KerasRSError(
                    f"The `aoi` lies outside {as_source(raster)}. Check the place and CRS of both."
                )
        mask = None
        if is_vector(options.mask):
            mask = read_polygons(options.mask, whole.place)
        elif options.mask is not None:
            mask = _mask_raster(as_source(options.mask), whole, stack)
        restricted = Restricted(whole, aoi, mask)
        limits = [path for path in (options.aoi, options.mask) if isinstance(path, Path)]
        restricted.files = [*whole.files, *limits]
        yield restricted


def _mask_raster(source: Source, raster: Raster, stack: ExitStack) -> Raster:
    try:
        mask = stack.enter_context(open_raster_file(source, keep_palette=True))
        if mask.band_count != 1:
            raise UnreadableError(f"it has {mask.band_count} bands, but a mask has one")
        return on_grid(mask, raster, source, Resampling.nearest)
    except UnreadableError as error:
        raise UnreadableError(f"`mask` {source}: {error}") from None


@contextmanager
def open_source(
    raster: RasterLike, options: ReadOptions, imagery: Imagery | None = None
) -> Iterator[tuple[Raster, BandChoice]]:
    """Yields the raster and its chosen bands. A fault in reading it, now or later, names the source."""
    source = as_source(raster)
    try:
        with small_cache(), open_ground(source, options, imagery) as ground:
            bands = ground.bands()
            try:
                choice = choose_bands(bands, BandContext(), options, imagery)
            except KerasRSError as error:
                raise KerasRSError(f"{source}: {error}.") from None
            name = source_name(source)
            notes = [*notes_of(ground), _sub_folder_note(source, ground), _mask_note(ground, options)]
            for text in filter(None, (*notes, choice.note, _placing_note(ground))):
                note(f"{name}: {text}")
            yield ground, choice
            fill = {value for part in ground.walk() for value in part.fill}
            if later := fill - {*bands.fill, choice.nodata}:
                note(f"{name}: {fill_note(sorted(later))}")
    except UnreadableError as error:
        raise KerasRSError(f"Cannot read {source}: {error}.") from None


def unit_misfit(raster: Raster, choice: BandChoice, options: ReadOptions, imagery: Imagery) -> Misfit | None:
    """Whether a sample of the raster, read by this choice, is in other units than a model's training."""
    windows = filter(raster.shows, raster.spread_windows())
    samples = [sample_pixels(pixels.to_float(choice, options), 1024) for pixels in raster.samples(windows)]
    check = UnitCheck(imagery, options)
    if samples:
        check.see("The raster", np.concatenate(samples), raster.dtype.name, choice)
    return check.misfit()


def _sub_folder_note(path: Source, raster: Raster) -> str | None:
    if not (isinstance(path, Path) and path.is_dir()) or any(file.parent != path for file in raster.files):
        return None
    folders = sorted(path.glob("[!.]*/"))
    names = [folder.name for folder in folders if any(map(is_image, folder.glob("[!.]*")))]
    return f"The images in {first_few(names)} are not read; '**/*' takes them too." if names else None


def _mask_note(raster: Raster, options: ReadOptions) -> str | None:
    """Masks are written either way round, so this says which way it was read."""
    if options.mask is None or not isinstance(raster, Restricted):
        return None
    share = np.concatenate([raster.masked(window).ravel() for window in raster.spread_windows()]).mean()
    which = "inside its polygons" if is_vector(options.mask) else "where it is not 0"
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
