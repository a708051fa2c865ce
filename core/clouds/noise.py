"""Finds isolated points: birds, haze, and false echoes below the ground."""

from __future__ import annotations

import numpy as np

from ..geometry.grid import Window
from ..runtime.jit import kernel
from .store import BIN, MM

RADIUS = 5 * MM
_NEIGHBOURS = 10
_COLUMN = RADIUS // 2
_BATCH = 64
# A point this far above a sound one, and within a column's width of it, is the same tree's spire.
_SPIRE_STEPS = (1 * MM, 9 * MM)
# In a sparse survey a true treetop has few neighbours: about this many for each point per m².
_NEIGHBOURS_PER_DENSITY = 2.5


def neighbours_needed(density: float) -> int:
    """How many others a point must have within `RADIUS`, in a survey of `density` points per m²."""
    return min(_NEIGHBOURS, int(_NEIGHBOURS_PER_DENSITY * density))


def isolated(records: np.ndarray, bins: Window, tested: np.ndarray, min_neighbours: int) -> np.ndarray:
    """Which `tested` records have fewer than `min_neighbours` others within `RADIUS`, and top no tree.

    All records lie in `bins`.
    """
    is_isolated = tested.copy()
    # Two empty columns all round spare the kernel any test for edges.
    rows, cols = (n * BIN // _COLUMN + 5 for n in bins.shape)
    west, south = bins.col * BIN - 2 * _COLUMN, bins.row * BIN - 2 * _COLUMN
    starts, order = np.zeros(rows * cols + 2, np.int32), np.empty(len(records), np.uint32)
    x, y, z = (np.empty(len(records), np.float32) for _ in range(3))
    _sort_into_columns(records, west, south, cols, starts, order, x, y, z)
    _count_neighbours(x, y, z, order, starts, cols, min_neighbours, is_isolated)
    _spare_spires(x, y, z, order, starts, cols, is_isolated)
    return is_isolated


@kernel
def _sort_into_columns(
    records: np.ndarray, west: int, south: int, cols: int,
    starts: np.ndarray, order: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray,
) -> None:  # fmt: skip
    for i in range(len(records)):
        starts[(records[i, 1] - south) // _COLUMN * cols + (records[i, 0] - west) // _COLUMN + 2] += 1
    for column in range(1, len(starts)):
        starts[column] += starts[column - 1]
    for i in range(len(records)):
        east, north = records[i, 0] - west, records[i, 1] - south
        column = north // _COLUMN * cols + east // _COLUMN
        k = starts[column + 1]
        x[k], y[k], z[k], order[k], starts[column + 1] = east, north, records[i, 2], i, k + 1


@kernel
def _count_neighbours(
    x: np.ndarray, y: np.ndarray, z: np.ndarray, order: np.ndarray,
    starts: np.ndarray, cols: int, min_neighbours: int, is_isolated: np.ndarray,
) -> None:  # fmt: skip
    """Counts each point's neighbours in the 5 × 5 columns around, its own first, until there are enough."""
    for column in range(len(starts) - 2):
        for k in range(starts[column], starts[column + 1]):
            found, step = -1, 12
            while is_isolated[order[k]] and step < 37:
                other = column + (step % 25 // 5 - 2) * cols + step % 5 - 2 if step > 12 else column
                start, stop, step = starts[other], starts[other + 1], step + 1
                while start < stop and found < min_neighbours:
                    # Unsigned indices and no early exit let the processor test several points at once.
                    for n in range(min(_BATCH, stop - start)):
                        j = np.uint64(start + n)
                        dx, dy, dz = x[j] - x[k], y[j] - y[k], z[j] - z[k]
                        found += dx * dx + dy * dy + dz * dz <= np.float32(RADIUS * RADIUS)
                    start += _BATCH
                is_isolated[order[k]] = found < min_neighbours


@kernel
def _spare_spires(
    x: np.ndarray, y: np.ndarray, z: np.ndarray, order: np.ndarray,
    starts: np.ndarray, cols: int, is_isolated: np.ndarray,
) -> None:  # fmt: skip
    """A slender treetop catches few pulses. It is told from a bird by the chain of points that holds it up."""
    suspects = []
    for column in range(len(starts) - 2):
        for k in range(starts[column], starts[column + 1]):
            if is_isolated[order[k]]:
                suspects.append((column, k))
    climbing = True
    while climbing:
        climbing = False
        for column, k in suspects:
            for middle in range(column - cols, column + cols + 1, cols):
                for j in range(starts[middle - 1], starts[middle + 2] if is_isolated[order[k]] else 0):
                    is_under = (x[j] - x[k]) ** 2 + (y[j] - y[k]) ** 2 <= _COLUMN**2
                    is_step = _SPIRE_STEPS[0] < z[k] - z[j] <= _SPIRE_STEPS[1]
                    if is_under and is_step and not is_isolated[order[j]]:
                        is_isolated[order[k]], climbing = False, True
