"""A mosaic of twelve scenes, and ways to map it and read the result."""

import dataclasses

import numpy as np
import pyogrio
import rasterio
import shapely

import keras_rs
from keras_rs.outputs import plain_alias
from tests.support import CLASSES, UTM, scene, write_raster

LAYOUT = np.array([[0, 1, 2, 2], [1, 1, 0, 2], [2, 0, 0, 1]])
RANDOM = np.random.default_rng(3)
MOSAIC = np.vstack([np.hstack([scene(CLASSES[index], RANDOM) for index in row]) for row in LAYOUT])


def mapped(model, folder, pixels=MOSAIC, profile=UTM, **options):
    """The classes, the confidence and the areas."""
    raster, paths = (
        write_raster(folder / "in.tif", pixels, **profile),
        (folder / "map.tif", folder / "sure.tif"),
    )
    areas = keras_rs.map_raster(model, raster, paths[0], confidence=paths[1], overwrite=True, **options)
    with rasterio.open(paths[0]) as classes, rasterio.open(paths[1]) as confidence:
        return classes.read(1), confidence.read(1), areas


def polygons_of(path, crs=UTM["crs"]):
    """The polygons in this CRS, with their ids and names."""
    with plain_alias(path) as plain:
        meta, _, geometries, (ids, names, *_) = pyogrio.raw.read(plain)
    shapes = shapely.from_wkb(geometries)
    if crs:
        shapes = [shapely.geometry.shape(rasterio.warp.transform_geom(meta["crs"], crs, x)) for x in shapes]
    return list(shapes), list(ids), list(names)


def altered(model, **fields):
    """The same network, with other metadata."""
    metadata = dataclasses.replace(model.metadata, **fields)
    return keras_rs.SceneClassifier(model.preparation, model.network, metadata, model.views)
