"""CRSs that outlive their thread.

QGIS 3.22 empties a CRS when the thread that first made it ends, which a task's does after half a minute of rest.
"""

from __future__ import annotations

from typing import Any

from qgis.core import QgsCoordinateReferenceSystem

# Holds the WKT of a layer that has no file.
CRS_PROPERTY = "crownwise/crs"


def wkt_of(crs: QgsCoordinateReferenceSystem, fallback: str = "") -> str:
    """Empty for no CRS."""
    from ...core.geometry.crs import spatial_reference

    if not crs.isValid():
        return ""
    # The number of a user's own CRS means nothing outside QGIS.
    code = "" if crs.authid().startswith("USER:") else crs.authid()
    text = crs.toWkt() or code or fallback or crs.toProj()
    return spatial_reference(text).ExportToWkt() if text else ""


def layer_wkt(layer: Any) -> str:
    return wkt_of(layer.crs(), layer.customProperty(CRS_PROPERTY, ""))


def assigned_wkt(layer: Any) -> str:
    """The CRS that the project gives a layer, where that is not its file's own."""
    wkt = layer_wkt(layer)
    return "" if wkt == wkt_of(layer.dataProvider().crs()) else wkt


def adopt_crs(layer: Any) -> None:
    """Gives a layer a CRS that belongs to the calling thread."""
    crs = layer.crs()
    if crs.isValid():
        # No other call makes a copy that shares nothing.
        epoch = crs.coordinateEpoch()
        crs.setCoordinateEpoch(0)
        crs.setCoordinateEpoch(epoch)
        layer.setCrs(crs, False)
