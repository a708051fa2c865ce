"""Metrics of a single tree, from its crown and its points."""
