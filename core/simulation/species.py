"""The simulated species: their form, their weight, and how they look to a laser and a camera."""

from __future__ import annotations

from typing import NamedTuple


class Species(NamedTuple):
    name: str
    group: str
    # Crown diameter as a share of height.
    spread: float
    # At a share u of its radius, a crown's surface lies height · depth · u^taper below its top.
    depth: float
    taper: float
    # How much thicker its stem is than Jucker's global equation says.
    stoutness: float
    # Of Jenkins et al. (2003): ln(kg) = b0 + b1 · ln(cm).
    b0: float
    b1: float
    intensity: float
    # Red, green, blue and near-infrared in full sun, from 0 to 1.
    colour: tuple[float, float, float, float]


SPECIES = (
    Species("spruce", "conifer", 0.21, 0.42, 1.15, 1.22, -2.0773, 2.3323, 70, (0.25, 0.40, 0.24, 0.66)),
    Species("fir", "conifer", 0.24, 0.36, 1.45, 1.15, -2.5384, 2.4814, 85, (0.24, 0.41, 0.29, 0.71)),
    Species("beech", "broadleaf", 0.34, 0.26, 2.4, 0.95, -2.0127, 2.4342, 140, (0.35, 0.52, 0.22, 0.92)),
    Species("birch", "broadleaf", 0.28, 0.30, 2.0, 0.85, -1.9123, 2.3651, 115, (0.46, 0.58, 0.27, 0.86)),
)
SPRUCE, FIR, BEECH, BIRCH = range(len(SPECIES))
