"""Brings a map of cells to the raster's own pixels, with edges that follow the image's.

It is a guided filter (He, Sun and Tang 2013) in its fast form. Around each cell, the probabilities are fitted
as a linear function of the image's colours, and each pixel gets that function of its own colour.
What is too thin for a cell, such as a narrow river, comes back where its own spectrum tells its class.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from rasterio.windows import Window
from scipy import ndimage, special

from keras_rs.classifier.metadata import Metadata
from keras_rs.maps.labels.raster_labels import Read
from keras_rs.maps.tiling import Layout
from keras_rs.maps.windows import Cells
from keras_rs.raster.missing import valid_pixels
from keras_rs.raster.resampling import resized
from keras_rs.threads import map_ahead

# Contrasts with a smaller variance than this, in units of each band's own, are smoothed over.
_FLAT_VARIANCE = 0.003
_MOST_GUIDES = 4
# The probabilities in the rows that are refined at once, and the pixels across a block of those rows.
_ROW_VALUES = 2**22
_BLOCK_WIDTH = 1024
# A pixel with a plain spectrum is a speck, unless so many of the 5 x 5 around it have that spectrum.
_LEAST_ALIKE = 3


@dataclass(frozen=True)
class Refinement:
    """The filter for one raster. `read` gives its windows, and `radius` is in cells."""

    read: Read
    layout: Layout
    metadata: Metadata
    radius: int

    @property
    def reach(self) -> int:
        """How far a cell bears on others: by the fit, the mean of the fits, and the interpolation."""
        return 2 * self.radius + 1

    def __call__(self, rows: Iterable[Cells]) -> Iterator[Cells]:
        """Turns a stream of rows of cells into one of rows of pixels."""
        down, across = self.layout.down, self.layout.across
        done = 0
        held: Cells | None = None
        for cells in rows:
            if held is not None:
                cells = Cells(held.top, *map(np.vstack, zip(held[1:], cells[1:], strict=True)))
            held = cells
            end = held.top + len(held.novelty)
            ready = end if end == down.cells else end - self.reach
            row_values = down.stride * across.size * held.probabilities.shape[-1]
            height = max(_ROW_VALUES // row_values, 2 * self.reach)
            while done < ready:
                band = range(done, min(done + height, ready))
                yield self._band(held, band)
                done = band.stop
            first = max(done - self.reach, 0)
            held = Cells(first, *(values[first - held.top :] for values in held[1:]))

    def _band(self, held: Cells, rows: range) -> Cells:
        across = self.layout.across
        width = max(_BLOCK_WIDTH // across.stride, 1)
        starts = range(0, across.cells, width)
        blocks = (self._block(held, rows, range(x, min(x + width, across.cells))) for x in starts)
        refined = map_ahead(operator.call, blocks)
        probabilities, novelty = (np.hstack(parts) for parts in zip(*refined, strict=True))
        return Cells(rows.start * self.layout.down.stride, probabilities, novelty, ~np.isnan(novelty))

    def _block(self, held: Cells, rows: range, columns: range) -> Callable[[], tuple[np.ndarray, np.ndarray]]:
        """Reads the pixels within reach of these cells. What it returns refines them, in any thread."""
        down, across = self.layout.down, self.layout.across
        top, bottom = max(rows.start - self.reach, 0), min(rows.stop + self.reach, down.cells)
        left, right = max(columns.start - self.reach, 0), min(columns.stop + self.reach, across.cells)
        near = np.s_[top - held.top : bottom - held.top, left:right]
        window = Window.from_slices(
            (top * down.stride, min(bottom * down.stride, down.size)),
            (left * across.stride, min(right * across.stride, across.size)),
        )
        own = np.s_[
            (rows.start - top) * down.stride : (rows.stop - top) * down.stride,
            (columns.start - left) * across.stride : (columns.stop - left) * across.stride,
        ]
        if np.isnan(held.novelty[near]).all():  # Empty ground is not read.
            shape = window.height, window.width, held.probabilities.shape[-1]
            empty = np.broadcast_to(np.float32(np.nan), shape)[own]
            return lambda: (empty, empty[..., 0])
        cells = held.probabilities[near], held.novelty[near]
        return functools.partial(self._refined, *cells, self.read(window), own)

    def _refined(
        self, cells: np.ndarray, novelty: np.ndarray, pixels: np.ndarray, own: tuple[slice, slice]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities and the novelty of a block's `own` pixels."""
        strides = self.layout.strides
        probabilities = guided_filter(cells, self._guide(pixels), strides, self.radius)
        if self.metadata.plain_spectra:
            _restore_plain_pixels(probabilities, pixels, self.metadata.plain_spectra)
        novelty = novelty.repeat(strides[0], 0).repeat(strides[1], 1)
        novelty = np.where(valid_pixels(pixels), novelty[: len(pixels), : pixels.shape[1]], np.nan)
        probabilities[np.isnan(novelty)] = np.nan
        return probabilities[own], novelty[own]

    def _guide(self, pixels: np.ndarray) -> np.ndarray:
        """The standardised bands, averaged in a few groups if they are many. A missing pixel stays NaN."""
        deviation = np.where(self.metadata.imagery.std, self.metadata.imagery.std, 1)
        mean = np.array(self.metadata.imagery.mean, np.float32)
        bands = np.nan_to_num((pixels - mean) / deviation.astype(np.float32))
        groups = np.array_split(bands, min(bands.shape[-1], _MOST_GUIDES), axis=-1)
        guide = np.stack([group.mean(axis=-1) for group in groups], axis=-1)
        guide[~valid_pixels(pixels)] = np.nan
        return guide


