"""Makes the rasters and clouds that detectors work on."""
