"""What a model remembers about the imagery that trained it."""

from dataclasses import dataclass

# Larger values are fill, such as an undeclared -3.4e38.
LARGEST_VALUE = 1e30
_RGB_NAMES = (("red", "green", "blue"), ("r", "g", "b"), ("b04", "b03", "b02"), ("b4", "b3", "b2"))


@dataclass(frozen=True)
class Imagery:
    """The bands, size, resolution and values of a scene set. Part of the saved format.

    Attributes:
        band_names: One name per band.
        tile_size: The median height and width, in pixels.
        dtype: The type in which most scenes are stored.
        mean, std: Per band, without missing pixels.
        low, high: The 0.5th and 99.5th percentile per band.
        ground_resolution: The median side of a pixel in metres, if the scenes are georeferenced.
        source_bands, source_band_count: The bands that were picked (counted from 1), and of how many.
        scale, offset: What was applied to the stored values.
        band_scales, band_offsets: Per band, the tags that lead from stored to physical values, if known.
        nodata, source_dtype: The value that was given as nodata, and the type of the files that held it.
    """

    band_names: tuple[str, ...]
    tile_size: tuple[int, int]
    dtype: str
    mean: tuple[float, ...]
    std: tuple[float, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]
    ground_resolution: float | None = None
    source_bands: tuple[int, ...] | None = None
    source_band_count: int | None = None
    scale: float = 1.0
    offset: float = 0.0
    band_scales: tuple[float, ...] | None = None
    band_offsets: tuple[float, ...] | None = None
    nodata: float | None = None
    source_dtype: str | None = None

    @property
    def band_count(self) -> int:
        """The number of bands."""
        return len(self.band_names)

    @property
    def is_measured(self) -> bool:
        """Whether the statistics come from scenes. A wrapped network has none."""
        return self.dtype != "unknown"

    @property
    def named_rgb_bands(self) -> tuple[int, ...] | None:
        """The red, green and blue bands (counted from 1), if their names tell."""
        names = [name.casefold() for name in self.band_names]
        triple = next((triple for triple in _RGB_NAMES if set(triple) <= set(names)), None)
        return triple and tuple(names.index(name) + 1 for name in triple)

    @property
    def rgb_bands(self) -> tuple[int, ...]:
        """The named ones, else a guess from the number of bands: 12 or 13 are Sentinel-2's."""
        guess = (1, 1, 1) if self.band_count < 3 else (4, 3, 2) if self.band_count in (12, 13) else (1, 2, 3)
        return self.named_rgb_bands or guess
