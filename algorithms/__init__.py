"""The QGIS side of Crownwise: one thin Processing algorithm for each stage of the core."""
