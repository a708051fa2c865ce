"""Tree detectors: one package for each method, one list of them, and the saved detector model."""
