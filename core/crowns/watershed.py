"""Marker-controlled watershed: crowns grown downhill from their tops."""

from __future__ import annotations

import numpy as np

from .. import limits
from ..errors import CrownwiseError
from ..jit import kernel

_MOST_LEVELS = 1 << 20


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
    padded = np.full((surface.shape[0] + 2, surface.shape[1] + 2), -np.inf, np.float32)
    np.copyto(padded[1:-1, 1:-1], surface, where=eligible, casting="same_kind")
    labels = _flood(padded, rows.astype(np.int64) + 1, cols.astype(np.int64) + 1, radius**2, floor, 1 / step)
    return np.ascontiguousarray(labels[1:-1, 1:-1])


@kernel
def _flood(
    surface: np.ndarray,
    rows: np.ndarray,
    cols: np.ndarray,
    reach2: np.ndarray,
    floor: np.ndarray,
    per_unit: float,
) -> np.ndarray:
    """Meyer's flooding with one first-in, first-out queue for each level. The rim must be -inf."""
    width, values = surface.shape[1], surface.ravel()
    labels = np.zeros(len(values), np.int32)
    if len(rows) == 0:
        return labels.reshape(surface.shape)
    highest, lowest = -np.inf, np.inf
    for i in range(len(rows)):
        highest = max(highest, surface[rows[i], cols[i]])
    for value in values:
        if -np.inf < value < lowest:
            lowest = value
    if highest < lowest:
        highest = lowest = 0.0
    top = np.floor(highest * per_unit)
    levels = int(min(top - np.floor(lowest * per_unit) + 1, _MOST_LEVELS))
    heads, tails = np.full(levels, -1, np.int32), np.empty(levels, np.int32)
    following = np.empty(len(values), np.int32)

    def enqueue(cell: int, label: int, current: int) -> None:
        level = int(min(max(top - np.floor(values[cell] * per_unit), current), levels - 1))
        labels[cell], following[cell] = label, -1
        if heads[level] < 0:
            heads[level] = cell
        else:
            following[tails[level]] = cell
        tails[level] = cell

    for i in range(len(rows)):
        enqueue(rows[i] * width + cols[i], i + 1, 0)
    for level in range(levels):
        cell = heads[level]
        while cell >= 0:
            tree = labels[cell] - 1
            row = np.int64(np.uint32(cell) // np.uint32(width))
            down, across = row - rows[tree], cell - row * width - cols[tree]
            for r, c in ((-1, 0), (0, -1), (0, 1), (1, 0)):
                neighbour = cell + r * width + c
                free = labels[neighbour] == 0 and values[neighbour] > floor[tree]
                if free and (down + r) * (down + r) + (across + c) * (across + c) <= reach2[tree]:
                    enqueue(neighbour, tree + 1, level)
            cell = following[cell]
    return labels.reshape(surface.shape)
