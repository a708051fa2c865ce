"""Finds the sun in a photo: the direction from which synthetic crowns fit it best."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ...data.scene import Scene
from ...filters.smoothing import smooth
from ...imagery.indices import compute_index
from ...runtime.job import Job
from ...tiling.tiles import run_tasks
from .correlation import Correlator
from .crown_model import Envelope, Foliage
from .features import Canvas
from .library import Family, Recipe, render_family
from .light import Direction, Light
from .rendering import Crown

AZIMUTHS = np.arange(0.0, 360.0, 10.0)

# Masks of fewer cells across fit noise from any side.
_LEAST_RADIUS_CELLS = 3.0
_PROBE_RADII = 3
# Correlations are averaged as this power, so that the strong ones decide.
_EMPHASIS = 6
# A curve that leans to one side by less than this share of its mean shows no sun.
_LEAST_LEAN = 0.05
# The cosine of the angle by which scenes may typically stray from the common azimuth.
_AGREEMENT = 0.85


class SunCurve(NamedTuple):
    """How well crowns fit with the sun at each of `AZIMUTHS`: weighted `sums` (scene, azimuth), and their `weights`."""

    sums: np.ndarray
    weights: np.ndarray

    @property
    def fits(self) -> np.ndarray:
        """The power mean of the correlations."""
        return (self.sums.sum(axis=0) / max(self.weights.sum(), 1e-30)) ** (1 / _EMPHASIS)

    @property
    def azimuth(self) -> float:
        """The side to which the whole curve leans, in whole degrees.

        Straight edges of roads and roofs fit from both sides alike: they move the curve's top, but not this.
        """
        return float(np.angle(self._leans.sum(), deg=True).round() % 360)

    @property
    def doubtful(self) -> bool:
        return abs(self._leans.sum()) <= _LEAST_LEAN * float(self.sums.sum())

    @property
    def mixed(self) -> bool:
        """Whether the scenes lean to different sides, as those of several flights do."""
        return abs(self._leans.sum()) < _AGREEMENT * float(np.abs(self._leans).sum())

    @property
    def _leans(self) -> np.ndarray:
        return self.sums @ np.exp(1j * np.radians(AZIMUTHS))


def sweep_sun(scenes: Sequence[Scene], recipe: Recipe, job: Job) -> SunCurve:
    """Tries every azimuth on sample scenes, with a few plain crowns under the recipe's zenith."""
    radii = [r for r in recipe.radii[:-1] if r >= _LEAST_RADIUS_CELLS * recipe.cell] or recipe.radii[-2:-1]
    probes = [_probes(recipe, radius) for radius in radii[:_PROBE_RADII]]
    rows = np.reshape(list(run_tasks(partial(_sweep, probes), scenes, job.local())), (-1, len(AZIMUTHS) + 1))
    return SunCurve(rows[:, :-1], rows[:, -1])


def _probes(recipe: Recipe, radius: float) -> list[Family]:
    envelope = Envelope(radius, 2.5 * radius, 1.8)
    crown = Crown(envelope, recipe.cell, recipe.view, Crown.reach_of(envelope, recipe.cell, recipe.view))
    subjects = [(crown, Foliage(0.85 * min(radius, 3.0), 0.35, 1.75, 3.0, 0.35))]
    lights = (
        Light(Direction(recipe.light.sun.zenith, azimuth), recipe.light.diffuse) for azimuth in AZIMUTHS
    )
    return [
        render_family(recipe._replace(light=light, renderer="opaque"), crown, subjects) for light in lights
    ]


def _sweep(probes: list[list[Family]], scene: Scene) -> np.ndarray:
    """The weighted sum at each azimuth, followed by the sum of the weights."""
    rim = max(turns[0].reach for turns in probes)
    correlator = Correlator(
        Canvas.of(scene, "green" if "green" in scene.bands else "brightness", rim).matched, rim
    )
    greenness, sums = compute_index("auto", scene.bands), np.zeros(len(AZIMUTHS) + 1)
    for turns in probes:
        # The far edge of a cast shadow looks like a crown lit from behind, so only green spots count.
        near, around = (
            smooth(greenness, scene.valid, share * turns[0].radius / scene.cell) for share in (0.5, 1.2)
        )
        spots = scene.allowed & (near > around)
        weights, scale = (near - around)[spots].astype(float), correlator.scale(turns[0])
        fits = (np.maximum(correlator.best(probe, scale)[spots], 0) for probe in turns)
        sums += [*(weights @ fit**_EMPHASIS for fit in fits), weights.sum()]
    return sums
