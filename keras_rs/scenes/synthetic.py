"""Draws the demo's made-up land: a scene set, and an orthophoto with labelled polygons."""

import json
from pathlib import Path

import numpy as np
from affine import Affine
from rasterio import warp
from rasterio.crs import CRS
from scipy import ndimage

from keras_rs.raster.georeferencing import WGS84, Georeferencing
from keras_rs.raster.writer import geotiff

CLASSES = ("fields", "forest", "town", "water")
TILE = 48
_SHAPE = (768, 1152)
_CRS = CRS.from_epsg(32633)
_PARCEL = 192
# The class of each parcel of the orthophoto, before its borders are bent.
_LAYOUT = ((1, 1, 0, 0, 2, 3), (1, 0, 0, 2, 2, 3), (0, 0, 1, 2, 3, 3), (2, 0, 1, 1, 3, 0))


def _noise(random: np.random.Generator, shape: tuple[int, int], size: float) -> np.ndarray:
    field = ndimage.gaussian_filter(random.normal(size=shape), size, mode="wrap")
    return field / field.std()


def draw_cover(name: str, shape: tuple[int, int], random: np.random.Generator) -> np.ndarray:
    """An 8-bit RGB picture of one kind of land."""
    rows, columns = np.indices(shape) + random.integers(1000, size=(2, 1, 1))
    if name == "forest":
        picture = np.array([48, 88, 50]) * (1 + 0.28 * _noise(random, shape, 1.5))[..., None]
    elif name == "water":
        picture = np.array([45, 85, 120]) * (1 + 0.05 * _noise(random, shape, 5))[..., None]
    elif name == "fields":
        plot = (rows // 70 * 7 + columns // 90 * 3) % 16
        colours = np.array([(165, 150, 90), (120, 145, 75), (150, 120, 85)])[random.integers(3, size=16)]
        angles = random.uniform(0, np.pi, 16)[plot]
        furrows = np.sin(rows * np.sin(angles) + columns * np.cos(angles))
        picture = colours[plot] * (1 + 0.1 * furrows)[..., None]
    else:
        colours = np.array([(175, 95, 75), (200, 195, 190), (130, 125, 130), (90, 120, 75)])
        roofs = colours[random.integers(4, size=64)]
        is_street = (rows % 26 < 4) | (columns % 39 < 4)
        is_roof = (rows % 13 > 4) & (columns % 13 > 4)
        ground = np.where(is_street[..., None], (85, 85, 90), (125, 135, 105))
        picture = np.where(is_roof[..., None], roofs[(rows // 13 * 11 + columns // 13 * 5) % 64], ground)
    picture = picture * random.uniform(0.85, 1.15) + random.normal(0, 4, (*shape, 3))
    return picture.clip(0, 255).astype(np.uint8)


def _write(path: Path, pixels: np.ndarray, east: int = 0, south: int = 0) -> Georeferencing:
    transform = Affine(1, 0, 500_000 + east, 0, -1, 5_300_000 - south)
    georeferencing = Georeferencing((pixels.shape[0], pixels.shape[1]), _CRS, transform)
    with geotiff(path, pixels, georeferencing):
        return georeferencing


def draw_scenes(folder: Path, per_class: int, seed: int = 0) -> None:
    """Writes a class folder of scenes for each kind of land. Each seed has a region of its own."""
    random = np.random.default_rng(seed)
    for row, name in enumerate(CLASSES):
        (folder / name).mkdir(parents=True)
        for number in range(per_class):
            pixels = draw_cover(name, (TILE, TILE), random)
            south = 2000 * (seed + 1) + 500 * row
            _write(folder / name / f"{name}_{number:02}.tif", pixels, 500 * number, south)


def draw_orthophoto(raster: Path, labels: Path, seed: int = 1) -> None:
    """Writes an orthophoto, and a GeoJSON file with a labelled square in half of its parcels."""
    random = np.random.default_rng(seed)
    rows, columns = (
        ((index + 14 * _noise(random, _SHAPE, 40)).clip(0, side - 1) // _PARCEL).astype(int)
        for index, side in zip(np.indices(_SHAPE), _SHAPE, strict=True)
    )
    covers = [draw_cover(name, _SHAPE, random) for name in CLASSES]
    georeferencing = _write(raster, np.choose(np.array(_LAYOUT)[rows, columns][..., None], covers))
    features = []
    for (row, column), index in np.ndenumerate(np.array(_LAYOUT)):
        if (row + column) % 2 == 0:
            corner = np.array([column, row]) * _PARCEL + TILE
            square = corner + np.array([(0, 0), (0, 1), (1, 1), (1, 0), (0, 0)]) * 2 * TILE
            ring = np.transpose(warp.transform(_CRS, WGS84, *georeferencing.to_world(*square.T))).tolist()
            geometry = {"type": "Polygon", "coordinates": [ring]}
            properties = {"class": CLASSES[index]}
            features.append({"type": "Feature", "properties": properties, "geometry": geometry})
    labels.write_text(json.dumps({"type": "FeatureCollection", "features": features}), encoding="utf-8")
