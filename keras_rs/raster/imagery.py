"""What a model remembers about the imagery that trained it."""

from dataclasses import dataclass

from keras_rs.raster.names import RGB, Identity, common_name, find_common, name_key

# Larger values are fill, such as an undeclared -3.4e38.
LARGEST_VALUE = 1e30
# Red, green and blue on Sentinel-2 and on Landsat 8 and 9, which are the likeliest of unknown sensors.
_RGB_NUMBERS = ("b4", "b3", "b2")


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
        band_sensors, band_common_names, band_units, band_dates, band_sources: Per band, the fields of its
            `Identity`. Formats 1 and 2 have none.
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
    band_sensors: tuple[str | None, ...] | None = None
    band_common_names: tuple[str | None, ...] | None = None
    band_units: tuple[str | None, ...] | None = None
    band_dates: tuple[str | None, ...] | None = None
    band_sources: tuple[str | None, ...] | None = None

    @classmethod
    def of(cls, names, tile_size, dtype="unknown", mean=None, std=None, low=None, high=None, **fields):
        zeros = (0.0,) * len(names)
        statistics = (zeros if values is None else tuple(values) for values in (mean, std, low, high))
        return cls(tuple(names), tile_size, dtype, *statistics, **fields)

    @classmethod
    def from_config(cls, config):
        return cls(**{key: tuple(v) if isinstance(v, list) else v for key, v in config.items()})

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the bands, under the name that a file's have."""
        return self.band_names

    @property
    def identities(self) -> tuple[Identity, ...]:
        """What each band is. Where that was not recorded, only what its own name says."""
        fields = (
            self.band_sensors,
            self.band_common_names,
            self.band_units,
            self.band_dates,
            self.band_sources,
        )
        unknown = (None,) * self.band_count
        return tuple(
            Identity(sensor, common or (None if sensor else common_name(name)), *rest)
            for name, sensor, common, *rest in zip(
                self.band_names, *(f or unknown for f in fields), strict=True
            )
        )

    def find_band(self, name: str) -> int | None:
        """The index of the first band with this common name, or with one that stands in for it."""
        return next(iter(find_common(name, self.identities, range(self.band_count))), None)

    @property
    def band_count(self) -> int:
        """The number of bands."""
        return len(self.band_names)

    @property
    def physical_units(self) -> list[tuple[float, float]]:
        """Per band, the scale and offset from the model's input to physical values, if the files gave any."""
        tags = list(zip(self.band_scales or (), self.band_offsets or (), strict=True))
        if all(tag == (1, 0) for tag in tags):
            return []
        return [(scale / self.scale, offset - scale * self.offset / self.scale) for scale, offset in tags]

    @property
    def is_measured(self) -> bool:
        """Whether the statistics come from scenes. A wrapped network has none."""
        return self.dtype != "unknown"

    @property
    def named_rgb_bands(self) -> tuple[int, ...] | None:
        """The red, green and blue bands (counted from 1), if their names tell."""
        found = [index for colour in RGB if (index := self.find_band(colour)) is not None]
        keys = [name_key(name) for name in self.band_names]
        if len(found) < len(RGB) and not any(self.band_sensors or ()):
            found = [keys.index(key) for key in _RGB_NUMBERS if key in keys]
        return tuple(index + 1 for index in found) if len(found) == len(RGB) else None

    @property
    def rgb_bands(self) -> tuple[int, ...]:
        """The named ones, else a guess from the number of bands: 12 or 13 are Sentinel-2's."""
        guess = (1, 1, 1) if self.band_count < 3 else (4, 3, 2) if self.band_count in (12, 13) else (1, 2, 3)
        return self.named_rgb_bands or guess
