"""All that is about maps: labels on a raster, chips, training, mapping, assessment, zones and change."""
