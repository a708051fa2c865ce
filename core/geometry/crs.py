"""The plane of true metres in which all methods work, and the way to it from any CRS."""

from __future__ import annotations

import functools
import math
import threading
from dataclasses import dataclass

import numpy as np
from osgeo import osr

from ..runtime.errors import CrownwiseError, gdal_errors
from ..runtime.job import Job
from .grid import Bounds
from .units import unit_name

# A projection is used as it is while it keeps areas and shapes this close to true.
_AREA_TOLERANCE = 0.01
_SHAPE_TOLERANCE = 0.03
_CRS_CURE = "Check that each input has the right CRS."


@dataclass(frozen=True)
class MetricCRS:
    """Working coordinates: those of the projected CRS `plane`, multiplied by `unit` to give metres.

    `plane` is the input's own `crs` unless that is geographic or distorts, and then a UTM zone.
    Both are WKT, and empty for an input with no CRS.
    """

    crs: str = ""
    plane: str = ""
    unit: float = 1.0

    @classmethod
    def for_input(cls, crs: str, bounds: Bounds, name: str, job: Job) -> MetricCRS:
        """The frame for the input `name`, which covers `bounds` in its own CRS."""
        if not crs:
            job.warn(f"{name} has no CRS, so its coordinates are taken as metres.")
            return cls()
        reference = spatial_reference(crs)
        if reference.IsCompound() or reference.GetAxesCount() > 2:
            reference = horizontal_reference(crs)
            crs = reference.ExportToWkt()
        x, y = (bounds[0] + bounds[2]) / 2, (bounds[1] + bounds[3]) / 2
        if reference.IsGeographic() and (abs(x) > 360 or abs(y) > 90):
            raise CrownwiseError(
                f"{name} declares degrees, but lies at {x:.0f}, {y:.0f}. Assign its true CRS."
            )
        if reference.IsGeographic() or reference.IsProjected():
            zone = _utm_zone(crs, x, y, name)
            if reference.IsGeographic() or _distorts(crs, zone, x, y):
                job.info(
                    f"{name} is in {reference.GetName()}, which does not measure true metres; "
                    f"working in {spatial_reference(zone).GetName()}."
                )
                return cls(crs, zone)
        unit = reference.GetLinearUnits()
        if unit != 1:
            job.info(f"{name} has coordinates in units of one {unit_name(unit)}; results are metric.")
        return cls(crs, crs, unit)

    @property
    def reprojects(self) -> bool:
        return self.crs != self.plane

    def to_metres(
        self, x: np.ndarray, y: np.ndarray, crs: str | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Working coordinates of points in `crs`. With none given, they are in the input's own."""
        x, y = transform(x, y, crs or self.crs, self.plane)
        return (x, y) if self.unit == 1 else (x * self.unit, y * self.unit)

    def from_metres(
        self, x: np.ndarray, y: np.ndarray, crs: str | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The reverse of `to_metres`."""
        if self.unit != 1:
            x, y = x / self.unit, y / self.unit
        return transform(x, y, self.plane, crs or self.crs)

    def bounds_in_metres(self, bounds: Bounds, crs: str | None = None) -> Bounds:
        x, y = np.meshgrid(np.linspace(bounds[0], bounds[2], 5), np.linspace(bounds[1], bounds[3], 5))
        x, y = self.to_metres(x.ravel(), y.ravel(), crs)
        return float(x.min()), float(y.min()), float(x.max()), float(y.max())


def spatial_reference(crs: str) -> osr.SpatialReference:
    """A CRS from WKT or a code such as `EPSG:2154`, with x before y."""
    reference = osr.SpatialReference()
    with gdal_errors("A CRS could not be read", _CRS_CURE):
        reference.SetFromUserInput(crs)
    reference.SetAxisMappingStrategy(osr.OAMS_TRADITIONAL_GIS_ORDER)
    return reference


def horizontal_reference(crs: str) -> osr.SpatialReference:
    """The same without its heights, be they a CRS of their own or a third axis."""
    reference = spatial_reference(crs)
    if reference.IsCompound():
        reference.StripVertical()
    if reference.GetAxesCount() > 2:
        reference.DemoteTo2D(None)
    return reference


@functools.lru_cache(maxsize=64)
def same_crs(first: str, second: str) -> bool:
    """Whether coordinates mean the same in both. No CRS agrees with any."""
    if first == second or not first or not second:
        return True
    a, b = horizontal_reference(first), horizontal_reference(second)
    return bool(a.IsSame(b, ["IGNORE_DATA_AXIS_TO_SRS_AXIS_MAPPING=YES"]))


def transform(x: np.ndarray, y: np.ndarray, source: str, target: str) -> tuple[np.ndarray, np.ndarray]:
    """Points moved between two CRSs. Unknown (NaN) positions stay unknown."""
    if same_crs(source, target):
        return x, y
    points = np.column_stack([np.ravel(x), np.ravel(y)]).astype(float)
    known = np.isfinite(points).all(axis=1)
    if known.any():
        with gdal_errors("Coordinates could not be moved from one CRS to another", _CRS_CURE):
            transformation = _transformation(source, target, threading.get_ident())
            points[known] = np.array(transformation.TransformPoints(points[known].tolist()))[:, :2]
        if not np.isfinite(points[known]).all():
            raise CrownwiseError(f"Some coordinates lie outside the area of their CRS. {_CRS_CURE}")
    return points[:, 0].reshape(np.shape(x)), points[:, 1].reshape(np.shape(y))


@functools.lru_cache(maxsize=64)
def _transformation(source: str, target: str, _thread: int) -> osr.CoordinateTransformation:
    # A transformation is slow to make, and unsafe to share between threads.
    return osr.CoordinateTransformation(spatial_reference(source), spatial_reference(target))


def _utm_zone(crs: str, x: float, y: float, name: str) -> str:
    """The UTM zone of a point, on the same datum so that no datum shift comes into it."""
    geographic = spatial_reference(crs).CloneGeogCS()
    try:
        longitude, latitude = transform(np.array(x), np.array(y), crs, geographic.ExportToWkt())
    except CrownwiseError:
        raise CrownwiseError(f"{name} lies outside the area of its CRS. Assign its true CRS.") from None
    degrees = math.degrees(geographic.GetAngularUnits())
    number = int((float(longitude) * degrees + 180) // 6) % 60 + 1
    if geographic.GetAuthorityCode(None) == "4326":
        return spatial_reference(f"EPSG:{(32600 if latitude >= 0 else 32700) + number}").ExportToWkt()
    zone = osr.SpatialReference()
    zone.SetProjCS(f"{geographic.GetName()} / UTM zone {number}{'N' if latitude >= 0 else 'S'}")
    zone.CopyGeogCSFrom(geographic)
    zone.SetUTM(number, bool(latitude >= 0))
    return zone.ExportToWkt()


def _distorts(crs: str, zone: str, x: float, y: float) -> bool:
    step = 100 / spatial_reference(crs).GetLinearUnits()
    east, north = transform(np.array([x, x + step, x]), np.array([y, y, y + step]), crs, zone)
    stretch = np.array([east[1:] - east[0], north[1:] - north[0]]) / 100
    longest, shortest = np.linalg.svd(stretch, compute_uv=False)
    return bool(abs(longest * shortest - 1) > _AREA_TOLERANCE or longest / shortest - 1 > _SHAPE_TOLERANCE)
