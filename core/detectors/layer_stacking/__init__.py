"""Layer stacking. It reads points instead of a raster, so it has settings but is no `Detector`."""
