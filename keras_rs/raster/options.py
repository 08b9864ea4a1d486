"""What users say about how their imagery is to be read."""

import math
import numbers
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from keras_rs.errors import KerasRSError
from keras_rs.outputs import PathLike
from keras_rs.raster.tags import Scaling


@dataclass(frozen=True)
class ReadOptions:
    """The bands (counted from 1, or by name), `value * scale + offset`, and a value that is missing.

    The other fields concern one large raster, and no scene.

    Attributes:
        with_rasters: Rasters whose bands are added.
        aoi, mask: The ground of interest, and ground to leave out.
        keep_clouds: Whether the quality layers are ignored.
        not_inputs: Files that serve as labels, reference or mask, and so are never bands.
    """

    bands: tuple[int | str, ...] | None = None
    scale: float = 1.0
    offset: float = 0.0
    skip_unreadable: bool = False
    nodata: float | None = None
    with_rasters: tuple[Path, ...] = ()
    aoi: Path | None = None
    mask: Path | None = None
    keep_clouds: bool = False
    not_inputs: tuple[Path, ...] = ()

    @classmethod
    def of(
        cls,
        bands: Sequence[int | str] | None,
        scale: float,
        offset: float,
        skip_unreadable: bool = False,
        nodata: float | None = None,
    ) -> Self:
        """Checks a user's arguments."""
        if not (math.isfinite(scale) and math.isfinite(offset)) or scale == 0:
            raise KerasRSError(
                f"Scale and offset must be finite, and the scale not 0; got {scale} and {offset}."
            )
        if nodata is not None and not isinstance(nodata, numbers.Real):
            raise KerasRSError(f"The nodata value must be one number, as in --nodata 0; got {nodata!r}.")
        picked = None if bands is None else parse_bands(bands)
        return cls(
            picked, float(scale), float(offset), skip_unreadable, None if nodata is None else float(nodata)
        )

    def for_raster(
        self,
        with_rasters: PathLike | Sequence[PathLike],
        aoi: PathLike | None,
        mask: PathLike | None,
        keep_clouds: bool,
        not_inputs: Sequence[PathLike | None] = (),
    ) -> Self:
        """Adds a user's arguments for one large raster. The paths are absolute, for the sake of workers."""
        if isinstance(with_rasters, str | os.PathLike):
            with_rasters = [with_rasters]
        return replace(
            self,
            with_rasters=tuple(Path(path).absolute() for path in with_rasters),
            aoi=None if aoi is None else Path(aoi).absolute(),
            mask=None if mask is None else Path(mask).absolute(),
            keep_clouds=keep_clouds,
            not_inputs=tuple(Path(path).absolute() for path in (*not_inputs, mask) if path is not None),
        )

    def for_scenes(self) -> dict[str, Any]:
        """The fields that concern any image, as keywords."""
        return {
            name: getattr(self, name) for name in ("bands", "scale", "offset", "skip_unreadable", "nodata")
        }

    @property
    def scaling(self) -> Scaling:
        """The scale and the offset."""
        return Scaling(self.scale, self.offset)

    @property
    def rescales(self) -> bool:
        """Whether values change as they are read."""
        return self.scale != 1 or self.offset != 0


def parse_bands(given: Sequence[int | str]) -> tuple[int | str, ...]:
    """Numbers and names, from a list or from text with commas."""

    def parsed(band: object) -> int | str:
        if isinstance(band, str):
            return int(band) if band.strip().removeprefix("-").isdecimal() else band.strip()
        return int(band) if isinstance(band, numbers.Integral) else 0

    bands = tuple(map(parsed, given.split(",") if isinstance(given, str) else given))
    if not bands or not all(band > 0 if isinstance(band, int) else band for band in bands):
        raise KerasRSError(
            f"Bands are counted from 1 or named, as in --bands 1,2,3 or --bands B8A,B11; got {given!r}."
        )
    return bands
