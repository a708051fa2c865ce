"""From points and surfaces to ground and canopy heights."""
