"""Figures of a plot, or of a cell of the same size in a stand."""
