"""Tells whether two scenes are the same ground, from fingerprints that hold no name and no picture.

Two scenes are the same ground if one is a copy of the other, if their footprints overlap, or if they share a
group. Every split and every score asks `same_ground`.
"""

import base64
import hashlib
import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import pandas as pd
import shapely
from rasterio import warp
from rasterio.crs import CRS

from keras_rs.errors import KerasRSError
from keras_rs.raster.georeferencing import WGS84, Georeferencing
from keras_rs.raster.sources import GDAL_ERRORS
from keras_rs.scenes.looks import LOOK_BYTES, copies, first_equal

if TYPE_CHECKING:
    from keras_rs.scenes.scene import Scene

_METRES_PER_DEGREE = 111_320
# A name such as 7 or g7 only counts the groups of one set.
_COUNTER = re.compile(r"[A-Za-z]?\d+")
_CHUNK = 4096
Pairs = tuple[np.ndarray, np.ndarray]
Stored = dict[str, str]


class Footprint(NamedTuple):
    """The four corners of a scene, a little inside its edges, so that neighbours do not overlap."""

    crs: CRS | None
    xs: tuple[float, ...]
    ys: tuple[float, ...]
    origin: tuple[float, float]

    @classmethod
    def of(cls, georeferencing: Georeferencing | None) -> Self | None:
        """The footprint of a raster with an affine transform, or None."""
        if georeferencing is None or georeferencing.transform is None:
            return None
        height, width = georeferencing.shape
        # Tools that cut chips often round outwards, so that neighbours share a row of pixels.
        margin = min(max(0.51, min(height, width) / 100), min(height, width) / 4)
        columns = np.array([margin, width - margin, width - margin, margin])
        rows = np.array([margin, margin, height - margin, height - margin])
        xs, ys = georeferencing.to_world(columns, rows)
        origin = georeferencing.transform.c, georeferencing.transform.f
        return cls(georeferencing.crs, tuple(xs.tolist()), tuple(ys.tolist()), origin)

    def block(self, metres: float) -> tuple[str, float, float]:
        """The square of this side that holds the centre, on the grid of the scene's CRS."""
        x = float(np.mean(self.xs))
        y = float(np.mean(self.ys))
        if self.crs is not None and self.crs.is_geographic:
            row = y * _METRES_PER_DEGREE // metres
            latitude = np.radians((row + 0.5) * metres / _METRES_PER_DEGREE)
            return "", x * _METRES_PER_DEGREE * np.cos(latitude) // metres, row
        if self.crs is None or not self.crs.is_projected:
            raise KerasRSError("`block` needs scenes with a CRS, to measure metres. Give them a group each.")
        side = metres / self.crs.linear_units_factor[1]
        return self.crs.wkt, x // side, y // side


