"""Where a raster lies: in files, at an address, or in an object."""

from pathlib import Path
from typing import Any

RasterLike = Any
Source = Path


def as_source(raster: RasterLike) -> Source:
    return Path(raster)


def source_name(raster: RasterLike) -> str:
    return Path(raster).name


def local_files(raster: RasterLike) -> list[Path]:
    from keras_rs.raster.sources import raster_files

    return raster_files(Path(raster))
