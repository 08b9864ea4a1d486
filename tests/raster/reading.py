"""Reads a file, a folder or a pattern as the commands do."""

import numpy as np
import rasterio

import keras_rs
from keras_rs.maps.source import open_source
from keras_rs.raster.read_options import ReadOptions
from tests.support import CLASSES, arrays, noted, write_raster


def options_of(with_rasters=(), aoi=None, mask=None, keep_clouds=False, label_files=(), **given):
    options = ReadOptions.of(**{"bands": None, "scale": 1, "offset": 0} | given)
    return options.for_raster(with_rasters, aoi, mask, keep_clouds, label_files)


def read(path, imagery=None, window=None, **options):
    """The pixels that a model of `imagery` would get, and the notes as one text."""
    options = options_of(**options)
    with noted() as notes, open_source(path, options, imagery) as (raster, choice):
        pixels = raster.read(window).to_float(choice, options)
    return pixels, " ".join(notes)


def write_tagged(path, pixels, tags=None, **profile):
    """A raster with a scale and an offset tag, for all bands or for each."""
    write_raster(path, pixels, **profile)
    if tags is not None:
        with rasterio.open(path, "r+") as dataset:
            dataset.scales, dataset.offsets = (np.broadcast_to(tag, dataset.count).tolist() for tag in tags)
    return path


def imagery_of(folder, images, reading=None, **profile):
    """What a model would remember of these scenes, stored in this way."""
    for label, image in zip(CLASSES, images, strict=True):
        write_tagged(folder / "training" / label / "a.tif", image, **profile)
    return keras_rs.load_scenes(folder / "training", **reading or {}).describe()


def ground(bands=3, shape=(64, 96)):
    """An 8-bit raster with the three textures side by side."""
    return np.hstack(list(arrays(1, shape=(shape[0], shape[1] // 3), bands=bands)[0]))


def mapped(model, raster, out, **options):
    """A map's classes and confidences, and its grid."""
    keras_rs.map_raster(model, raster, out / "map.tif", confidence=out / "confidence.tif", **options)
    with rasterio.open(out / "map.tif") as classes, rasterio.open(out / "confidence.tif") as confidence:
        return classes.read(1).tolist(), confidence.read(1).round(4).tolist(), classes.transform, classes.crs
