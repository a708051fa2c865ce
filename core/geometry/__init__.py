"""Many points or polygons at once, as flat arrays."""
