"""The raster of `train_map`, with the pixels that were drawn from its labels."""

import hashlib
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from rasterio.windows import Window

from keras_rs.data.discovery.listing import Entry
from keras_rs.data.raster.bands import BandChoice, ReadOptions
from keras_rs.data.raster.missing import valid_pixels
from keras_rs.data.raster.reader import Image, Pixels, Raster, read_image
from keras_rs.data.raster.writer import write_scene
from keras_rs.data.scenes.decoding import decode_images
from keras_rs.data.scenes.scene_set import SceneSet, describe, records
from keras_rs.errors import KerasRSError, KerasRSWarning, first_few, warn
from keras_rs.labels.opening import Labels
from keras_rs.labels.samples import draw_samples
from keras_rs.mapping.source import open_source
from keras_rs.mapping.windows import read_window

# The bands are measured on so many chips of this side.
_MEASURED_CHIPS, _MEASURED_SIDE = 300, 16


@contextmanager
def open_complete_bands(path: Path, options: ReadOptions) -> Iterator[tuple[Raster, BandChoice, ReadOptions]]:
    """Opens a raster. Unless bands were chosen, those that lack much of its ground are left out."""
    with (
        warnings.catch_warnings(action="ignore", category=KerasRSWarning),
        open_source(path, options) as found,
    ):
        bands, indexes = found[0].bands(), found[1].indexes
    lacking = bands.lacking.intersection(indexes)
    if options.bands is None and 0 < len(lacking) < len(set(indexes)):
        warn(
            f"Left out, because much of the ground has no value in it: "
            f"{first_few(bands.names[index] for index in sorted(lacking))}. --bands chooses otherwise."
        )
        options = replace(options, bands=tuple(index + 1 for index in indexes if index not in lacking))
    with open_source(path, options) as (image, choice):
        yield image, choice, options


class LabelledRaster:
    """An open raster, how it is read, its labelled pixels, what they are like, and a hash of them."""

    def __init__(
        self, image: Raster, choice: BandChoice, options: ReadOptions, labels: Labels, seed: int
    ) -> None:
        self.image = image
        self.choice = choice
        self.options = options
        self.seed = seed
        self.samples = samples = draw_samples(labels, lambda at: image.ground(at, self.read(at)), seed)
        scenes = self.chips(min(_MEASURED_SIDE, *image.shape), _MEASURED_CHIPS)[0]
        self.imagery = describe(scenes)
        facts = repr([samples.class_names, [scene.digest for scene in records(scenes)]]).encode()
        self.digest = hashlib.sha256(facts + samples.table.to_numpy().tobytes()).hexdigest()

    def read(self, window: Window) -> np.ndarray:
        """A window's pixels, with NaN where they are missing."""
        return read_window(self.image, window, self.choice, self.options)[0]

    def chips(self, tile: int, count: int) -> tuple[SceneSet, np.ndarray]:
        """About `count` chips, each centred on a sample and grouped by its shape; and each one's sample."""
        table, last = self.samples.table, np.subtract(self.image.shape, tile)
        chosen = table[table.groupby("shape").cumcount() % max(len(table) // count, 1) == 0]
        corners = (chosen[["row", "column"]] - tile // 2).clip(0, last.tolist(), axis=1).drop_duplicates()
        labels = [self.samples.class_names[label] for label in table["label"][corners.index]]
        names = [f"r{top}_c{left}" for top, left in corners.to_numpy()]
        origins = []

        def images() -> Iterator[tuple[Entry, Image]]:
            like = None
            for label, name, at in sorted(zip(labels, names, corners.index, strict=True)):
                window = Window(corners["column"][at], corners["row"][at], tile, tile)
                if valid_pixels(values := self.read(window)).mean() >= 0.5:
                    like = like or self._as_chip(window)
                    pixels = Pixels(np.nan_to_num(values).astype(like.pixels.values.dtype), np.isnan(values))
                    origins.append(at)
                    yield (
                        Entry(Path(), name, label, None, f"g{table['shape'][at]}"),
                        replace(like, pixels=pixels),
                    )
            if not origins:
                raise KerasRSError(f"Every tile of {tile} px around a label is mostly nodata. Lower --tile.")

        with warnings.catch_warnings(action="ignore", category=KerasRSWarning):  # The raster has said it all.
            return decode_images(images(), self.samples.class_names, ReadOptions()), np.array(origins)

    def _as_chip(self, window: Window) -> Image:
        """A window as `chips` would store it, with the tags by which a model reads other rasters alike."""
        place = self.image.place.regrid((window.height, window.width), (window.row_off, window.col_off))
        with tempfile.TemporaryDirectory(prefix="keras-rs-") as folder:
            path = Path(folder, "chip.tif")
            write_scene(path, self.image.read(window), place, self.image.bands(), self.choice, self.options)
            return read_image(path)
