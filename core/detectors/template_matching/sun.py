"""Where the sun stands at a time and place, and how that direction lies on the grid."""

from __future__ import annotations

import math
from datetime import datetime, timezone

import numpy as np

from ...geometry.crs import MetricCRS, transform
from ...runtime.errors import CrownwiseError
from .light import Direction

_WGS84 = "EPSG:4326"
_J2000 = datetime(2000, 1, 1, 12, tzinfo=timezone.utc)


def parse_time(text: str) -> datetime:
    """A date and time that states its zone, since each hour of doubt turns the sun by 15° or more."""
    cleaned = text.strip().upper().replace("UTC", "Z").replace(" Z", "Z").replace("Z", "+00:00")
    try:
        moment = datetime.fromisoformat(cleaned.replace(" +", "+").replace(" -", "-"))
    except ValueError:
        moment = None
    if moment is None or moment.tzinfo is None:
        raise CrownwiseError(
            f"PHOTO_TIME ({text}) must be a date and a time with its zone, "
            "such as 2024-07-15 10:30+02:00 or 2024-07-15 08:30 UTC."
        )
    return moment


def solar_position(moment: datetime, latitude: float, longitude: float) -> Direction:
    """The sun from true north, by the Astronomical Almanac's short formulae. Longitude counts eastwards."""
    days = (moment - _J2000).total_seconds() / 86_400
    anomaly = math.radians(357.528 + 0.9856003 * days)
    along = math.radians(
        280.460 + 0.9856474 * days + 1.915 * math.sin(anomaly) + 0.020 * math.sin(2 * anomaly)
    )
    tilt = math.radians(23.439 - 4e-7 * days)
    ascension = math.atan2(math.cos(tilt) * math.sin(along), math.cos(along))
    declination = math.asin(math.sin(tilt) * math.sin(along))
    hour_angle = math.radians(280.46062 + 360.98564737 * days + longitude) - ascension

    phi, equatorial = math.radians(latitude), math.cos(declination) * math.cos(hour_angle)
    up = math.sin(phi) * math.sin(declination) + math.cos(phi) * equatorial
    north = math.cos(phi) * math.sin(declination) - math.sin(phi) * equatorial
    east = -math.cos(declination) * math.sin(hour_angle)
    zenith = math.atan2(math.hypot(east, north), up)
    return Direction(math.degrees(zenith), math.degrees(math.atan2(east, north)) % 360)


def place_on_earth(frame: MetricCRS, x: float, y: float) -> tuple[float, float] | None:
    """The latitude and longitude of a point in the frame's metres, if its CRS can tell."""
    if not frame.crs:
        return None
    try:
        longitude, latitude = transform(
            np.array(x / frame.unit), np.array(y / frame.unit), frame.plane, _WGS84
        )
    except CrownwiseError:
        return None
    return float(latitude), float(longitude)


def true_north(frame: MetricCRS, place: tuple[float, float] | None) -> float:
    """The azimuth of true north on the grid. Where the place is unknown, the top of the grid is north."""
    if place is None:
        return 0.0
    latitude, longitude = place
    x, y = frame.to_metres(np.full(2, longitude), np.array([latitude - 1e-3, latitude]), _WGS84)
    return math.degrees(math.atan2(x[1] - x[0], y[1] - y[0]))
