"""Takes masts, wires and towers above MAX_HEIGHT out of the heights, so that they hide no tree beside them.

A crown that merely grows past the limit stays, and is dropped once found: cutting its top off would leave a
ring of false ones.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..data.scene import Scene

# In metres: a step between neighbouring cells that is a wall, and how far into a structure it is cleared.
_WALL, _DEPTH = 4.0, 4.0
# How far a steep foot may spread, and the height under which a cell is the ground beside it.
_FOOT, _GROUND = 2.0, 2.0
# A giant's crown ends in walls too, but within this many metres of them some slope leads up into it.
_CROWN = 16.0


def structure_reach(cell: float) -> int:
    """The cells around a cell that decide whether it is cleared."""
    return math.ceil(_CROWN / cell) + 2 * math.ceil(_FOOT / cell) + 2


def without_structures(scene: Scene, max_height: float) -> Scene:
    """The scene itself, unless something in it rises above `max_height` by a wall on every side."""
    from scipy import ndimage

    if scene.heights is None or scene.peaks is None or not (scene.peaks > max_height).any():
        return scene
    peaks = np.pad(scene.peaks, 2, constant_values=np.nan)
    steps = np.array([row * peaks.shape[1] + col for row in (-1, 0, 1) for col in (-1, 0, 1) if row or col])
    wall = _WALL * max(scene.cell, 1)
    cleared = _walled_in(peaks.ravel(), max_height, wall, steps, scene.cell)
    if not cleared.any():
        return scene
    _add_feet(cleared, peaks.ravel(), wall, steps, math.ceil(_FOOT / scene.cell))

    # Under a wire the canopy goes on, and under a tower it does not.
    is_broad = ndimage.binary_opening(cleared.reshape(peaks.shape), np.ones((3, 3), bool)).ravel()
    cells, layers = np.flatnonzero(cleared), []
    for layer in (np.pad(scene.heights, 2), peaks):
        values, lowest = layer.ravel(), np.full(len(cells), np.nan, np.float32)
        for step in steps:
            unknown = cleared[cells + step] | np.isnan(peaks.flat[cells + step])
            lowest = np.fmin(lowest, np.where(unknown, np.nan, values[cells + step]))
        values[cells] = np.where(is_broad[cells], 0, np.nan_to_num(lowest))
        layers.append(np.ascontiguousarray(layer[2:-2, 2:-2]))
    return replace(scene, heights=layers[0], peaks=layers[1])


def _walled_in(peaks: np.ndarray, limit: float, wall: float, steps: np.ndarray, cell: float) -> np.ndarray:
    """The outer cells of whatever is above the limit and has no slope that leads there from below it."""
    above = peaks > limit
    cells = np.flatnonzero(above)
    beside_low, on_slope = np.zeros((2, len(cells)), bool)
    for step in steps:
        is_low = peaks[cells + step] <= limit
        beside_low |= is_low
        on_slope |= is_low & (peaks[cells] - peaks[cells + step] <= wall)
    outer = _spread(cells[beside_low], above, steps, math.ceil(_DEPTH / cell) - 1)
    return outer & ~_spread(cells[on_slope], above, steps, math.ceil(_CROWN / cell))


def _spread(cells: np.ndarray, within: np.ndarray, steps: np.ndarray, count: int) -> np.ndarray:
    """What `count` steps reach from the cells, without leaving `within`."""
    reached = np.zeros(len(within), bool)
    reached[cells] = True
    for _ in range(count):
        around = (cells[:, None] + steps).ravel()
        cells = np.unique(around[within[around] & ~reached[around]])
        reached[cells] = True
    return reached


def _add_feet(cleared: np.ndarray, peaks: np.ndarray, wall: float, steps: np.ndarray, width: int) -> None:
    """Adds the cells below the limit that lie part of the way down a wall, as those of a spire do."""
    cells = np.flatnonzero(cleared)
    for _ in range(width):
        found = []
        for step in steps:
            above, here, beyond = (peaks[cells + n * step] for n in range(3))
            falls_on = (here - beyond > wall) | ((beyond < _GROUND) & (here >= _GROUND))
            found.append(cells[(above - here > wall) & falls_on] + step)
        cells = np.unique(np.concatenate(found))
        cells = cells[~cleared[cells]]
        cleared[cells] = True
