"""The bands of one file, and the tags in which a chip keeps what its raster said of them."""

import functools
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from keras_rs.raster.band_files import date_in
from keras_rs.raster.bands import RGB, Band, Scaling, identified, numbered
from keras_rs.raster.survey import Alpha

_ORIGIN_TAG = "KERAS_RS_ORIGIN"
_BANDS_TAG = "KERAS_RS_BANDS"
_KEPT_IN_A_CHIP = ("sensor", "common_name", "unit", "date", "source")


@dataclass(frozen=True)
class Origin:
    """The raster that bands were read from: its count of bands, its type, and what was said of its fill."""

    band_count: int
    dtype: str
    nodata: float | None = None
    keeps_fill: bool = False


@dataclass(frozen=True)
class Bands(Sequence[Band]):
    """A file's bands, with what holds for them all.

    Attributes:
        dtype: The stored type. An array has none.
        alpha: What a last band that is tagged as alpha holds.
        origin: For a chip, the raster that it was cut from.
        level: The rough size of the values.
        fill: The values that are taken for fill, though no tag declares them.
        lacking: The bands (counted from 0) that are missing where others are not.
        absent: The bands of a series that no file holds, and that are interpolated from other dates.
    """

    each: tuple[Band, ...]
    dtype: str | None = None
    alpha: Alpha = "none"
    origin: Origin | None = None
    level: float | None = None
    fill: tuple[float, ...] = ()
    lacking: frozenset[int] = frozenset()
    absent: frozenset[int] = frozenset()

    @classmethod
    def tagged(cls, descriptions: Sequence[str | None], colours: Sequence[str | None]) -> Self:
        """Names each band by its description, else its colour, else its number."""
        dates = [date_in(description or "") for description in descriptions]
        is_series = all(dates) and len(set(dates)) > 1
        bands = []
        for index, (description, colour) in enumerate(zip(descriptions, colours, strict=True)):
            name = description or (colour if colour in RGB else numbered(index))
            bands.append(Band(str(name), colour=colour, date=dates[index] if is_series else None))
        return cls(identified(bands))

    def __getitem__(self, index: Any) -> Any:
        return self.each[index]

    def __iter__(self) -> Iterator[Band]:
        return iter(self.each)

    def __len__(self) -> int:
        return len(self.each)

    @property
    def names(self) -> tuple[str, ...]:
        """Each band's name."""
        return tuple(band.name for band in self)

    def with_all(self, **fields: Any) -> Self:
        """These bands, each with these fields."""
        return replace(self, each=tuple(replace(band, **fields) for band in self))


@functools.lru_cache(maxsize=64)  # The scenes of a set share their tags.
def stored_bands(
    descriptions: tuple[str | None, ...],
    colours: tuple[str | None, ...],
    scalings: tuple[Scaling, ...],
    nodata: tuple[float | None, ...],
    dtype: np.dtype,
) -> Bands:
    """The bands that these tags describe."""
    each = zip(Bands.tagged(descriptions, colours), scalings, nodata, strict=True)
    return Bands(tuple(replace(band.scaled(tag), nodata=value) for band, tag, value in each), dtype.name)


def chip_tags(bands: Sequence[Band], origin: Origin) -> dict[str, str]:
    """The GeoTIFF tags that say what a chip's bands are, wherever it lies."""
    numbers = [band.number for band in bands if band.number]
    return {
        _ORIGIN_TAG: json.dumps({"bands": numbers or None} | asdict(origin)),
        _BANDS_TAG: json.dumps([{key: getattr(band, key) for key in _KEPT_IN_A_CHIP} for band in bands]),
    }


def as_chip(bands: Bands, tags: Mapping[str, str]) -> Bands | None:
    """The bands with what those tags say, unless there are none or another program has changed the bands."""
    try:
        record = json.loads(tags[_ORIGIN_TAG])
        nodata = None if record["nodata"] is None else float(record["nodata"])
        keeps_fill = bool(record.get("keeps_fill"))
        origin = Origin(int(record["band_count"]), str(record["dtype"]), nodata, keeps_fill)
        numbers = record["bands"] or [None] * len(bands)
        records = json.loads(tags[_BANDS_TAG]) if _BANDS_TAG in tags else [{}] * len(bands)
        each = []
        for band, number, said in zip(bands, numbers, records, strict=True):
            kept: Any = {key: said[key] and str(said[key]) for key in _KEPT_IN_A_CHIP if key in said}
            each.append(replace(band, number=number and max(int(number), 1), **kept))
    except (KeyError, TypeError, ValueError, AttributeError):
        return None
    return replace(bands, each=tuple(each), origin=origin)
