"""The synthetic crown: its envelope, the foliage inside it, and the ranges that both are drawn from."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....runtime.parameters import Range
from .views import Direction

_PROFILE_POINTS = 192
_OUTLINE_CORNERS = 32


class CrownForm(NamedTuple):
    """A kind of crown, by its height over its radius, its exponent, and the radii at which it occurs."""

    slenderness: Range
    exponent: Range
    radius: Range


_SPIRE = CrownForm((8, 10), (1.0, 1.5), (0, 2))
_CONE = CrownForm((4, 6), (1.0, 1.5), (0, 4))
_ROUNDED_CONE = CrownForm((2, 4), (1.5, 2.0), (0, 4))
_DOME = CrownForm((1, 2), (2.0, 2.5), (2, np.inf))
# The last of each serves for the radii at which none of them occurs.
_FORMS = {
    "mixed": (_SPIRE, _CONE, _ROUNDED_CONE, _DOME),
    "conifer": (_SPIRE, _CONE, _ROUNDED_CONE),
    "broadleaf": (_DOME,),
}


def forms_at(radius: float, crown_shapes: str) -> list[CrownForm]:
    forms = _FORMS[crown_shapes]
    return [form for form in forms if form.radius[0] <= radius <= form.radius[1]] or [forms[-1]]


class Envelope(NamedTuple):
    """The crown above its widest section: (z / height)ⁿ + (r / radius)ⁿ ≤ 1, in metres."""

    radius: float
    height: float
    exponent: float

    @classmethod
    def random(cls, radius: float, crown_shapes: str, rng: np.random.Generator) -> Envelope:
        forms = forms_at(radius, crown_shapes)
        form = forms[rng.integers(len(forms))]
        return cls(radius, radius * rng.uniform(*form.slenderness), rng.uniform(*form.exponent))

    def radius_at(self, z: np.ndarray) -> np.ndarray:
        return self.radius * np.maximum(1 - (z / self.height) ** self.exponent, 0) ** (1 / self.exponent)

    def profile(self) -> tuple[np.ndarray, np.ndarray]:
        """The r and z of points along the surface, from the rim to the apex."""
        angle = np.linspace(0, np.pi / 2, _PROFILE_POINTS)
        r, z = np.cos(angle), np.sin(angle)
        norm = (r**self.exponent + z**self.exponent) ** (1 / self.exponent)
        return self.radius * r / norm, self.height * z / norm

    def normals(self, r: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The outward and the upward part of the unit normal at points of the surface."""
        outward = (r / self.radius) ** (self.exponent - 1) / self.radius
        upward = (z / self.height) ** (self.exponent - 1) / self.height
        length = np.hypot(outward, upward)
        return outward / length, upward / length

    def outline(self, view: Direction) -> np.ndarray:
        """The silhouette as an anticlockwise ring of metres east and north of the apex."""
        up, south, east = view.vector
        r, z = self.profile()
        centres = np.outer(self.height - z, [east / up, -south / up])
        step = 2 * np.pi / _OUTLINE_CORNERS
        angles = step * np.arange(_OUTLINE_CORNERS)
        headings = np.column_stack([np.cos(angles), np.sin(angles)])
        # The crown is a convex stack of discs, so one of them reaches furthest in each heading.
        furthest = np.argmax(headings @ centres.T + r, axis=1)
        # The stretch gives a polygon its circle's area.
        return centres[furthest] + headings * r[furthest, None] * np.sqrt(step / np.sin(step))


class FoliageShell(NamedTuple):
    """A shell of leaves `depth` metres thick, densest at the share `peak_depth` of that depth.

    `density` is the mean leaf area per volume (1/m), and `peak_ratio` the greatest over the mean. `background`
    is the brightness of what shows through, relative to the crown's. `minnaert` is for opaque crowns.
    """

    depth: float
    peak_depth: float
    density: float
    peak_ratio: float
    background: float
    minnaert: float = 1.0

    @classmethod
    def random(cls, radius: float, rng: np.random.Generator) -> FoliageShell:
        return cls(
            depth=rng.uniform(0.7, 1.0) * min(radius, 3.0),
            peak_depth=rng.uniform(0.2, 0.5),
            density=rng.uniform(0.5, 3.0),
            peak_ratio=rng.uniform(1.5, 4.5),
            background=rng.uniform(0.2, 0.5),
            minnaert=rng.uniform(0.75, 1.0),
        )

    def density_at(self, distance: np.ndarray) -> np.ndarray:
        """Leaf area per volume at distances inside the envelope: a beta curve."""
        u, m = np.minimum(distance / self.depth, 1.0), self.peak_depth
        curve = (u / m) ** m * ((1 - u) / (1 - m)) ** (1 - m)
        return self.density * self.peak_ratio * curve ** self.sharpness()

    def sharpness(self) -> float:
        """The exponent of the beta curve at which its peak and its mean are as stated."""
        from scipy.optimize import brentq
        from scipy.special import betaln

        m = self.peak_depth
        log_top = m * np.log(m) + (1 - m) * np.log(1 - m)

        def excess(kappa: float) -> float:
            log_mean = betaln(kappa * m + 1, kappa * (1 - m) + 1)
            return float(log_mean - kappa * log_top + np.log(self.peak_ratio))

        return float(brentq(excess, 0, 1000))
