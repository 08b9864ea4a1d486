"""The raster of `train_map`, with the pixels that were drawn from its labels."""

import hashlib
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from rasterio.windows import Window

from keras_rs.data.discovery.manifest import MANIFEST_NAME
from keras_rs.data.raster.bands import BandChoice, ReadOptions
from keras_rs.data.raster.imagery import Imagery
from keras_rs.data.raster.missing import valid_pixels
from keras_rs.data.raster.reader import Raster
from keras_rs.data.scenes.loading import load_scenes
from keras_rs.data.scenes.scene_set import SceneSet, describe, records
from keras_rs.data.tables import write_csv
from keras_rs.errors import KerasRSError, KerasRSWarning, first_few, warn
from keras_rs.labels.opening import Labels
from keras_rs.labels.samples import Samples, draw_samples
from keras_rs.mapping.chips import Chip, chip_paths, write_chips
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


@dataclass(frozen=True)
class LabelledRaster:
    """An open raster, how it is read, and its labelled pixels."""

    image: Raster
    choice: BandChoice
    options: ReadOptions
    samples: Samples
    seed: int

    @classmethod
    def of(
        cls, image: Raster, choice: BandChoice, options: ReadOptions, labels: Labels, seed: int
    ) -> "LabelledRaster":
        """Draws the samples."""
        samples = draw_samples(
            labels, lambda at: valid_pixels(read_window(image, at, choice, options)[0]), seed
        )
        return cls(image, choice, options, samples, seed)

    def read(self, window: Window) -> np.ndarray:
        """A window's pixels, with NaN where they are missing."""
        return read_window(self.image, window, self.choice, self.options)[0]

    def chips(self, tile: int, count: int) -> tuple[SceneSet, np.ndarray]:
        """About `count` chips, each centred on a sample and grouped by its shape; and each one's sample."""
        table, last = self.samples.table, np.subtract(self.image.shape, tile)
        chosen = table[table.groupby("shape").cumcount() % max(len(table) // count, 1) == 0]
        corners = (chosen[["row", "column"]] - tile // 2).clip(0, last.tolist(), axis=1).drop_duplicates()
        planned = {
            Chip(top, left, self.samples.class_names[table["label"][at]], table["shape"][at]): at
            for at, top, left in corners.itertuples()
        }
        paths = chip_paths(list(planned))
        with tempfile.TemporaryDirectory(prefix="keras-rs-") as name:
            folder = Path(name)
            kept = write_chips(folder, paths, self.image, tile, self.choice, self.options)
            if not kept:
                raise KerasRSError(f"Every tile of {tile} px around a label is mostly nodata. Lower --tile.")
            rows = [(paths[chip], chip.label, f"g{chip.shape}") for chip in kept]
            write_csv(pd.DataFrame(rows, columns=["path", "label", "group"]), folder / MANIFEST_NAME)
            with warnings.catch_warnings(action="ignore", category=KerasRSWarning):  # Of files no user sees.
                scenes = load_scenes(folder / MANIFEST_NAME)
        by_name = {Path(paths[chip]).name: planned[chip] for chip in kept}
        return scenes, np.array([by_name[Path(scene.path).name] for scene in records(scenes)])

    def measure(self) -> tuple[Imagery, str]:
        """What the labelled ground is like, and a hash of it and of the samples."""
        scenes = self.chips(min(_MEASURED_SIDE, *self.image.shape), _MEASURED_CHIPS)[0]
        facts = repr([self.samples.class_names, [scene.digest for scene in records(scenes)]]).encode()
        return describe(scenes), hashlib.sha256(facts + self.samples.table.to_numpy().tobytes()).hexdigest()
