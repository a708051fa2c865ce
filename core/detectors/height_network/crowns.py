"""Outlines: the ellipse around each centre, drawn out where the canopy stays level and cut where it falls."""

from __future__ import annotations

import math

import numpy as np

from ...runtime.jit import kernel
from .centres import Centres

# In cells. No crown reaches further from its top, which bounds the margin.
CROWN_REACH = 32
# As shares of the ellipse: how far a crown reaches, and how much further over canopy as high as its top.
_EDGE, _LEVEL_GAIN = 0.95, 0.75
# As shares of the top's height: how far from it the canopy counts as level at all, and where a crown ends.
_LEVEL_RANGE, _BASE = 0.4, 0.4


def draw_crowns(centres: Centres, heights: np.ndarray, eligible: np.ndarray, spread: float) -> np.ndarray:
    """Crown labels. A cell that several crowns reach goes to the one in which it lies deepest."""
    ellipses = centres.ellipses * (1, 1, spread, spread)
    labels = _claim(centres.rows, centres.cols, ellipses.astype(np.float32), heights, eligible)
    labels[centres.rows, centres.cols] = np.arange(1, len(centres.rows) + 1)
    return labels


@kernel
def _claim(
    rows: np.ndarray, cols: np.ndarray, ellipses: np.ndarray, heights: np.ndarray, eligible: np.ndarray
) -> np.ndarray:
    labels, deepest = np.zeros(heights.shape, np.int32), np.ones(heights.shape, np.float32)
    edge, gain, furthest = np.float32(_EDGE), np.float32(_LEVEL_GAIN), _EDGE + _LEVEL_GAIN
    for tree in range(len(rows)):
        y, x, tall, wide = ellipses[tree]
        top = heights[rows[tree], cols[tree]]
        base, fall = np.float32(_BASE) * top, np.float32(_LEVEL_GAIN / _LEVEL_RANGE) / top
        first, last = (
            max(math.ceil(y - furthest * tall), -CROWN_REACH),
            min(int(y + furthest * tall), CROWN_REACH),
        )
        for down in range(max(first, -rows[tree]), min(last + 1, len(heights) - rows[tree])):
            row, vertical = rows[tree] + down, ((np.float32(down) - y) / tall) ** 2
            chord, limit = (
                wide * math.sqrt(max(furthest**2 - vertical, 0)),
                int(math.sqrt(CROWN_REACH**2 - down**2)),
            )
            start = max(math.ceil(x - chord), -limit, -cols[tree])
            end = min(math.floor(x + chord), limit, heights.shape[1] - 1 - cols[tree]) + 1
            for across in range(start, end):
                col = np.uint32(cols[tree] + across)
                height = heights[row, col]
                reach = edge + max(gain - fall * abs(height - top), np.float32(0))
                depth = (vertical + ((np.float32(across) - x) / wide) ** 2) / (reach * reach)
                if (depth < deepest[row, col]) & (height >= base) & eligible[row, col]:
                    labels[row, col], deepest[row, col] = tree + 1, depth
    return labels
