"""Where the sun stood: from the time and place, or as the azimuth from which crowns fit the photo best."""

from __future__ import annotations

import math
from collections.abc import Sequence
from datetime import datetime, timezone
from functools import partial
from typing import NamedTuple

import numpy as np

from ...data.scene import Scene
from ...filters.smoothing import smooth
from ...geometry.crs import MetricCRS, transform
from ...imagery.indices import compute_index
from ...runtime.errors import CrownwiseError
from ...runtime.job import Job
from ...tiling.tiles import run_tasks
from .correlate.correlation import Correlator
from .correlate.features import PaddedImage
from .render.crown_model import Envelope, FoliageShell
from .render.library import LibrarySpec, TemplateFamily, render_family
from .render.renderer import Light, VoxelCrown
from .render.views import Direction

_WGS84 = "EPSG:4326"
_J2000 = datetime(2000, 1, 1, 12, tzinfo=timezone.utc)

AZIMUTHS = np.arange(0.0, 360.0, 10.0)

# Masks of fewer cells across fit noise from any side.
_MIN_RADIUS_CELLS = 3.0
_PROBE_RADII = 3
# Correlations are averaged as this power, so that the strong ones decide.
_POWER = 6
# A curve whose mean resultant length is below this shows no sun.
_MIN_RESULTANT = 0.05
# The cosine of the angle by which scenes may typically stray from the common azimuth.
_MIN_AGREEMENT = 0.85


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
    mean_longitude = 280.460 + 0.9856474 * days
    along = math.radians(mean_longitude + 1.915 * math.sin(anomaly) + 0.020 * math.sin(2 * anomaly))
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


class AzimuthCurve(NamedTuple):
    """How well crowns fit with the sun at each of `AZIMUTHS`: weighted `sums` (scene, azimuth), and their `weights`."""

    sums: np.ndarray
    weights: np.ndarray

    @property
    def correlations(self) -> np.ndarray:
        """The power mean of the correlations."""
        return (self.sums.sum(axis=0) / max(self.weights.sum(), 1e-30)) ** (1 / _POWER)

    @property
    def azimuth(self) -> float:
        """The circular mean of the curve, in whole degrees.

        Straight edges of roads and roofs fit from both sides alike: they move the curve's top, but not this.
        """
        return float(np.angle(self._resultants.sum(), deg=True).round() % 360)

    @property
    def unclear(self) -> bool:
        return abs(self._resultants.sum()) <= _MIN_RESULTANT * float(self.sums.sum())

    @property
    def inconsistent(self) -> bool:
        """Whether the scenes are lit from different sides, as those of several flights do."""
        return abs(self._resultants.sum()) < _MIN_AGREEMENT * float(np.abs(self._resultants).sum())

    @property
    def _resultants(self) -> np.ndarray:
        return self.sums @ np.exp(1j * np.radians(AZIMUTHS))


def estimate_azimuth(scenes: Sequence[Scene], spec: LibrarySpec, job: Job) -> AzimuthCurve:
    """Tries every azimuth on sample scenes, with a few plain crowns under the sun's zenith in `spec`."""
    radii = [r for r in spec.radii[:-1] if r >= _MIN_RADIUS_CELLS * spec.cell] or spec.radii[-2:-1]
    probes = [_probes(spec, radius) for radius in radii[:_PROBE_RADII]]
    rows = np.reshape(list(run_tasks(partial(_sweep, probes), scenes, job.local())), (-1, len(AZIMUTHS) + 1))
    return AzimuthCurve(rows[:, :-1], rows[:, -1])


def _probes(spec: LibrarySpec, radius: float) -> list[TemplateFamily]:
    envelope = Envelope(radius, 2.5 * radius, 1.8)
    crown = VoxelCrown(envelope, spec.cell, spec.view, VoxelCrown.min_reach(envelope, spec.cell, spec.view))
    crowns = [(crown, FoliageShell(0.85 * min(radius, 3.0), 0.35, 1.75, 3.0, 0.35))]
    lights = (Light(Direction(spec.light.sun.zenith, azimuth), spec.light.diffuse) for azimuth in AZIMUTHS)
    return [render_family(spec._replace(light=light, renderer="opaque"), crown, crowns) for light in lights]


def _sweep(probes: list[list[TemplateFamily]], scene: Scene) -> np.ndarray:
    """The weighted sum at each azimuth, followed by the sum of the weights."""
    padding = max(by_azimuth[0].reach for by_azimuth in probes)
    band = "green" if "green" in scene.bands else "brightness"
    correlator = Correlator(PaddedImage.from_scene(scene, band, padding).matched, padding)
    greenness, sums = compute_index("auto", scene.bands), np.zeros(len(AZIMUTHS) + 1)
    for by_azimuth in probes:
        # The far edge of a cast shadow looks like a crown lit from behind, so only green spots count.
        radius = by_azimuth[0].radius
        near, around = (smooth(greenness, scene.valid, share * radius / scene.cell) for share in (0.5, 1.2))
        spots = scene.valid & (near > around)
        weights, normaliser = (near - around)[spots].astype(float), correlator.normaliser(by_azimuth[0])
        correlations = (correlator.max_correlation(probe, normaliser)[spots] for probe in by_azimuth)
        sums += [*(weights @ np.maximum(each, 0) ** _POWER for each in correlations), weights.sum()]
    return sums
