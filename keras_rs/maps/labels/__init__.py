"""Reads labels (polygons, points or a label raster) and lays them on a raster's pixels."""
