"""The imagery that a page shows with a map."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np

from keras_rs.errors import first_few
from keras_rs.maps.labels.raster_labels import RasterLabels, placed
from keras_rs.maps.pages.grids import resampled
from keras_rs.maps.provenance import AOI_TAG, imagery_of
from keras_rs.maps.source import open_source
from keras_rs.maps.windows import RasterReader
from keras_rs.raster.choice import described
from keras_rs.raster.georeferencing import Georeferencing
from keras_rs.raster.locations import RasterLike, local_files, source_name
from keras_rs.raster.pictures import shown_bands

GivenImagery = RasterLike | list[RasterLike] | None


class Backdrop:
    """A raster to show, in the user's `rgb_bands` if any, and only on the classes of the map `within`."""

    def __init__(
        self, reader: RasterReader, rgb_bands: Sequence[int] | None, within: RasterLabels | None = None
    ):
        self.read = reader.read
        self.place = placed(reader.image.place)
        self.within = within
        self.imagery = described([(reader.image.tags, reader.choice)], reader.options, reader.image.shape)
        self.shown = shown_bands(self.imagery, rgb_bands)
        # A client is shown neither a folder's name nor a pattern.
        files = [file.name for file in local_files(reader.source)]
        self.name = first_few(files or [source_name(reader.source)], 1)

    def on(self, grid: Georeferencing) -> np.ndarray:
        """The red, green and blue values on a grid, with NaN where there are none."""
        blank = np.full(3, np.nan, np.float32)
        pixels = resampled(lambda window: self.read(window)[..., self.shown], self.place, grid, blank)
        if self.within is not None:
            pixels[classes_on(self.within, grid) < 0] = np.nan
        return pixels

    @property
    def colours(self) -> str:
        """Which bands the pictures show, in words."""
        names = [self.imagery.band_names[index] for index in self.shown]
        if [name.casefold() for name in names] == ["red", "green", "blue"]:
            return "natural colours"
        return "{} as red, {} as green, {} as blue".format(*names)


def classes_on(classified: RasterLabels, grid: Georeferencing) -> np.ndarray:
    """A map's class indexes on a grid, and -1 for none."""
    return resampled(classified.classes, classified.place, grid, np.array(-1, np.int16))


@contextmanager
def open_backdrops(classified: RasterLabels, given: GivenImagery) -> Iterator[list[Backdrop]]:
    """A map's imagery, read as it was for the map but with its clouds. A change map has two."""
    rasters = [] if given is None else [given]
    if isinstance(given, list) and len(given) <= 2:  # A longer list is of one raster's items or bands.
        rasters = given
    within = classified if AOI_TAG in classified.tags else None
    backdrops = []
    with ExitStack() as stack:
        for source, options, rgb_bands in imagery_of(classified.path, rasters):
            options = replace(options, keep_clouds=True)
            image, choice = stack.enter_context(open_source(source, options))
            backdrops.append(Backdrop(RasterReader(source, image, choice, options), rgb_bands, within))
        yield backdrops
