"""Figures of a tree or a plot, on which models are fitted."""
