"""Directions in the sky, and from where each part of a photo is seen, in zones that each get a library."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ....geometry.grid import Bounds, Grid

# Points along each side of a rectangle at which its zones are listed.
_PROBES = 100


class Direction(NamedTuple):
    """Degrees from the vertical, and clockwise from the top of the grid."""

    zenith: float = 0.0
    azimuth: float = 0.0

    @property
    def vector(self) -> np.ndarray:
        """The unit vector as up, down the rows and along the columns."""
        zenith, azimuth = math.radians(self.zenith), math.radians(self.azimuth)
        flat = math.sin(zenith)
        return np.array([math.cos(zenith), -flat * math.cos(azimuth), flat * math.sin(azimuth)])


class Camera(NamedTuple):
    """A sensor `height` metres above the crowns at `x`, `y`, with zones of `zone_width` degrees.

    A frame camera leans trees away from that point. A scanner with a `heading` leans them across its track.
    """

    x: float
    y: float
    height: float
    heading: float | None
    zone_width: float

    def zones(self, grid: Grid, valid: np.ndarray) -> Iterator[tuple[Direction, np.ndarray]]:
        """Each zone's view, and which of the `valid` cells lie in it."""
        keys = self._zone_keys(*grid.centre(*np.indices(valid.shape)))
        for key in np.unique(keys[valid]):
            yield self._direction(key), valid & (keys == key)

    def directions(self, areas: Sequence[Bounds]) -> list[Direction]:
        """The views of the zones that the areas touch."""
        sides = ((np.linspace(w, e, _PROBES), np.linspace(s, n, _PROBES)) for w, s, e, n in areas)
        keys = np.unique([self._zone_keys(*np.meshgrid(x, y)) for x, y in sides])
        return [self._direction(key) for key in keys]

    def max_zenith(self, areas: Sequence[Bounds]) -> float:
        """A zenith that no zone of the areas exceeds."""
        corners = np.array([(x, y) for w, s, e, n in areas for x in (w, e) for y in (s, n)])
        return float(np.abs(self._angles(*corners.T)).max()) + self.zone_width

    def _angles(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The view as a complex number: its zenith in degrees, turned by its azimuth."""
        towards = (self.y - y) + 1j * (self.x - x)
        if self.heading is not None:
            towards = (towards / self._across).real * self._across
        distance = np.maximum(np.abs(towards), 1e-9)
        return towards / distance * np.degrees(np.arctan(distance / self.height))

    @property
    def _across(self) -> complex:
        return 1 if self.heading is None else np.exp(1j * math.radians(self.heading + 90))

    def _zone_keys(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The angles in whole zones, which is the same number throughout a zone."""
        return np.round(self._angles(x, y) / (self._across * self.zone_width)) + 0.0

    def _direction(self, key: complex) -> Direction:
        angle = key * self._across * self.zone_width
        azimuth = float(np.angle(angle, deg=True)) if key else 0.0
        return Direction(round(float(abs(angle)), 2), round(azimuth % 360, 2))
