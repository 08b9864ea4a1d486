"""The raster of `train_map`, with the pixels that were drawn from its labels."""

import hashlib
import itertools
import math
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from rasterio.windows import Window

from keras_rs.errors import KerasRSError, first_few, note
from keras_rs.maps.labels.opening import Labels
from keras_rs.maps.labels.samples import draw_samples
from keras_rs.maps.source import open_source
from keras_rs.maps.tiling import Layout
from keras_rs.maps.windows import RasterReader, padded, squares
from keras_rs.raster.choice import described
from keras_rs.raster.imagery import Imagery
from keras_rs.raster.locations import Source
from keras_rs.raster.missing import valid_pixels, without_gaps
from keras_rs.raster.ranges import sample_pixels
from keras_rs.raster.read_options import ReadOptions
from keras_rs.raster.reader import Image, Pixels, read_image
from keras_rs.raster.writer import write_scene
from keras_rs.scenes.decoding import decode_images
from keras_rs.scenes.discovery.listing import Entry
from keras_rs.scenes.scene_set import SceneSet

# The ground is measured on squares of this side: around so many samples, and on an even grid.
_MEASURED_SIDE = 16
_MEASURED_SAMPLES = 300
_MEASURED_ACROSS = 20
# There are so many patches, or fewer if they would hold more values.
_PATCHES = 256
_PATCH_VALUES = 2**24
_PATCH_SIDE = 32
# A narrower shape shows no texture to fill a patch with.
_LEAST_PATCH_WIDTH = 2
# A series has at least so many dates. A stack without dates is taken for one from so many bands on.
_SERIES_DATES = 4
_SERIES_BANDS = 40


@contextmanager
def open_complete_bands(source: Source, options: ReadOptions) -> Iterator[RasterReader]:
    """Opens a raster. Unless bands were chosen, those that lack much of its ground are left out."""
    with open_source(source, options) as (image, choice):
        bands = image.bands()
        lacking = bands.lacking.intersection(choice.indexes)
        if options.bands is not None or not 0 < len(lacking) < len(set(choice.indexes)):
            yield RasterReader(source, image, choice, options)
            return
    note(
        f"Left out, because much of the ground has no value in it: "
        f"{first_few(bands.names[index] for index in sorted(lacking))}. `bands` chooses otherwise."
    )
    options = replace(options, bands=tuple(index + 1 for index in choice.indexes if index not in lacking))
    with open_source(source, options) as (image, choice):
        yield RasterReader(source, image, choice, options)


