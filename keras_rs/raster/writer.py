"""Writes rasters and chips, and records how they were read, so that other files can be read alike."""

import functools
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import rasterio
from rasterio.crs import CRS
from rasterio.enums import ColorInterp
from rasterio.io import DatasetWriter, MemoryFile

from keras_rs.raster.bands import RGB
from keras_rs.raster.choice import BandChoice
from keras_rs.raster.georeferencing import Georeferencing
from keras_rs.raster.raster import Pixels, nodata_mask
from keras_rs.raster.read_options import ReadOptions
from keras_rs.raster.tags import Bands, chip_tags


def ungeoreferenced_is_fine() -> AbstractContextManager[None]:
    """Keeps rasterio from warning of a raster that has no place, where that is intended."""
    return warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning)


@contextmanager
def geotiff(path: Path, values: np.ndarray, place: Georeferencing, **options: Any) -> Iterator[DatasetWriter]:
    """Writes `values` (height x width x bands), and yields the dataset for its tags.

    The file is made in memory, because GDAL only logs a full disk when it closes a file.
    """
    profile = {"driver": "GTiff", "count": values.shape[2], "dtype": values.dtype, "compress": "deflate"}
    with MemoryFile() as memory, rasterio.Env(GDAL_TIFF_INTERNAL_MASK="YES"):
        with ungeoreferenced_is_fine(), memory.open(**profile | place.profile() | options) as dataset:
            yield dataset
            dataset.write(np.moveaxis(values, -1, 0))
        path.write_bytes(memory.read())
    if place.transform is not None:
        keep_crs(path, place.crs)


def write_scene(
    path: Path, pixels: Pixels, place: Georeferencing, bands: Bands, choice: BandChoice, options: ReadOptions
) -> None:
    """Writes the chosen bands of a window, with all that a model needs to read its raster in the same way."""
    floats = pixels.to_float(choice, options)
    missing = np.isnan(floats)
    values, nodata = floats, None
    if not (options.rescales or choice.scalings):
        values, nodata = _stored(pixels.values[..., list(choice.indexes)], floats, bands, choice)
    chosen = choice.bands(bands, options)
    tags = [options.scaling.inverse().then(band.scaling) for band in chosen]
    # Without `minisblack`, GDAL would tag a fourth band as alpha.
    with geotiff(path, values, place, nodata=nodata, photometric="minisblack") as dataset:
        colours = [band.colour if band.colour in RGB else "undefined" for band in chosen]
        dataset.colorinterp = [ColorInterp[colour] for colour in colours]
        dataset.descriptions = [band.name for band in chosen]
        dataset.update_tags(**chip_tags(chosen, choice.origin(bands, options)))
        if not all(tag.is_identity for tag in tags):
            dataset.scales, dataset.offsets = zip(*tags, strict=True)
        if (is_empty := missing.all(axis=-1)).any():
            dataset.write_mask(~is_empty)


def _stored(
    values: np.ndarray, floats: np.ndarray, bands: Bands, choice: BandChoice
) -> tuple[np.ndarray, float | None]:
    """The values in their own type, with the one nodata value of a GeoTIFF, unless that would lose a gap."""
    missing = np.isnan(floats)
    is_empty = missing.all(axis=-1, keepdims=True)
    declared = [bands[index].nodata for index in choice.indexes]
    for nodata in (*(value for value in (*declared, choice.nodata, *bands.fill) if value is not None), None):
        if nodata is None or rasterio.dtypes.in_dtype_range(nodata, values.dtype):
            marked = values if nodata is None else np.where(missing, values.dtype.type(nodata), values)
            if np.array_equal(nodata_mask(marked, [nodata] * values.shape[-1]) | is_empty, missing):
                return marked, nodata
    return floats, None


def keep_crs(path: Path, crs: CRS | None) -> None:
    """Adds a CRS that GeoTIFF keys cannot hold to the file's `.aux.xml`, where GDAL looks for it."""
    if not crs or (element := _sidecar_crs(crs.to_wkt(version="WKT2_2019"))) is None:
        return
    sidecar = path.with_name(f"{path.name}.aux.xml")
    root = ElementTree.parse(sidecar).getroot() if sidecar.exists() else ElementTree.Element("PAMDataset")
    if root.find("SRS") is None:
        root.insert(0, element)
        ElementTree.ElementTree(root).write(sidecar, encoding="utf-8")


@functools.cache
def _sidecar_crs(wkt: str) -> ElementTree.Element | None:
    """What GDAL itself puts beside a GeoTIFF with this CRS, if anything."""
    with (
        tempfile.TemporaryDirectory() as folder,
        ungeoreferenced_is_fine(),
        rasterio.Env(GDAL_PAM_ENABLED="YES"),
    ):
        rasterio.open(Path(folder, "a.tif"), "w", "GTiff", 1, 1, 1, CRS.from_wkt(wkt), dtype="uint8").close()
        sidecar = Path(folder, "a.tif.aux.xml")
        return ElementTree.parse(sidecar).getroot().find("SRS") if sidecar.exists() else None
