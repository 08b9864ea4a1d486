"""Cuts a raster into windows that fit in memory."""

from rasterio.windows import Window, subdivide

BLOCK = 1024


def blocks(area: Window, side: int = BLOCK) -> list[Window]:
    """Square windows that cover `area`, row by row."""
    return subdivide(area, side, side) if area.height and area.width else []
