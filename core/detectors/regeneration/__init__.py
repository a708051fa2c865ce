"""Young conifers in centimetre-scale photos."""
