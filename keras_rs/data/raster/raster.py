"""What one file, a stack of band files and a mosaic of sheets have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from rasterio.windows import Window

from keras_rs.data.raster.georeferencing import Georeferencing
from keras_rs.data.raster.pixels import Pixels
from keras_rs.data.raster.survey import (
    EDGE_POINTS,
    Alpha,
    collar_at,
    judge_alpha,
    lacking_bands,
    level_of,
    pixel_at,
)
from keras_rs.data.raster.tags import Bands
from keras_rs.errors import UnreadableError

_WINDOW_SIDE, _ALPHA_SIDE = 512, 128


class Raster(ABC):
    """An open raster, read by window.

    Attributes:
        tags: What the tags alone say about the bands.
        is_striped: Whether a window's rows have to be decoded over the raster's whole width.
        is_map: Whether it is one of our own outputs, and so no band or sheet.
        files: The files that hold it.
        notes: What to tell the user about how it was put together.
    """

    shape: tuple[int, int]
    dtype: np.dtype
    place: Georeferencing
    tags: Bands
    is_striped: bool
    files: Sequence[Path]
    is_map: bool = False
    notes: Sequence[str] = ()

    @abstractmethod
    def read(self, window: Window | None = None) -> Pixels:
        """The pixels in `window`, or all of them."""

    @abstractmethod
    def close(self) -> None:
        """Closes its files."""

    @property
    def band_count(self) -> int:
        """The number of bands that `read` returns."""
        return len(self.tags.names)

    def bands(self, whole: Pixels | None = None) -> Bands:
        """What the tags and the values say about the bands. Without `whole`, a few windows are read."""
        alpha, collars, samples = (
            self.alpha(whole),
            [],
            [whole] if whole else self._sample(self._window((1, 1))),
        )
        data = slice(None) if alpha == "none" else slice(-1)
        for point, pixels in self._edges(whole):
            at = pixel_at(pixels.values.shape, point)
            is_missing = pixels.missing is not None and pixels.missing[at].any()
            if not is_missing and (alpha in ("none", "data") or pixels.values[at][-1]):
                collars.append(collar_at(pixels.values[..., data], point))
            if not whole and 1 not in point:
                samples.append(pixels)
        parts = [(p.values[..., data], None if p.missing is None else p.missing[..., data]) for p in samples]
        return replace(
            self.tags,
            alpha=alpha,
            level=max(filter(None, (level_of(*part) for part in parts)), default=None),
            collar=next((collar for collar in collars if collar is not None), None),
            lacking=frozenset().union(*(lacking_bands(*part) for part in parts)),
        )

    def alpha(self, whole: Pixels | None = None) -> Alpha:
        """What a last band that is tagged as alpha holds."""
        if self.tags.colours[-1] != "alpha" or self.band_count == 1:
            return "none"
        height, width = self.shape
        windows = (
            Window(left, top, min(_ALPHA_SIDE, width - left), min(_ALPHA_SIDE, height - top))
            for top in range(0, height, max(_ALPHA_SIDE, height // 8))
            for left in range(0, width, max(_ALPHA_SIDE, width // 8))
        )
        samples = [whole] if whole else [pixels for window in windows for pixels in self._sample(window)]
        return judge_alpha(np.concatenate([[], *(pixels.values[..., -1].ravel() for pixels in samples)]))

    def _edges(self, whole: Pixels | None) -> Iterator[tuple[tuple[int, int], Pixels]]:
        for point in EDGE_POINTS:
            for pixels in [whole] if whole else self._sample(self._window(point)):
                yield point, pixels

    def _window(self, point: tuple[int, int]) -> Window:
        """The window around a point that is given in halves of the height and width."""
        height, width = (min(side, _WINDOW_SIDE) for side in self.shape)
        top, left = (self.shape[0] - height) * point[0] // 2, (self.shape[1] - width) * point[1] // 2
        return Window(left, top, width, height)

    def _sample(self, window: Window) -> list[Pixels]:
        """The window, unless it is damaged: that is reported when its pixels are needed."""
        try:
            return [self.read(window)]
        except UnreadableError:
            return []
