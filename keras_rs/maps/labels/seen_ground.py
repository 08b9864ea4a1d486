"""The fingerprint by which a map knows the ground that trained it: an outline, with no class and no name."""

import base64
import zlib
from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import shapely
from rasterio.crs import CRS
from rasterio.windows import Window
from scipy import ndimage

from keras_rs.errors import KerasRSError
from keras_rs.maps.labels.raster_labels import placed
from keras_rs.maps.labels.reprojection import is_on_earth, repaired, to_pixels
from keras_rs.maps.labels.shape_labels import traced
from keras_rs.raster.georeferencing import Georeferencing

TAG = "TRAINING_GROUND"
ALL_SEEN = (
    "All of the reference lies on ground that trained the map, so it cannot tell the map's accuracy. "
    "Label other places, or a random sample; `include_seen=True` gives the training accuracy."
)


def outline_of(is_labelled: np.ndarray, window: Window) -> shapely.Geometry:
    """Polygons around the labelled pixels of a window and their neighbours, which are the same ground."""
    if not is_labelled.any():
        return shapely.Polygon()
    mask = ndimage.maximum_filter(np.pad(is_labelled, 1), 3).astype(np.uint8)
    return shapely.MultiPolygon([part for part, _ in traced(mask, window.row_off - 1, window.col_off - 1)])


def fingerprint(ground: shapely.Geometry, grid: Georeferencing) -> str:
    """A geometry in a raster's pixels, as text that places it on any other raster."""
    # Clipping is slow on scattered pixels, so an outline that keeps within its margin is left as it is.
    if not shapely.box(-2, -2, grid.shape[1] + 2, grid.shape[0] + 2).covers(ground.envelope):
        ground &= shapely.box(0, 0, *grid.shape[::-1])
    parts = shapely.get_parts(ground)
    polygons = shapely.MultiPolygon(list(parts[shapely.area(parts) > 0]))
    stored = shapely.transform(polygons, placed(grid).to_world, interleaved=False)
    crs = grid.crs.to_wkt() if grid.crs and is_on_earth(grid.crs) else ""
    return base64.b64encode(zlib.compress(crs.encode() + b"\0" + stored.wkb, level=1)).decode()


def seen_ground(tags: Mapping[str, str], grid: Georeferencing) -> shapely.Geometry:
    """The ground in a map's tags, in the pixels of a grid. It is empty if there is none on it."""
    if not tags.get(TAG):
        return shapely.Polygon()
    try:
        wkt, _, outline = zlib.decompress(base64.b64decode(tags[TAG])).partition(b"\0")
        crs = CRS.from_wkt(wkt.decode()) if wkt else None
        stored = shapely.from_wkb([outline])
    except (ValueError, zlib.error, shapely.errors.ShapelyError):
        raise KerasRSError(f"The map's tag {TAG} is damaged. Make the map again.") from None
    ground = shapely.Polygon()
    if is_on_earth(crs) == is_on_earth(grid.crs):
        with suppress(KerasRSError):  # It lies where the grid's CRS cannot show it.
            (ground,) = to_pixels(stored, crs, placed(grid))
    if crs != grid.crs:
        ground = repaired(ground)
    shapely.prepare(ground)
    return ground


def seen_tags(
    text: str | None, grid: Georeferencing, within: shapely.Geometry | None = None
) -> dict[str, str]:
    """The tags for a map on this grid: the part of a fingerprint that lies on it, and `within` its pixels."""
    ground = seen_ground({TAG: text or ""}, grid)
    if within is not None:
        ground &= within
    return {TAG: fingerprint(ground, grid)} if ground.intersects(shapely.box(0, 0, *grid.shape[::-1])) else {}
