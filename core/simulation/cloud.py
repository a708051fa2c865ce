"""The points that a laser scanner, or image matching, would give for a stand."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..filters.smoothing import closing
from ..geometry.grid import Grid, Window
from ..io.points.files import GROUND, UNCLASSIFIED
from .canopy import CrownLayers, cell_centres, crown_layers
from .stand import SPECIES, Stand, random_stream

_GROUND_INTENSITY = 170.0
# The probability of an echo from: the upper crown's surface, inside it, the crown below, and the ground.
_ECHO_PROBABILITIES = np.array([0.96, 0.4, 0.45, 0.3])


class SimulatedPoints(NamedTuple):
    """One array for each attribute. `z` is elevation, and `tree` the index of the tree hit, or -1."""

    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    classification: np.ndarray
    return_number: np.ndarray
    number_of_returns: np.ndarray
    intensity: np.ndarray
    tree: np.ndarray


def pulse_grid(stand: Stand, pulses: float | None) -> Grid:
    """A grid with one pulse somewhere in each cell."""
    return stand.grid(stand.size / math.ceil(stand.size * math.sqrt(pulses or stand.survey.pulses)))


def cloud_block(stand: Stand, grid: Grid, surface_only: bool, window: Window) -> SimulatedPoints:
    """`surface_only` imitates image matching: one smoothed surface, with no classes and no intensity."""
    rng = random_stream(stand.seed, "cloud", window.row, window.col)
    if surface_only:
        return _matched_surface(stand, grid, window, rng)
    part = grid.cropped(window)
    x, y = _jittered(part, rng)
    return _echoes(stand, x.ravel(), y.ravel(), crown_layers(stand, part, x, y), rng)


def _jittered(grid: Grid, rng: np.random.Generator) -> list[np.ndarray]:
    return [centres + rng.uniform(-0.49, 0.49, centres.shape) * grid.cell for centres in cell_centres(grid)]


def _echoes(
    stand: Stand, x: np.ndarray, y: np.ndarray, layers: CrownLayers, rng: np.random.Generator
) -> SimulatedPoints:
    (upper, lower), (upper_tree, lower_tree) = (array.reshape(2, -1) for array in layers)
    within = upper * (0.96 - 0.4 * rng.random(len(x)) ** 1.5)
    # One row for each pulse, with its possible echoes from the top down.
    height = np.column_stack([upper, within, lower, np.zeros(len(x))])
    tree = np.column_stack([upper_tree, upper_tree, lower_tree, np.full(len(x), -1)])
    detected = (rng.random(height.shape) < _ECHO_PROBABILITIES) & (tree >= 0)
    detected[:, 2] &= lower < np.where(detected[:, 1], within, upper) * 0.95
    detected[:, 3] = (rng.random(len(x)) < _ECHO_PROBABILITIES[3]) | ~detected.any(axis=1)

    pulse, tree = np.nonzero(detected)[0], tree[detected]
    number, return_count = detected.cumsum(axis=1)[detected], detected.sum(axis=1)[pulse]
    x, y, on_ground = x[pulse], y[pulse], tree < 0
    noise = rng.normal(0, stand.survey.roughness, len(x)) * np.where(on_ground, 0.25, 1)
    reflectance = np.append(SPECIES.intensity[stand.kind], _GROUND_INTENSITY)[tree]
    intensity = reflectance * rng.lognormal(0, 0.25, len(x)) / np.sqrt(return_count * number)
    return SimulatedPoints(
        x,
        y,
        stand.ground(x, y) + height[detected] + noise,
        np.where(on_ground, GROUND, UNCLASSIFIED).astype(np.uint8),
        number.astype(np.uint8),
        return_count.astype(np.uint8),
        intensity.astype(np.uint16),
        tree.astype(np.int32),
    )


def _matched_surface(stand: Stand, grid: Grid, window: Window, rng: np.random.Generator) -> SimulatedPoints:
    """Image matching bridges narrow gaps and rounds off tops."""
    from scipy import ndimage

    padded = window.grown(8)
    part, core = grid.cropped(padded), window.within(padded)
    x, y = _jittered(part, rng)
    layers = crown_layers(stand, part, x, y)
    surface = ndimage.gaussian_filter(closing(layers.height[0], 2), 0.8)
    x, y, surface, tree = (array[core].ravel() for array in (x, y, surface, layers.tree[0]))
    z = stand.ground(x, y) + surface + rng.normal(0, stand.survey.roughness / 2, len(x))
    ones = np.ones(len(x), np.uint8)
    return SimulatedPoints(x, y, z, UNCLASSIFIED * ones, ones, ones, np.zeros(len(x), np.uint16), tree)
