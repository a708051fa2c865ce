"""Polygons as GEOS needs them for overlays: valid, and with no lines or points among them."""

from __future__ import annotations

from collections.abc import Iterable

from osgeo import ogr

from ..runtime.errors import gdal_errors
from .shapes import Shapes
from .wkb import from_wkb


def valid_parts(geometry: ogr.Geometry | bytes | None) -> list[ogr.Geometry]:
    """Each polygon of a geometry, mended on its own so that parts that overlap do not cancel out."""
    if isinstance(geometry, bytes):
        geometry = ogr.CreateGeometryFromWkb(geometry)
    parts = []
    with gdal_errors("A polygon could not be mended", "Run Fix geometries on its layer."):
        for polygon in _polygons(geometry):
            polygon.CloseRings()
            if polygon.GetGeometryRef(0).GetPointCount() >= 4:
                parts += _polygons(polygon.MakeValid())
    return parts


def mended(wkb: bytes) -> bytes | None:
    """The ground within an invalid outline, as a multipolygon that may be empty. None where it is valid."""
    geometry = ogr.CreateGeometryFromWkb(wkb)
    with gdal_errors("A polygon could not be mended", "Run Fix geometries on its layer."):
        geometry.CloseRings()
        polygons = _polygons(geometry)
        if not polygons or (_has_whole_rings(polygons) and geometry.IsValid()):
            return None
        parts = []
        for polygon in polygons:
            outer, *holes = (union_of(valid_parts(_filled(ring))) for ring in polygon)
            for hole in holes:
                outer = outer.Difference(hole)
            parts += _polygons(outer)
        whole = ogr.ForceToMultiPolygon(union_of(parts))
    return b"" if whole.IsEmpty() else bytes(whole.ExportToIsoWkb(ogr.wkbNDR))


def union_of(polygons: Iterable[ogr.Geometry]) -> ogr.Geometry:
    together = ogr.Geometry(ogr.wkbMultiPolygon)
    for polygon in polygons:
        together.AddGeometry(polygon)
    return together.UnionCascaded() if together.GetGeometryCount() > 1 else together


def as_multipolygons(geometries: Iterable[bytes | None]) -> list[bytes | None]:
    multiple = (
        wkb and ogr.ForceTo(ogr.CreateGeometryFromWkb(wkb), ogr.wkbMultiPolygon) for wkb in geometries
    )
    return [bytes(shape.ExportToIsoWkb(ogr.wkbNDR)) if shape else None for shape in multiple]


def as_shapes(geometries: Iterable[ogr.Geometry]) -> Shapes:
    return from_wkb(
        [None if each.IsEmpty() else bytes(each.ExportToIsoWkb(ogr.wkbNDR)) for each in geometries]
    )


def _has_whole_rings(polygons: Iterable[ogr.Geometry]) -> bool:
    return all(ring.GetPointCount() >= 4 for polygon in polygons for ring in polygon)


def _filled(ring: ogr.Geometry) -> ogr.Geometry:
    polygon = ogr.Geometry(ogr.wkbPolygon)
    polygon.AddGeometry(ring)
    return polygon


def _polygons(geometry: ogr.Geometry | None) -> list[ogr.Geometry]:
    if geometry is None or geometry.IsEmpty() or geometry.GetDimension() < 2:
        return []
    if ogr.GT_Flatten(geometry.GetGeometryType()) == ogr.wkbPolygon:
        return [geometry.Clone()]
    return [
        polygon
        for i in range(geometry.GetGeometryCount())
        for polygon in _polygons(geometry.GetGeometryRef(i))
    ]
