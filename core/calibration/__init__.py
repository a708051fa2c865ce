"""Models of biomass and stem density, fitted to the totals of field plots."""
