"""What a model remembers about the imagery that trained it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np

from keras_rs.raster.bands import RGB, Band, Scaling, identified, match_bands, named, undated

# Larger values are fill, such as an undeclared -3.4e38.
LARGEST_VALUE = 1e30


def _per_band(field: str) -> Any:
    return property(lambda imagery: tuple(getattr(band, field) for band in imagery.bands))


@dataclass(frozen=True)
class Imagery:
    """The bands, size, resolution and values of a scene set. Part of the saved format.

    Attributes:
        bands: What each band is, with its statistics.
        tile_size: The median height and width, in pixels.
        dtype: The type in which most scenes are stored, or "unknown" if none were measured.
        ground_resolution: The median side of a pixel in metres, if the scenes are georeferenced.
        source_band_count: If the bands were picked, of how many.
        scale, offset: What was applied to the stored values.
        nodata, source_dtype: The value that was given or tagged as nodata, and the type of its files.
        keeps_fill: Whether what looks like undeclared fill was declared to be ground.
        units_from: What the bands' scales and offsets take into account.
    """

    bands: tuple[Band, ...]
    tile_size: tuple[int, int]
    dtype: str = "unknown"
    ground_resolution: float | None = None
    source_band_count: int | None = None
    scale: float = 1.0
    offset: float = 0.0
    nodata: float | None = None
    source_dtype: str | None = None
    keeps_fill: bool = False
    units_from: Literal["nothing", "tags", "products"] = "nothing"

    band_names = _per_band("name")
    mean = _per_band("mean")
    std = _per_band("std")
    low = _per_band("low")
    high = _per_band("high")

    @classmethod
    def of(
        cls,
        names: Sequence[str] | Sequence[Band],
        tile_size: tuple[int, int],
        dtype: str = "unknown",
        mean: Sequence[float] = (),
        std: Sequence[float] = (),
        low: Sequence[float] = (),
        high: Sequence[float] = (),
        **fields: Any,
    ) -> Self:
        """Imagery that comes from no files: its bands or their names, and any statistics per band."""
        bands = identified([name if isinstance(name, Band) else Band(name) for name in names])
        if not all(band.scaling.is_identity for band in bands):
            fields["units_from"] = "products"
        return cls(bands, tile_size, dtype, **fields)._with(mean=mean, std=std, low=low, high=high)

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> Self:
        """The inverse of `dataclasses.asdict`, after a trip through JSON."""
        bands = tuple(Band(**band) for band in config["bands"])
        is_picked = any(band.number for band in bands)  # Such a choice may look like another sensor's bands.
        bands = tuple(identified([band])[0] for band in bands) if is_picked else identified(bands)
        return cls(**{**config, "bands": bands, "tile_size": tuple(config["tile_size"])})

    def measured(self, sample: np.ndarray) -> Self:
        """This imagery with the statistics of a sample of its pixels (pixels x bands)."""
        low, high = np.percentile(sample, [0.5, 99.5], axis=0)
        mean = sample.mean(axis=0, dtype=np.float64)
        return self._with(mean=mean, std=sample.std(axis=0, dtype=np.float64), low=low, high=high)

    def _with(self, **statistics: Any) -> Self:
        bands = []
        for index, band in enumerate(self.bands):
            own: Any = {name: float(values[index]) for name, values in statistics.items() if len(values)}
            bands.append(replace(band, **own))
        return replace(self, bands=tuple(bands))

    @property
    def band_count(self) -> int:
        """The number of bands."""
        return len(self.bands)

    @property
    def source_bands(self) -> tuple[int, ...] | None:
        """The bands that were picked, counted from 1, if any were."""
        return tuple(band.number for band in self.bands if band.number) or None

    @property
    def scaling(self) -> Scaling:
        """The scale and the offset."""
        return Scaling(self.scale, self.offset)

    @property
    def physical_units(self) -> list[Scaling]:
        """Per band, what leads from the model's input to physical values, if the files gave any."""
        if all(band.scaling.is_identity for band in self.bands):
            return []
        return [self.scaling.inverse().then(band.scaling) for band in self.bands]

    @property
    def is_measured(self) -> bool:
        """Whether the statistics come from scenes. A wrapped network has none."""
        return self.dtype != "unknown"

    def find_band(self, name: str) -> int | None:
        """The index of the first band with this name or common name, or with one that stands in for it."""
        (match,) = match_bands(named([name]), undated(self.bands))
        return None if match is None else match.index

    @property
    def named_rgb_bands(self) -> tuple[int, ...] | None:
        """The red, green and blue bands (counted from 1), if their names tell."""
        numbers = tuple(index + 1 for colour in RGB if (index := self.find_band(colour)) is not None)
        return numbers if len(numbers) == len(RGB) else None

    @property
    def rgb_bands(self) -> tuple[int, ...]:
        """The named ones, else a guess from the number of bands: 12 or 13 are Sentinel-2's."""
        if numbers := self.named_rgb_bands:
            return numbers
        if self.band_count < len(RGB):
            return 1, 1, 1
        is_sentinel = self.band_count in (12, 13) and not any(band.date or band.sensor for band in self.bands)
        return (4, 3, 2) if is_sentinel else (1, 2, 3)