@dataclass(frozen=True, eq=False)
class Ground:
    """The fingerprints of some scenes, a row each.

    Attributes:
        looks: What `look_of` gives.
        corners: Scenes x 4 x longitude and latitude, or NaN.
        groups: A hash of the group's name, or 0.
    """

    looks: np.ndarray
    corners: np.ndarray
    groups: np.ndarray

    @classmethod
    def of(cls, scenes: Sequence["Scene"], to_keep: bool = False) -> Self:
        """The scenes' fingerprints. Those `to_keep` will meet other sets, which count their own groups."""

        def group_hash(scene: "Scene") -> int:
            if scene.group is None or (to_keep and scene.footprint and _COUNTER.fullmatch(scene.group)):
                return 0
            return int.from_bytes(hashlib.sha256(scene.group.encode()).digest()[:8])

        looks = np.frombuffer(b"".join(scene.look for scene in scenes), np.uint8).reshape(-1, LOOK_BYTES)
        corners = _geographic([scene.footprint for scene in scenes])
        return cls(looks, corners, np.array([group_hash(scene) for scene in scenes], np.uint64))

    def __len__(self) -> int:
        return len(self.looks)

    def __add__(self, other: Self) -> Self:
        return type(self)(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    def to_config(self) -> Stored:
        """Plain JSON values, in an order that says nothing of the scenes' names or classes."""
        rows = np.column_stack([array.reshape(len(self), -1).view(np.uint8) for array in vars(self).values()])
        _, kept = np.unique(rows, axis=0, return_index=True)
        file = io.BytesIO()
        np.savez_compressed(file, **{name: array[kept] for name, array in vars(self).items()})
        return {"fingerprints": base64.b64encode(file.getvalue()).decode()}

    @classmethod
    def from_config(cls, config: Mapping[str, str]) -> Self:
        """The inverse of `to_config`."""
        with np.load(io.BytesIO(base64.b64decode(config["fingerprints"])), allow_pickle=False) as arrays:
            return cls(**arrays)

    def holds(self, scenes: Sequence["Scene"]) -> np.ndarray:
        """For each scene, whether it is the same ground as one of these."""
        is_held = np.zeros(len(scenes), bool)
        for rows, _ in same_ground(Ground.of(scenes), self):
            is_held[rows] = True
        return is_held


def same_ground(first: Ground, second: Ground) -> Iterator[Pairs]:
    """Yields rows of `first`, and rows of `second` that are the same ground.

    The time grows with the number of scenes, so of many rows that are all alike, one stands for the others.
    """
    yield from copies(first.looks, second.looks)

    rows, others = first_equal(first.groups, second.groups)
    is_named = first.groups[rows] != 0
    yield rows[is_named], others[is_named]

    rows = np.flatnonzero(np.isfinite(first.corners).all(axis=(1, 2)))
    corners, others = np.unique(second.corners, axis=0, return_index=True)
    is_placed = np.isfinite(corners).all(axis=(1, 2))
    tree = shapely.STRtree(shapely.polygons(corners[is_placed]))
    for start in range(0, len(rows), _CHUNK):
        chunk = rows[start : start + _CHUNK]
        asked, found = tree.query(shapely.polygons(first.corners[chunk]), "intersects")
        yield chunk[asked], others[is_placed][found]


def ground_numbers(scenes: Sequence["Scene"], blocks: Sequence[object] | None = None) -> np.ndarray:
    """A number for each scene, which all that are linked by the same ground share.

    `blocks` take the place of footprints, whose overlaps could link a whole region.
    """
    ground = Ground.of(scenes)
    if blocks is None:
        return linked(len(scenes), same_ground(ground, ground))
    ground.corners[:] = np.nan
    return linked(len(scenes), [*same_ground(ground, ground), sharing(blocks)])


def sharing(values: Sequence[object]) -> Pairs:
    """Pairs each row with the first that has its value. None is no value."""
    first: dict[object, int] = {}
    rows = [row for row, value in enumerate(values) if value is not None]
    return np.array(rows, int), np.array([first.setdefault(values[row], row) for row in rows], int)


def linked(count: int, pairs: Iterable[Pairs]) -> np.ndarray:
    """Numbers the sets of rows that the pairs link, in the order of their first rows."""
    from scipy.sparse import coo_array, csgraph  # It is slow to import.

    numbers = np.arange(count)
    for rows, others in pairs:
        if len(rows):
            links = coo_array((np.ones(len(rows)), (numbers[rows], numbers[others])), (count, count))
            numbers = csgraph.connected_components(links, directed=False)[1][numbers]
    return pd.factorize(numbers)[0]


def _geographic(footprints: Sequence[Footprint | None]) -> np.ndarray:
    """The corners in longitude and latitude. Those of a world file without a CRS stay as they are."""
    corners = np.full((len(footprints), 4, 2), np.nan)
    by_crs: dict[str, list[int]] = {}
    for row, footprint in enumerate(footprints):
        if footprint is not None:
            corners[row] = np.column_stack([footprint.xs, footprint.ys])
            if footprint.crs and (footprint.crs.is_projected or footprint.crs.is_geographic):
                by_crs.setdefault(footprint.crs.wkt, []).append(row)
    for crs, rows in by_crs.items():
        try:
            points = warp.transform(crs, WGS84, *corners[rows].reshape(-1, 2).T)
        except GDAL_ERRORS:  # Off the Earth. They can still be compared with each other.
            continue
        longitudes, latitudes = np.reshape(points, (2, -1, 4))
        longitudes[:, 0] = (longitudes[:, 0] + 180) % 360 - 180
        corners[rows] = np.stack([np.unwrap(longitudes, period=360), latitudes], axis=-1)
    return corners