def spectral_features(pixels: np.ndarray, spectra: dict[str, Any]) -> np.ndarray:
    """Each band and its square, where the labelled pixels' values run from -1 to 1."""
    bands = (pixels - np.float32(spectra["centre"])) / np.float32(spectra["spread"])
    return np.concatenate([bands, np.square(bands)], axis=-1)


def _restore_plain_pixels(probabilities: np.ndarray, pixels: np.ndarray, spectra: dict[str, Any]) -> None:
    """Gives a pixel the answer of its own spectrum, if that is one of the classes that a spectrum tells."""
    features = spectral_features(pixels, spectra)
    own = special.softmax(features @ np.float32(spectra["kernel"]) + np.float32(spectra["bias"]), axis=-1)
    is_known = (np.abs(features) < 1.5).all(axis=-1)  # The classifier is not trusted far from its samples.
    for label in spectra["classes"]:
        is_plain = is_known & (own[..., label] > 0.5)
        is_plain &= ndimage.uniform_filter(np.float32(25) * is_plain, 5, mode="constant") > _LEAST_ALIKE - 0.5
        is_lost = is_plain & (probabilities[..., label] <= 0.5)
        probabilities[is_lost] = own[is_lost]


def guided_filter(cells: np.ndarray, guide: np.ndarray, strides: tuple[int, int], radius: int) -> np.ndarray:
    """Each pixel's probabilities, from those of the cells and a guide of a few bands. NaN has no part."""
    rows, columns, classes = cells.shape
    height, width, bands = guide.shape
    overhang = (0, rows * strides[0] - height), (0, columns * strides[1] - width), (0, 0)
    guide = np.pad(guide, overhang, constant_values=np.nan)
    is_valid = ~np.isnan(guide[..., :1])
    guide = np.nan_to_num(guide)

    def cell_sums(values: np.ndarray) -> np.ndarray:
        row_sums = values.reshape(rows, strides[0], -1).sum(axis=1)
        return row_sums.reshape(rows, columns, strides[1], -1).sum(axis=2)

    counts = cell_sums(is_valid).astype(np.float32)
    weights = np.float32(counts > 0) * ~np.isnan(cells[..., :1])
    sizes = counts.clip(1)
    colours = (cell_sums(guide) / sizes)[..., None]
    # These are the pixels' own. Those of the cells' means would miss texture, and give it a steep slope.
    products = np.stack([cell_sums(guide * guide[..., [band]]) / sizes for band in range(bands)], axis=2)

    def box(values: np.ndarray) -> np.ndarray:
        return ndimage.uniform_filter(values * weights, 2 * radius + 1, mode="constant", axes=(0, 1))

    support = box(weights).clip(1e-4)

    def mean(values: np.ndarray) -> np.ndarray:
        return (box(values.reshape(rows, columns, -1)) / support).reshape(values.shape)

    cells = np.nan_to_num(cells)[:, :, None]
    mean_colours, mean_cells = mean(colours), mean(cells)
    variances = mean(products) - mean_colours * mean_colours.swapaxes(2, 3)
    covariances = mean(colours * cells) - mean_colours * mean_cells
    slopes = np.linalg.solve(variances + _FLAT_VARIANCE * np.eye(bands, dtype=np.float32), covariances)
    intercepts = mean_cells - (slopes * mean_colours).sum(axis=2, keepdims=True)

    found = resized(mean(intercepts)[:, :, 0], guide.shape[:2])
    for band in range(bands):
        found += resized(mean(slopes[:, :, band]), guide.shape[:2]) * guide[..., band, None]
    found = found[:height, :width].clip(1e-9)
    return found / (found @ np.ones((classes, 1), np.float32))
