"""From where each part of a photo is seen, in zones that each get a library of their own."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...geometry.grid import Bounds, Grid
from .light import Direction

# Points along each side of a rectangle at which its zones are listed.
_PROBES = 100


class FixedView(NamedTuple):
    """One direction to the sensor for the whole photo, as in an orthophoto or a satellite image."""

    direction: Direction = Direction()

    def zones(self, grid: Grid, wanted: np.ndarray) -> Iterator[tuple[Direction, np.ndarray]]:
        """Each zone's view, and which of the `wanted` cells lie in it."""
        yield self.direction, wanted

    def directions(self, areas: Sequence[Bounds]) -> list[Direction]:
        """The views of the zones that the areas touch."""
        return [self.direction]

    def steepest(self, areas: Sequence[Bounds]) -> float:
        """A zenith that no zone of the areas exceeds."""
        return self.direction.zenith


class Camera(NamedTuple):
    """A sensor `height` metres above the crowns at `x`, `y`, with zones of `zone_width` degrees.

    A frame camera leans trees away from that point. A scanner with a `heading` leans them across its track.
    """

    x: float
    y: float
    height: float
    heading: float | None
    zone_width: float

    def zones(self, grid: Grid, wanted: np.ndarray) -> Iterator[tuple[Direction, np.ndarray]]:
        places = self._places(*grid.centre(*np.indices(wanted.shape)))
        for place in np.unique(places[wanted]):
            yield self._direction(place), wanted & (places == place)

    def directions(self, areas: Sequence[Bounds]) -> list[Direction]:
        lattices = (
            np.meshgrid(np.linspace(w, e, _PROBES), np.linspace(s, n, _PROBES)) for w, s, e, n in areas
        )
        places = np.unique([self._places(x, y) for x, y in lattices])
        return [self._direction(place) for place in places]

    def steepest(self, areas: Sequence[Bounds]) -> float:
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

    def _places(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.round(self._angles(x, y) / (self._across * self.zone_width)) + 0.0

    def _direction(self, place: complex) -> Direction:
        angle = place * self._across * self.zone_width
        azimuth = float(np.angle(angle, deg=True)) if place else 0.0
        return Direction(round(float(abs(angle)), 2), round(azimuth % 360, 2))
