"""What users say about how their imagery is to be read."""

import math
import numbers
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from keras_rs.errors import KerasRSError
from keras_rs.raster.bands import Scaling
from keras_rs.raster.locations import RasterLike, Source, as_source

_NO_FILL = "none"


@dataclass(frozen=True)
class ReadOptions:
    """The bands (counted from 1, or by name), `value * scale + offset`, and a value that is missing.

    Attributes:
        nodata: A number, or "none" if no value is fill unless a tag says so.
        encoding: That of any table.
        with_rasters: Rasters whose bands are added. This and the rest concern one large raster, and no scene.
        aoi, mask: The ground of interest, and ground to leave out.
        keep_clouds: Whether the quality layers are ignored.
        label_files: Files that serve as labels, reference or mask, and so are never bands.
    """

    bands: tuple[int | str, ...] | None = None
    scale: float = 1.0
    offset: float = 0.0
    skip_unreadable: bool = False
    nodata: float | str | None = None
    encoding: str | None = None
    with_rasters: tuple[Source, ...] = ()
    aoi: Any = None
    mask: Any = None
    keep_clouds: bool = False
    label_files: tuple[Path, ...] = ()

    @classmethod
    def of(
        cls,
        bands: Sequence[int | str] | None,
        scale: float,
        offset: float,
        skip_unreadable: bool = False,
        nodata: float | str | None = None,
        encoding: str | None = None,
    ) -> Self:
        """Checks a user's arguments."""
        if not (math.isfinite(scale) and math.isfinite(offset)) or scale == 0:
            raise KerasRSError(
                f"`scale` and `offset` must be finite, and the scale not 0; got {scale} and {offset}."
            )
        picked = None if bands is None else parse_bands(bands)
        return cls(picked, float(scale), float(offset), skip_unreadable, parse_nodata(nodata), encoding)

    def for_raster(
        self,
        with_rasters: RasterLike,
        aoi: Any,
        mask: Any,
        keep_clouds: bool,
        label_files: Sequence[Any] = (),
    ) -> Self:
        """Adds a user's arguments for one large raster. Paths become absolute, for the sake of workers."""
        if not isinstance(with_rasters, list | tuple):
            with_rasters = [with_rasters]
        barred = map(_absolute, (*label_files, mask))
        return replace(
            self,
            with_rasters=tuple(_absolute(as_source(raster)) for raster in with_rasters),
            aoi=_absolute(aoi),
            mask=_absolute(mask),
            keep_clouds=keep_clouds,
            label_files=tuple(path for path in barred if isinstance(path, Path)),
        )

    def for_scenes(self) -> dict[str, Any]:
        """The fields that concern any image, as keywords."""
        names = ("bands", "scale", "offset", "skip_unreadable", "nodata")
        return {name: getattr(self, name) for name in names}

    @property
    def scaling(self) -> Scaling:
        """The scale and the offset."""
        return Scaling(self.scale, self.offset)

    @property
    def rescales(self) -> bool:
        """Whether values change as they are read."""
        return self.scale != 1 or self.offset != 0

    @property
    def keeps_fill(self) -> bool:
        """Whether what looks like undeclared fill is ground."""
        return self.nodata == _NO_FILL

    @property
    def nodata_value(self) -> float | None:
        """The value that is missing, if one is given."""
        return None if self.nodata is None or isinstance(self.nodata, str) else self.nodata


def _absolute(given: Any) -> Any:
    source = as_source(given) if isinstance(given, str | os.PathLike) else given
    return source.absolute() if isinstance(source, Path) else source


def parse_nodata(given: Any) -> float | str | None:
    """A finite number or "none". NaN is always missing, so to name it is to say that nothing else is."""
    if given is None:
        return None
    try:
        value = math.nan if str(given).casefold() == _NO_FILL else float(given)
    except (TypeError, ValueError):
        raise KerasRSError(f"`nodata` must be one number, or none; got {given!r}.") from None
    return value if math.isfinite(value) else _NO_FILL


def parse_bands(given: Sequence[int | str]) -> tuple[int | str, ...]:
    """Numbers and names, from a list or from text with commas."""

    def parsed(band: object) -> int | str:
        if isinstance(band, str):
            return int(band) if band.strip().removeprefix("-").isdecimal() else band.strip()
        return int(band) if isinstance(band, numbers.Integral) else 0

    bands = tuple(map(parsed, given.split(",") if isinstance(given, str) else given))
    if not bands or not all(band > 0 if isinstance(band, int) else band for band in bands):
        raise KerasRSError(f"`bands` are counted from 1 or named, as in `bands=4,3,B8A`; got {given!r}.")
    return bands
