"""From a raster to a map, and from a raster and labelled shapes to chips."""
