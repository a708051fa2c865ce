"""Marker-controlled watershed: crowns grown downhill from their tops."""

from __future__ import annotations

import numpy as np

from ..runtime import limits
from ..runtime.errors import CrownwiseError
from ..runtime.jit import kernel

_MAX_LEVELS = 1 << 17


def grow_crowns(
    surface: np.ndarray,
    eligible: np.ndarray,
    rows: np.ndarray,
    cols: np.ndarray,
    radius: np.ndarray | float,
    floor: np.ndarray | float = -np.inf,
    step: float = 0.01,
) -> np.ndarray:
    """Labels each top's crown with its index + 1, flooding the eligible cells from high to low.

    A crown stays within `radius` cells of its top and above `floor`; both may be given per top.
    Values closer than `step` count as level, and level ground is shared by distance.
    """
    radius, floor = (np.broadcast_to(bound, rows.shape).astype(np.float64) for bound in (radius, floor))
    if len(rows) and radius.max() > limits.MAX_CROWN_RADIUS_CELLS:
        raise CrownwiseError(
            f"A crown radius of {radius.max():.0f} cells is over the limit of {limits.MAX_CROWN_RADIUS_CELLS}. "
            "Lower the largest crown radius, or raise WORKING_CELL."
        )
    tops = np.floor(surface[rows, cols][eligible[rows, cols]].astype(float) / step)
    # Levels count steps down from above the highest top, on a scale that every tile shares.
    ceiling = tops.max() + 1 if len(tops) else 0.0
    state = np.zeros((surface.shape[0] + 2, surface.shape[1] + 2), np.int32)
    capacities = _quantise(surface.astype(np.float32, copy=False), eligible, ceiling, step, state)
    deepest = np.clip(ceiling - np.floor(floor / step + 1e-6), 0, _MAX_LEVELS).astype(np.int64)
    _flood(state, capacities, rows.astype(np.int64) + 1, cols.astype(np.int64) + 1, radius**2, deepest)
    return np.maximum(state[1:-1, 1:-1], 0)


@kernel
def _quantise(
    surface: np.ndarray, eligible: np.ndarray, ceiling: float, step: float, state: np.ndarray
) -> np.ndarray:
    """Puts minus the level of each eligible cell inside the rim of `state`; counts the cells on each level."""
    counts = np.zeros(_MAX_LEVELS + 1, np.int32)
    deepest = 1
    for row in range(surface.shape[0]):
        for col in range(surface.shape[1]):
            if eligible[row, col] and not np.isnan(surface[row, col]):
                level = int(min(max(ceiling - np.floor(surface[row, col] / step), 1.0), _MAX_LEVELS))
                state[row + 1, col + 1] = -level
                counts[level] += 1
                deepest = max(deepest, level)
    return counts[: deepest + 1]


@kernel
def _flood(
    state: np.ndarray,
    capacities: np.ndarray,
    rows: np.ndarray,
    cols: np.ndarray,
    reach2: np.ndarray,
    deepest: np.ndarray,
) -> None:
    """Meyer's flooding, with a first-in, first-out queue for each level.

    A cell's `state` turns from its level into its label, so that a visit touches a single array.
    The queues lie end to end; level 0's holds the cells that are due at once, being above the flood.
    """
    starts = np.empty(len(capacities), np.int64)
    total = 0
    for level in range(len(capacities) - 1, -1, -1):
        starts[level] = total
        total += capacities[level]
    queue, ends = np.empty(2 * total + len(rows), np.uint32), starts.copy()
    for tree in range(len(rows)):
        level = max(-state[rows[tree], cols[tree]], 0)
        state[rows[tree], cols[tree]] = tree + 1
        queue[ends[level]] = rows[tree] << 16 | cols[tree]
        ends[level] += 1
    for current in range(1, len(capacities)):
        for source in (current, 0):
            at = starts[source]
            while at < ends[source]:
                row, col = np.int64(queue[at] >> 16), np.int64(queue[at] & 0xFFFF)
                at += 1
                tree = state[row, col] - 1
                for r, c in ((row - 1, col), (row, col - 1), (row, col + 1), (row + 1, col)):
                    level = -state[r, c]
                    if (
                        0 < level <= deepest[tree]
                        and (r - rows[tree]) ** 2 + (c - cols[tree]) ** 2 <= reach2[tree]
                    ):
                        state[r, c] = tree + 1
                        due = level if level > current else 0
                        queue[ends[due]] = r << 16 | c
                        ends[due] += 1
        ends[0] = starts[0]
