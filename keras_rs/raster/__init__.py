"""Pixels in and out: bands, nodata and georeferencing."""
