"""Local maxima of a smoothed surface, with watershed crowns."""
