"""Biomass of single trees: published equations, species tables, and models fitted to plots."""
