"""From a raster and a few labelled shapes to an assessed map."""
