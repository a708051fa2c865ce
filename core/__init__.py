"""Everything that needs no QGIS: a plain library, also used on cluster workers."""
