"""Where a raster's pixels lie on the ground."""

import math
import os
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from affine import Affine
from rasterio import warp
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.errors import CRSError
from rasterio.io import DatasetReader
from rasterio.rpc import RPC
from rasterio.transform import GCPTransformer, RPCTransformer
from rasterio.windows import Window

from keras_rs.errors import note
from keras_rs.raster.sources import GDAL_ERRORS

WGS84 = CRS.from_epsg(4326)
# World files round their coordinates, so grids this close, in pixels, are the same.
GRID_TOLERANCE = 0.01
_NOWHERE = Window(0, 0, 0, 0)
_EQUATOR_RADIUS, _ECCENTRICITY_SQUARED = 6378137.0, 6.69437999014e-3


@dataclass(frozen=True)
class Georeferencing:
    """An affine transform, ground control points, rational polynomials, or nothing."""

    shape: tuple[int, int]
    crs: CRS | None = None
    transform: Affine | None = None
    gcps: tuple[GroundControlPoint, ...] = ()
    rpcs: RPC | None = None

    @classmethod
    def of(cls, dataset: DatasetReader) -> Self:
        """The georeferencing of an open raster."""
        if not dataset.transform.is_identity:
            return cls(dataset.shape, dataset.crs or _crs_beside(Path(dataset.name)), dataset.transform)
        gcps, crs = dataset.gcps
        if gcps:
            return cls(dataset.shape, crs or None, gcps=tuple(gcps))
        if dataset.rpcs:
            return cls(dataset.shape, WGS84, rpcs=dataset.rpcs)
        return cls(dataset.shape, dataset.crs or None, dataset.transform if dataset.crs else None)

    @property
    def is_placed(self) -> bool:
        """Whether pixels have coordinates other than their own."""
        return self.transform is not None or bool(self.gcps) or self.rpcs is not None

    @property
    def pixel_area(self) -> float:
        """In the units of the CRS; without a transform, as a share of the image."""
        return 1 / math.prod(self.shape) if self.transform is None else abs(self.transform.determinant)

    def onto(self, grid: "Georeferencing") -> Affine:
        """From these columns and rows to a grid's in one CRS. Without transforms, both cover one ground."""
        if self.transform is None or grid.transform is None:
            return Affine.scale(grid.shape[1] / self.shape[1], grid.shape[0] / self.shape[0])
        inverse = np.reshape(tuple(~grid.transform), (3, 3))
        return Affine(*(inverse @ np.reshape(tuple(self.transform), (3, 3))).flat[:6])

    def bounds(self, grid: "Georeferencing") -> np.ndarray:
        """The top, left, bottom and right, in the pixels of such a grid."""
        columns, rows = _apply(self.onto(grid), np.array([0, self.shape[1]]), np.array([0, self.shape[0]]))
        return np.array([rows.min(), columns.min(), rows.max(), columns.max()])

    def window_of(self, window: Window, grid: Self, margin: float = 0, is_clipped: bool = True) -> Window:
        """The pixels of this grid around another grid's window, in any CRS. It is empty if there are none."""
        (top, bottom), (left, right) = window.toranges()
        columns, rows = np.meshgrid(np.linspace(left, right, 9), np.linspace(top, bottom, 9))
        xs, ys = grid.to_world(columns.ravel(), rows.ravel())
        try:
            if grid.crs != self.crs:
                xs, ys = np.array(warp.transform(grid.crs, self.crs, xs, ys))
        except GDAL_ERRORS:  # Beyond what this CRS can hold.
            return _NOWHERE
        points = np.array(self.to_pixels(xs, ys))
        if not np.isfinite(points).all():
            return _NOWHERE
        ends = np.array([np.floor(points.min(axis=1) - margin), np.ceil(points.max(axis=1) + margin)])
        first, last = (ends.clip(0, self.shape[::-1]) if is_clipped else ends).astype(int)
        return Window(*first.tolist(), *(last - first).tolist()) if (first < last).all() else _NOWHERE

    def is_parallel(self, grid: "Georeferencing") -> bool:
        """Whether the rows and columns run like those of such a grid."""
        onto = self.onto(grid)
        return (abs(onto.b) + abs(onto.d)) * max(self.shape) < 50 * GRID_TOLERANCE

    def is_placed_like(self, other: "Georeferencing") -> bool:
        """Whether both have the same centre in one CRS or, without coordinates, the same proportions."""
        if not self.is_placed:
            down, across = np.divide(self.shape, other.shape)
            return bool(abs(down - across) * min(other.shape) <= max(1, down))
        centre = np.array(self.shape[::-1])[:, None] / 2
        size = np.array(other.shape[::-1])[:, None]
        return bool(np.allclose(other.to_pixels(*self.to_world(*centre)) / size, 0.5, atol=0.05))

    def regrid(
        self, shape: tuple[int, int], corner: tuple[int, int] = (0, 0), step: tuple[float, float] = (1, 1)
    ) -> Self:
        """The georeferencing of a grid that starts at the pixel `corner`, with `step` pixels to a cell."""
        (top, left), (down, across) = corner, step
        transform, rpcs = self.transform, self.rpcs
        if transform is not None:
            a, b, c, d, e, f = transform[:6]
            x, y = c + a * left + b * top, f + d * left + e * top
            transform = Affine(a * across, b * down, x, d * across, e * down, y)
        if rpcs is not None:  # These count from the centre of the first pixel.
            terms = {
                "line_off": (rpcs.line_off + 0.5 - top) / down - 0.5,
                "samp_off": (rpcs.samp_off + 0.5 - left) / across - 0.5,
                "line_scale": rpcs.line_scale / down,
                "samp_scale": rpcs.samp_scale / across,
            }
            rpcs = RPC(**rpcs.to_dict() | terms)
        gcps = tuple(
            GroundControlPoint((p.row - top) / down, (p.col - left) / across, p.x, p.y, p.z, p.id)
            for p in self.gcps
        )
        return replace(self, shape=shape, transform=transform, gcps=gcps, rpcs=rpcs)

    def profile(self) -> dict[str, Any]:
        """The arguments with which rasterio writes this grid."""
        size = {"height": self.shape[0], "width": self.shape[1]}
        if self.gcps:
            return size | {"gcps": list(self.gcps), "crs": self.crs or CRS()}
        if self.rpcs is not None:
            return size | {"rpcs": self.rpcs}
        return size | {"transform": self.transform, "crs": self.crs}

    def to_world(self, columns: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Coordinates of positions that are counted in pixels from the raster's corner."""
        if self.gcps or self.rpcs is not None:
            with self._transformer() as transformer:
                xs, ys = transformer.xy(rows, columns, offset="ul")
            return np.asarray(xs), np.asarray(ys)
        return _apply(self.transform or Affine.identity(), columns, rows)

    def to_pixels(self, xs: np.ndarray, ys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `to_world`: columns and rows."""
        if self.gcps or self.rpcs is not None:
            with self._transformer() as transformer:
                rows, columns = transformer.rowcol(xs, ys, op=float)
            return np.asarray(columns), np.asarray(rows)
        return _apply(~(self.transform or Affine.identity()), xs, ys)

    def pixel_areas(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray | None:
        """Square metres of ground in the pixels at these positions, or None if that is unknown.

        Measured on the ellipsoid, because degrees and Web Mercator's metres shrink with latitude.
        """
        if self.crs is None or not (self.crs.is_geographic or self.crs.is_projected):
            return None
        try:
            xs, ys = self.to_world(
                np.concatenate([columns - 0.5, columns + 0.5, columns, columns]),
                np.concatenate([rows, rows, rows - 0.5, rows + 0.5]),
            )
            longitude, latitude = np.radians(warp.transform(self.crs, WGS84, xs, ys))
        except (*GDAL_ERRORS, ValueError):  # Off the Earth, or too few control points.
            return None
        with np.errstate(invalid="ignore"):
            radius = _EQUATOR_RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
            ring, up = radius * np.cos(latitude), radius * (1 - _ECCENTRICITY_SQUARED) * np.sin(latitude)
            points = np.stack([ring * np.cos(longitude), ring * np.sin(longitude), up], axis=-1)
            west, east, north, south = np.split(points, 4)
            areas = np.linalg.norm(np.cross(east - west, south - north), axis=-1)
        return areas if np.isfinite(areas).all() else None

    def ground_resolution(self) -> float | None:
        """The side of the central pixel in metres, or None if that is unknown."""
        areas = self.pixel_areas(np.array([self.shape[1] / 2]), np.array([self.shape[0] / 2]))
        return None if areas is None or areas[0] == 0 else float(np.sqrt(areas[0]))

    def _transformer(self) -> GCPTransformer | RPCTransformer:
        if self.gcps or self.rpcs is None:
            return GCPTransformer(list(self.gcps))
        # Without a terrain model, the scene's mean height is the best guess; the default is sea level.
        return RPCTransformer(self.rpcs, RPC_HEIGHT=self.rpcs.height_off)


def _crs_beside(path: Path) -> CRS | None:
    """The CRS in the `.prj` that comes with a world file, which GDAL does not read."""
    for name in (f"{path.stem}.prj", f"{path.stem}.PRJ", f"{path.name}.prj"):
        if os.path.isfile(file := path.with_name(name)):
            text = file.read_bytes().decode("utf-8-sig", "replace").strip()
            try:
                if code := re.fullmatch(r"EPSG:(\d+)", text, re.IGNORECASE):
                    return CRS.from_epsg(int(code[1]))
                return CRS.from_proj4(text) if text.startswith("+proj=") else CRS.from_wkt(text)
            except CRSError:
                note(f"{file.name} holds no CRS that can be read, so {path.name} has none. Save it as WKT.")
    return None


def _apply(transform: Affine, xs: np.ndarray, ys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    a, b, c, d, e, f = transform[:6]
    return a * xs + b * ys + c, d * xs + e * ys + f
