"""Finds returns from mist and cloud, which are too many together to be isolated."""

from __future__ import annotations

import numpy as np

from ..runtime.jit import kernel
from ..runtime.limits import MAX_TREE_HEIGHT
from .columns import Columns

# Mist floats this far above all within reach, and stops less than this share of the pulses.
_MIST_GAP, _MIST_REACH, _MIST_SHARE = 14.0, 6.0, 0.5
_MIST_LAYER = 2.0


def in_mist(columns: Columns, usable: np.ndarray, left: np.ndarray) -> np.ndarray:
    """Swarms that float far above everything else and let most pulses through, as no crown does."""
    from scipy import ndimage

    found = np.zeros(len(left), bool)
    width = 2 * round(_MIST_REACH / columns.cell) + 1
    filled = _layers_filled(columns.place, columns.height, usable, *columns.shape, width // 2)
    held = _held_up(filled.ravel(), round(_MIST_GAP / _MIST_LAYER)).reshape(columns.shape) * _MIST_LAYER
    afloat = left & (columns.height > columns.at_points(held))
    if not afloat.any():
        return found
    afloat &= columns.height > columns.at_points(ndimage.maximum_filter(held, width)) + _MIST_GAP / 2
    is_first, is_under = (columns.returns & 15) <= 1, columns.count(afloat) > 0
    swarms, count = ndimage.label(ndimage.maximum_filter(is_under, 3))
    swarm = columns.at_points(swarms)
    stopped, pulses = (
        np.bincount(swarm[chosen & is_first], minlength=count + 1)
        for chosen in (afloat, usable & columns.at_points(is_under))
    )
    return afloat & ((stopped < _MIST_SHARE * pulses)[swarm] | (columns.height > MAX_TREE_HEIGHT))


@kernel
def _layers_filled(
    place: np.ndarray, height: np.ndarray, usable: np.ndarray, rows: int, cols: int, reach: int
) -> np.ndarray:
    """For each cell, one bit for each layer that has a point within `reach` cells."""
    own = np.zeros(rows * cols, np.uint64)
    for k in range(len(place)):
        if usable[k]:
            own[place[k]] |= np.uint64(1) << np.uint64(min(max(height[k] / _MIST_LAYER, 0), 63))
    across, filled = np.zeros((rows, cols), np.uint64), np.zeros((rows, cols), np.uint64)
    for row in range(rows):
        for col in range(cols):
            for other in range(max(col - reach, 0), min(col + reach + 1, cols)):
                across[row, col] |= own[row * cols + other]
    for row in range(rows):
        for other in range(max(row - reach, 0), min(row + reach + 1, rows)):
            for col in range(cols):
                filled[row, col] |= across[other, col]
    return filled


@kernel
def _held_up(filled: np.ndarray, gap: int) -> np.ndarray:
    """How many layers up each cell's points reach, from its lowest, before `gap` empty ones."""
    reach = np.zeros(len(filled), np.float32)
    for cell in range(len(filled)):
        bits, layer, top = filled[cell], 0, 0
        while bits and (not top or layer - top < gap):
            layer += 1
            top = layer if bits & np.uint64(1) else top
            bits >>= np.uint64(1)
        reach[cell] = top
    return reach
