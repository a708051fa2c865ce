"""Measures trees, and sums them to stands."""
