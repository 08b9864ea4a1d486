"""The raster of `train_map`, with the pixels that were drawn from its labels."""

import hashlib
import itertools
import math
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.windows import Window

from keras_rs.errors import KerasRSError, KerasRSWarning, first_few, warn
from keras_rs.maps.labels.opening import Labels
from keras_rs.maps.labels.samples import draw_samples
from keras_rs.maps.source import open_source
from keras_rs.maps.tiling import Layout
from keras_rs.maps.windows import padded, read_window
from keras_rs.raster.bands import BandChoice
from keras_rs.raster.missing import valid_pixels, without_gaps
from keras_rs.raster.options import ReadOptions
from keras_rs.raster.reader import Image, Pixels, Raster, read_image
from keras_rs.raster.writer import write_scene
from keras_rs.scenes.decoding import decode_images
from keras_rs.scenes.discovery.listing import Entry
from keras_rs.scenes.scene_set import SceneSet, describe, records

# The ground is measured on chips of this side: around the samples, and on an even grid.
_MEASURED_SIDE = 16
_MEASURED_CHIPS = 300
_MEASURED_ACROSS = 20
_PATCHES = 256
_PATCH_SIDE = 32
# A narrower shape shows no texture to fill a patch with.
_LEAST_PATCH_WIDTH = 2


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
    """An open raster, how it is read, and its labelled pixels.

    Attributes:
        imagery: What the raster is like. The labels have no part in it, so more of them change no features.
        digest: A hash of the samples and of the ground around them.
        patches: Squares that show one class alone, each with the sample that it lies around. There are none
            unless every class has a polygon.
    """

    def __init__(
        self, image: Raster, choice: BandChoice, options: ReadOptions, labels: Labels, seed: int
    ) -> None:
        self.image = image
        self.choice = choice
        self.options = options
        self.seed = seed
        self.samples = samples = draw_samples(labels, lambda at: image.ground(at, self.read(at)), seed)
        self.patches = self._cut_patches(labels)
        side = min(_MEASURED_SIDE, *image.shape)
        scenes = self.chips(side, _MEASURED_CHIPS)[0]
        facts = repr([samples.class_names, [scene.digest for scene in records(scenes)]]).encode()
        self.digest = hashlib.sha256(facts + samples.table.to_numpy().tobytes()).hexdigest()
        grid = itertools.product(
            *(np.linspace(0, size - side, _MEASURED_ACROSS, dtype=int) for size in image.shape)
        )
        spread = self._scenes([(Entry(Path(), "", ""), corner) for corner in grid], side)[0]
        self.imagery = describe(spread if len(spread) >= _MEASURED_ACROSS else scenes)

    def read(self, window: Window) -> np.ndarray:
        """A window's pixels, with NaN where they are missing."""
        return read_window(self.image, window, self.choice, self.options)[0]

    def tile(self, top: int, left: int, side: int) -> np.ndarray:
        """A square as the map sees it. A smaller raster is mirrored to fill it."""
        height, width = np.minimum(self.image.shape, side).tolist()
        return padded(self.read(Window(left, top, width, height)), (side, side))

    def corners(self, positions: np.ndarray, side: int) -> np.ndarray:
        """The corners of the squares around these rows and columns, moved to lie on the raster."""
        return (positions - side // 2).clip(0, np.subtract(self.image.shape, side).clip(0))

    def random_pixels(self, layout: Layout, tiles: int, count: int) -> np.ndarray:
        """The rows and columns of about `count` valid pixels, in at most so many `tiles` of the map."""
        random = np.random.default_rng(self.seed)
        axes = layout.down, layout.across
        corners = np.array(list(itertools.product(*(axis.origins for axis in axes))))
        size = np.minimum(self.image.shape, layout.tile)
        each = math.ceil(count / min(tiles, len(corners)))
        found = []
        for corner in random.permutation(corners):
            offsets = random.integers(size, size=(each, 2))
            window = Window(*corner[::-1], *size[::-1])
            if not self.image.shows(window):
                continue
            is_valid = self.image.ground(window, self.read(window))[*offsets.T]
            positions = corner + offsets[is_valid]
            # Where tiles overlap, a pixel belongs to the one whose centre is nearest.
            nearest = np.column_stack(
                [axis.nearest_origins(x) for axis, x in zip(axes, positions.T, strict=True)]
            )
            if is_valid.any():
                found.append(positions[(nearest == corner).all(axis=1)])
            if len(found) == tiles:
                break
        return np.unique(np.vstack([np.empty((0, 2), int), *found]), axis=0)

    def chips(self, tile: int, count: int) -> tuple[SceneSet, np.ndarray]:
        """About `count` chips, each centred on a sample and grouped by its shape; and each one's sample."""
        samples, table = self.samples, self.samples.table
        rows = np.flatnonzero(table.groupby("shape").cumcount() % max(len(table) // count, 1) == 0)
        corners, firsts = np.unique(self.corners(samples.positions[rows], tile), axis=0, return_index=True)
        rows = rows[firsts]
        labels = np.take(samples.class_names, samples.labels[rows]).tolist()
        entries = [
            Entry(Path(), f"r{top}_c{left}", label, None, f"g{group}")
            for (top, left), label, group in zip(corners, labels, samples.groups[rows], strict=True)
        ]
        order = sorted(range(len(rows)), key=lambda at: (entries[at].label, entries[at].name))
        scenes, kept = self._scenes([(entries[at], corners[at]) for at in order], tile)
        if not kept:
            raise KerasRSError(f"Every tile of {tile} px around a label is mostly nodata. Lower --tile.")
        return scenes, rows[order][kept]

    def _scenes(self, planned: Sequence[tuple[Entry, Any]], side: int) -> tuple[SceneSet, list[int]]:
        """The squares at these corners that are at least half valid, and their indexes."""
        kept = []

        def images() -> Iterator[tuple[Entry, Image]]:
            like = None
            for index, (entry, (top, left)) in enumerate(planned):
                window = Window(left, top, side, side)
                if valid_pixels(values := self.read(window)).mean() >= 0.5:
                    like = like or self._as_chip(window)
                    pixels = Pixels(np.nan_to_num(values).astype(like.pixels.values.dtype), np.isnan(values))
                    kept.append(index)
                    yield entry, replace(like, pixels=pixels)

        with warnings.catch_warnings(action="ignore", category=KerasRSWarning):  # The raster has said it all.
            return decode_images(images(), self.samples.class_names, ReadOptions()), kept

    def _cut_patches(self, labels: Labels) -> list[tuple[int, np.ndarray]]:
        samples = self.samples
        weights = samples.weights * (samples.shapes["width"][samples.groups].to_numpy() >= _LEAST_PATCH_WIDTH)
        if len(set(samples.labels[weights > 0])) < len(samples.class_names):
            return []
        patches = []
        for row in np.random.default_rng(self.seed).choice(len(weights), _PATCHES, p=weights / weights.sum()):
            top, left = samples.positions[row] - _PATCH_SIDE // 2
            window = Window(left, top, _PATCH_SIDE, _PATCH_SIDE).intersection(
                Window(0, 0, *self.image.shape[::-1])
            )
            is_own = labels.classes(window) == labels.class_names.index(
                samples.class_names[samples.labels[row]]
            )
            patch = np.full((_PATCH_SIDE, _PATCH_SIDE, len(self.choice.indexes)), np.nan, np.float32)
            inside = patch[window.row_off - top :, window.col_off - left :][: window.height, : window.width]
            inside[is_own] = self.read(window)[is_own]
            patches.append((row, without_gaps(patch)))
        return patches

    def _as_chip(self, window: Window) -> Image:
        """A window as `chips` would store it, with the tags by which a model reads other rasters alike."""
        place = self.image.place.regrid((window.height, window.width), (window.row_off, window.col_off))
        with tempfile.TemporaryDirectory(prefix="keras-rs-") as folder:
            path = Path(folder, "chip.tif")
            write_scene(path, self.image.read(window), place, self.image.bands(), self.choice, self.options)
            return read_image(path)
