"""Stems, biomass and carbon per hectare: sums over stands, calibration on plots, and intervals."""
