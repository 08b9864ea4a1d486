"""Labels drawn on a small raster, by its rows and columns."""

import itertools
import re

import numpy as np
import pyogrio
import rasterio
import shapely
from rasterio.warp import transform_geom

import keras_rs
from keras_rs.raster.georeferencing import Georeferencing
from tests.support import UTM, write_raster

PIXELS = np.random.default_rng(0).integers(1, 60_000, (128, 192, 4), np.uint16)


def grid(shape=(128, 192)):
    return Georeferencing(shape, rasterio.CRS.from_user_input(UTM["crs"]), UTM["transform"])


def box(top, left, bottom, right):
    return shapely.box(500_000 + 2 * left, 5_300_000 - 2 * bottom, 500_000 + 2 * right, 5_300_000 - 2 * top)


def point(row, column):
    return shapely.Point(500_000 + 2 * column, 5_300_000 - 2 * row)


SHAPES = [
    (box(0, 0, 32, 64), "forêt"),
    (box(64, 0, 128, 32), "forêt"),
    (point(20, 120), "../water"),
    (point(125, 190), "../water"),
]


def write_shapes(path, shapes=SHAPES, crs="EPSG:4326", field="class", **options):
    geometries = [shapely.geometry.shape(transform_geom(UTM["crs"], crs, shape)).wkb for shape, _ in shapes]
    kinds = {shape.geom_type for shape, _ in shapes}
    labels = np.array([label for _, label in shapes])
    pyogrio.raw.write(
        str(path),
        np.array(geometries, object),
        [labels.astype(object) if labels.dtype.kind == "U" else labels],
        [field],
        crs=crs,
        geometry_type=kinds.pop() if len(kinds) == 1 else "Unknown",
        **options,
    )
    return path


def write_map(path, values, names=(), **profile):
    write_raster(path, values, **profile or UTM)
    with rasterio.open(path, "r+") as dataset:
        dataset.update_tags(1, **{f"CLASS_{code}": name for code, name in dict(names).items()})
    return path


def cut(labels, raster=None, tile=32, **options):
    """Cuts chips beside `labels`, by default from `PIXELS`, and returns each class's corners."""
    raster = raster or write_raster(labels.parent / "in.tif", PIXELS, **UTM)
    out = next(path for n in itertools.count() if not (path := labels.parent / f"chips{n}").exists())
    return corners(keras_rs.chips(raster, labels, out, tile=tile, **options))


def corners(manifest):
    return {
        label: sorted(tuple(map(int, re.search(r"r(\d+)_c(\d+)", path).groups())) for path in paths)
        for label, paths in manifest.groupby("label")["path"]
    }