class LabelledRaster:
    """An open raster and its labelled pixels.

    Attributes:
        pixels: Each sample's values.
        imagery: What the raster is like. The labels have no part in it, so more of them change no features.
        digest: A hash of the samples and of the ground around them.
        patches: Squares that show one class alone, each with the sample that it lies around. There are none
            unless every class has a polygon.
    """

    def __init__(self, reader: RasterReader, labels: Labels, seed: int) -> None:
        self.reader = reader
        self.image = image = reader.image
        self.seed = seed
        self.samples = samples = draw_samples(labels, lambda at: image.ground(at, reader.read(at)), seed)
        pixels = dict(squares(reader.read, image.shape, samples.positions, 1))
        self.pixels = np.array([pixels[row][0, 0] for row in range(len(pixels))])
        self.patches = self._cut_patches(labels)
        self.imagery = self._measure()
        chips = self._chips(min(_MEASURED_SIDE, *image.shape), _MEASURED_SAMPLES)
        digests = [hashlib.sha256(repr(x.shape).encode() + np.nan_to_num(x).tobytes()) for *_, x in chips]
        facts = repr([samples.class_names, [digest.hexdigest() for digest in digests]]).encode()
        self.digest = hashlib.sha256(facts + samples.table.to_numpy().tobytes()).hexdigest()

    @property
    def is_series(self) -> bool:
        """Whether the bands are those of many dates."""
        bands = self.imagery.bands
        return len({band.date for band in bands if band.date}) >= _SERIES_DATES or len(bands) >= _SERIES_BANDS

    def tile(self, top: int, left: int, side: int) -> np.ndarray:
        """A square as the map sees it. A smaller raster is mirrored to fill it."""
        height, width = np.minimum(self.image.shape, side).tolist()
        return padded(self.reader.read(Window(left, top, width, height), margin=side), (side, side))

    def corners(self, positions: np.ndarray, side: int) -> np.ndarray:
        """The corners of the squares around these rows and columns, moved to lie on the raster."""
        return (positions - side // 2).clip(0, np.subtract(self.image.shape, side).clip(0))

    def random_pixels(self, layout: Layout, tiles: int, count: int) -> np.ndarray:
        """The rows and columns of about `count` valid pixels, in at most so many `tiles` of the map."""
        random = np.random.default_rng(self.seed)
        corners = np.array(list(itertools.product(layout.down.origins, layout.across.origins)))
        size = np.minimum(self.image.shape, layout.tile)
        each = math.ceil(count / min(tiles, len(corners)))
        drawn = []
        for corner in random.permutation(corners):
            offsets = random.integers(size, size=(each, 2))
            window = Window(*corner[::-1], *size[::-1])
            if not self.image.shows(window):
                continue
            is_valid = self.image.ground(window, self.reader.read(window))[*offsets.T]
            positions = corner + offsets[is_valid]
            if is_valid.any():  # Where tiles overlap, a pixel belongs to one of them.
                drawn.append(positions[(layout.nearest_corners(positions) == corner).all(axis=1)])
            if len(drawn) == tiles:
                break
        return np.unique(np.vstack([np.empty((0, 2), int), *drawn]), axis=0)

    def chips(self, tile: int, count: int) -> tuple[SceneSet, np.ndarray]:
        """About `count` chips, each centred on a sample and in its group; and each one's sample."""
        chips = self._chips(tile, count)
        if not chips:
            raise KerasRSError(f"Every tile of {tile} px around a label is mostly nodata. Lower `tile`.")
        like = self._as_chip(chips[0][1], tile)

        def as_image(values: np.ndarray) -> Image:
            pixels = Pixels(np.nan_to_num(values).astype(like.pixels.values.dtype), np.isnan(values))
            return Image(pixels, like.bands, like.ground_resolution)

        images = ((entry, as_image(values)) for entry, _, values in chips)
        scenes = decode_images(images, self.samples.class_names, ReadOptions())
        return scenes, np.array([row for _, row, _ in chips])

    def _chips(self, side: int, count: int) -> list[tuple[Entry, int, np.ndarray]]:
        """Of about `count` squares around the samples, those that are half valid, each with its sample."""
        samples = self.samples
        rows = np.flatnonzero(samples.ranks % max(len(samples.table) // count, 1) == 0)
        corners, firsts = np.unique(self.corners(samples.positions[rows], side), axis=0, return_index=True)
        labels = np.take(samples.class_names, samples.labels).tolist()
        groups = samples.groups
        chips = []
        for index, values in squares(self.reader.read, self.image.shape, corners, side):
            row = rows[firsts[index]]
            if valid_pixels(values).mean() >= 0.5:
                entry = Entry(Path(), "r{}_c{}".format(*corners[index]), labels[row], None, f"g{groups[row]}")
                chips.append((entry, row, values))
        return sorted(chips, key=lambda chip: (chip[0].label, chip[0].name))

    def _measure(self) -> Imagery:
        """Describes the ground of interest, from an even grid of squares on it."""
        reader = self.reader
        side = _MEASURED_SIDE
        axes = (
            np.linspace(a, max(b - side, a), _MEASURED_ACROSS, dtype=int) for a, b in reader.extent.toranges()
        )
        corners = np.array(list(itertools.product(*map(np.unique, axes))))
        spread = [sample_pixels(x, 64) for _, x in squares(reader.read, self.image.shape, corners, side)]
        if sum(map(len, spread)) < 64 * _MEASURED_ACROSS:  # The grid has missed what little ground there is.
            spread.append(np.where(np.isnan(self.pixels), np.nanmean(self.pixels, axis=0), self.pixels))
        is_converted = reader.options.rescales or reader.choice.scalings
        dtype = "float32" if is_converted else self.image.dtype.name
        scenes = [(self.image.bands(), reader.choice)]
        imagery = described(scenes, reader.options, (side, side), dtype, self.image.place.ground_resolution())
        return imagery.measured(np.nan_to_num(np.vstack(spread)))

    def _cut_patches(self, labels: Labels) -> list[tuple[int, np.ndarray]]:
        samples = self.samples
        is_wide = samples.shapes["width"][samples.table["shape"]].to_numpy() >= _LEAST_PATCH_WIDTH
        weights = samples.weights * is_wide
        if len(set(samples.labels[is_wide])) < len(samples.class_names):
            return []
        bands = self.pixels.shape[1]
        count = min(max(_PATCH_VALUES // (_PATCH_SIDE**2 * bands), 1), _PATCHES)
        rows = np.random.default_rng(self.seed).choice(len(weights), count, p=weights / weights.sum())
        corners = samples.positions[rows] - _PATCH_SIDE // 2
        pixels = squares(self.reader.read, self.image.shape, corners, _PATCH_SIDE)
        classes = squares(labels.classes, self.image.shape, corners, _PATCH_SIDE)
        patches = []
        for (index, values), (_, owners) in zip(pixels, classes, strict=True):
            label = labels.class_names.index(samples.class_names[samples.labels[rows[index]]])
            values[owners != label] = np.nan
            patch = np.full((_PATCH_SIDE, _PATCH_SIDE, bands), np.nan, np.float32)
            top, left = (-corners[index]).clip(0)
            patch[top : top + values.shape[0], left : left + values.shape[1]] = values
            patches.append((rows[index], without_gaps(patch)))
        return patches

    def _as_chip(self, row: int, tile: int) -> Image:
        """A sample's tile as `chips` stores it, with the tags by which a model reads other rasters alike."""
        top, left = self.corners(self.samples.positions[row], tile)
        pixels = self.image.read(Window(left, top, tile, tile))
        place = self.image.place.regrid((tile, tile), (top, left))
        with tempfile.TemporaryDirectory(prefix="keras-rs-") as folder:
            path = Path(folder, "chip.tif")
            write_scene(path, pixels, place, self.image.bands(), self.reader.choice, self.reader.options)
            return read_image(path)
