"""Canopy height models: from a cloud (`height_model`, by `rasterizing` or `kriging`) or a `surface_model`."""
