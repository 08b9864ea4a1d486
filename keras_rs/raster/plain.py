"""Reads the plainest kind of TIFF without GDAL, which takes long to open a small scene."""

import os
import struct
from dataclasses import replace
from pathlib import Path

import numpy as np
from rasterio.windows import Window

from keras_rs.raster.georeferencing import Georeferencing
from keras_rs.raster.names import RGB
from keras_rs.raster.products import described
from keras_rs.raster.raster import Pixels, Raster
from keras_rs.raster.tags import Bands, Scaling

_LARGEST_FILE = 2**22
_WIDTH, _HEIGHT, _STRIP_OFFSETS, _STRIP_ROWS, _STRIP_BYTES = 256, 257, 273, 278, 279
# The values that tags must have: 8 bits, no compression, RGB and three bands.
_REQUIRED = {258: (8, 8, 8), 259: (1,), 262: (2,), 277: (3,)}
# And those that they may have: the main image, from the top left, pixel by pixel, and unsigned.
_DEFAULTS = {254: (0,), 266: (1,), 274: (1,), 284: (1,), 339: (1, 1, 1)}
# Titles, printing sizes, the software, dates, authors, XMP, Photoshop's data, Exif and a colour profile.
_IGNORED = {269, 270, 282, 283, 296, 305, 306, 315, 700, 33432, 34377, 34665, 34675}
_LAYOUT = {_WIDTH, _HEIGHT, _STRIP_OFFSETS, _STRIP_ROWS, _STRIP_BYTES}
# What GDAL would look for beside the file, after its name and after its stem.
_AFTER_NAME = (".aux.xml", ".aux", ".msk", ".ovr", ".xml", "w")
_AFTER_STEM = (".aux", ".tfw", ".wld", ".tab", ".xml", ".rpb", ".rpc", "_rpc.txt")
_TAGS = replace(Bands.tagged([None] * 3, RGB), dtype="uint8", scalings=(Scaling(),) * 3, nodata=(None,) * 3)


class PlainTiff(Raster):
    """An 8-bit RGB image that says nothing else about itself."""

    def __init__(self, path: Path, values: np.ndarray) -> None:
        self._values = values
        self.files = [path]
        self.shape = values.shape[0], values.shape[1]
        self.dtype = values.dtype
        self.place = Georeferencing(self.shape)
        self.tags = described(_TAGS, path)
        self.is_striped = True

    def read(self, window: Window | None = None) -> Pixels:
        return Pixels(self._values if window is None else self._values[window.toslices()])


def open_plain(path: Path) -> PlainTiff | None:
    """The file, if it is a small uncompressed RGB TIFF without sidecars. In any doubt, it is left to GDAL."""
    if path.suffix.lower() not in (".tif", ".tiff"):
        return None
    try:
        values = _decode(path.read_bytes()) if path.stat().st_size <= _LARGEST_FILE else None
    except (OSError, LookupError, ValueError, struct.error):
        return None
    if values is None or _has_sidecar(path):
        return None
    raster = PlainTiff(path, values)
    return raster if raster.tags.nodata == _TAGS.nodata else None


def _has_sidecar(path: Path) -> bool:
    name = str(path)
    for start, endings in ((name, _AFTER_NAME), (name.removesuffix(path.suffix), _AFTER_STEM)):
        if any(os.access(start + x, os.F_OK) for ending in endings for x in (ending, ending.upper())):
            return True
    return False


def _decode(content: bytes) -> np.ndarray | None:
    """Raises `LookupError`, `ValueError` or `struct.error` for what it does not know."""
    order = {b"II*\0": "<", b"MM\0*": ">"}[content[:4]]
    (start,) = struct.unpack_from(f"{order}I", content, 4)
    (count,) = struct.unpack_from(f"{order}H", content, start)
    end = start + 2 + 12 * count
    tags = dict(_DEFAULTS)
    for at in range(start + 2, end, 12):
        tag, kind, length, offset = struct.unpack_from(f"{order}HHII", content, at)
        if tag not in _IGNORED:
            layout = order + str(length) + {3: "H", 4: "I"}[kind]
            tags[tag] = struct.unpack_from(layout, content, offset if struct.calcsize(layout) > 4 else at + 8)
    has_more_images = content[end : end + 4] != bytes(4)
    if has_more_images or {tag: x for tag, x in tags.items() if tag not in _LAYOUT} != _REQUIRED | _DEFAULTS:
        return None
    (height,), (width,) = tags[_HEIGHT], tags[_WIDTH]
    (rows,) = tags.get(_STRIP_ROWS, (height,))
    if not 0 < 3 * height * width < len(content) or 0 in tags[_STRIP_OFFSETS]:
        return None
    sizes = tuple(3 * width * min(rows, height - top) for top in range(0, height, rows))
    if sizes != tags[_STRIP_BYTES]:
        return None
    strips = [np.frombuffer(content, np.uint8, *x) for x in zip(sizes, tags[_STRIP_OFFSETS], strict=True)]
    return np.concatenate(strips).reshape(height, width, 3)
