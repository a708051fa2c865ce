"""Layer stacking, which finds trees in the points themselves."""
