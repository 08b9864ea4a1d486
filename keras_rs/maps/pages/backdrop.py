"""The imagery that a page shows with a map."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from keras_rs.errors import first_few
from keras_rs.maps.labels.raster_labels import RasterLabels
from keras_rs.maps.pages.grids import resampled
from keras_rs.maps.provenance import has_aoi, imagery_of
from keras_rs.maps.source import open_source
from keras_rs.maps.windows import RasterReader, Read
from keras_rs.raster.choice import described
from keras_rs.raster.georeferencing import Georeferencing
from keras_rs.raster.imagery import Imagery
from keras_rs.raster.locations import RasterLike, Source, local_files, source_name
from keras_rs.raster.pictures import shown_bands

GivenImagery = RasterLike | list[RasterLike] | None


@dataclass(frozen=True)
class Backdrop:
    """A raster to show.

    Attributes:
        name: What a reader may know it by. It is no folder's, and no pattern.
        read: Gives a window's bands, with NaN for what is missing or lies outside the area of interest.
        shown: The indexes of the bands that are red, green and blue.
        within: A map, outside whose classes nothing is shown.
    """

    name: str
    read: Read
    place: Georeferencing
    imagery: Imagery
    shown: list[int]
    within: RasterLabels | None = None

    @classmethod
    def of(
        cls,
        source: Source,
        read: Read,
        place: Georeferencing,
        imagery: Imagery,
        rgb_bands: Sequence[int] | None,
    ) -> Self:
        """`rgb_bands` are the user's choice, counted from 1."""
        names = [file.name for file in local_files(source)] or [source_name(source)]
        return cls(first_few(names, 1), read, place, imagery, shown_bands(imagery, rgb_bands))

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
        if len(set(self.shown)) == 1:
            return f"{names[0]} in grey"
        if [name.casefold() for name in names] == ["red", "green", "blue"]:
            return "natural colours"
        return "{} as red, {} as green, {} as blue".format(*names)

    @property
    def facts(self) -> dict[str, str]:
        """The sensors, bands and dates, in words."""
        bands = self.imagery.bands
        sensors = _listed(band.sensor for band in bands)
        return {
            "Imagery": f"{self.name} ({sensors})" if sensors else self.name,
            "Bands": _listed(self.imagery.band_names),
            "Dates": _listed(band.date for band in bands) or "not stated in the imagery",
        }


def classes_on(classified: RasterLabels, grid: Georeferencing) -> np.ndarray:
    """A map's class indexes on a grid, and -1 for none."""
    return resampled(classified.classes, classified.place, grid, np.array(-1, np.int16))


@contextmanager
def open_backdrops(classified: RasterLabels, given: GivenImagery) -> Iterator[list[Backdrop]]:
    """A map's imagery, read as it was for the map but with its clouds. A change map has two."""
    rasters = given if isinstance(given, list) else [] if given is None else [given]
    within = classified if has_aoi(classified.path) else None
    backdrops = []
    with ExitStack() as stack:
        for source, options, rgb_bands in imagery_of(classified.path, rasters):
            options = replace(options, keep_clouds=True)
            image, choice = stack.enter_context(open_source(source, options))
            imagery = described([(image.tags, choice)], options, image.shape)
            read = RasterReader(source, image, choice, options).read
            backdrops.append(
                replace(Backdrop.of(source, read, image.place, imagery, rgb_bands), within=within)
            )
        yield backdrops


def _listed(texts: Iterable[str | None]) -> str:
    return first_few(dict.fromkeys(filter(None, texts)), 30)
