"""Finds isolated points: birds, haze, and false echoes below the ground."""

from __future__ import annotations

import numpy as np

from ..grid import Window
from ..jit import kernel
from .store import BIN, MM

RADIUS = 5 * MM
_NEIGHBOURS = 10
_COLUMN = RADIUS // 2
# In a sparse survey a true treetop has few neighbours: about this many for each point per m².
_NEIGHBOURS_PER_DENSITY = 2.5


def fewest_neighbours(density: float) -> int:
    return min(_NEIGHBOURS, int(_NEIGHBOURS_PER_DENSITY * density))


def isolated(records: np.ndarray, bins: Window, judged: np.ndarray, fewest: int) -> np.ndarray:
    """Which of the `judged` records have fewer than `fewest` others within `RADIUS`. All lie in `bins`."""
    lonely = judged.copy()
    # Two empty columns all round spare the kernel any test for edges.
    rows, cols = (n * BIN // _COLUMN + 5 for n in bins.shape)
    west, south = bins.col * BIN - 2 * _COLUMN, bins.row * BIN - 2 * _COLUMN
    starts, places = np.zeros(rows * cols + 2, np.int32), np.empty((len(records), 4), np.int32)
    _acquit(records, west, south, cols, starts, places, fewest, lonely)
    return lonely


@kernel
def _acquit(
    records: np.ndarray, west: int, south: int, cols: int,
    starts: np.ndarray, places: np.ndarray, fewest: int, lonely: np.ndarray,
) -> None:  # fmt: skip
    """Sorts the points into upright columns, then counts each one's neighbours until there are enough."""
    for i in range(len(records)):
        starts[(records[i, 1] - south) // _COLUMN * cols + (records[i, 0] - west) // _COLUMN + 2] += 1
    for column in range(1, len(starts)):
        starts[column] += starts[column - 1]
    for i in range(len(records)):
        column = (records[i, 1] - south) // _COLUMN * cols + (records[i, 0] - west) // _COLUMN
        k = starts[column + 1]
        places[k, 0], places[k, 1], places[k, 2], places[k, 3] = (
            records[i, 0],
            records[i, 1],
            records[i, 2],
            i,
        )
        starts[column + 1] += 1

    for column in range(len(starts) - 2):
        for k in range(starts[column], starts[column + 1]):
            if not lonely[places[k, 3]]:
                continue
            x, y, z, found = float(places[k, 0]), float(places[k, 1]), float(places[k, 2]), -1
            # The 5 × 5 columns around, starting with its own.
            for step in range(12, 37):
                other = column + (step % 25 // 5 - 2) * cols + step % 5 - 2
                for j in range(starts[other], starts[other + 1]):
                    dx, dy, dz = places[j, 0] - x, places[j, 1] - y, places[j, 2] - z
                    found += dx * dx + dy * dy + dz * dz <= RADIUS * RADIUS
                    if found >= fewest:
                        break
                if found >= fewest:
                    lonely[places[k, 3]] = False
                    break
