"""Directions in the sky, and daylight as a set of parallel beams."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

_SKY_BEAMS = 109
# The lattice distance that the equal-area projection lifts onto the horizon.
_HORIZON = 5.48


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


class Light(NamedTuple):
    """`diffuse` is the sky's share of the light on level ground."""

    sun: Direction
    diffuse: float = 0.1

    def beams(self) -> tuple[np.ndarray, np.ndarray]:
        """Vectors towards each source, the sun first, and strengths that light level ground with 1."""
        sun, sky = self.sun.vector, sky_vectors()
        strengths = np.full(1 + len(sky), self.diffuse / sky[:, 0].sum())
        strengths[0] = (1 - self.diffuse) / sun[0]
        return np.vstack([sun, sky]), strengths


@functools.cache
def sky_vectors() -> np.ndarray:
    """Directions spread evenly over the sky: a hexagonal lattice lifted onto the hemisphere."""
    i, j = np.mgrid[-7:8, -7:8].reshape(2, -1)
    east, north = i + j / 2, j * math.sqrt(3) / 2
    distance = np.hypot(east, north)
    nearest = np.argsort(distance, kind="stable")[:_SKY_BEAMS]
    zenith = np.degrees(2 * np.arcsin(distance[nearest] / (_HORIZON * math.sqrt(2))))
    azimuth = np.degrees(np.arctan2(east, north))[nearest]
    return np.array([Direction(*angles).vector for angles in zip(zenith, azimuth)])
