"""Stem positions that keep their distance. Coordinates run from 0 to the stand's size."""

from __future__ import annotations

import math

import numpy as np

from ..runtime.jit import kernel

_SHIFTS_PER_TREE = 1000


def hard_core(count: int, size: float, distance: float, rng: np.random.Generator) -> np.ndarray:
    """Rows of x and y, no two closer than `distance`: a thinned hexagonal lattice, shaken at random.

    Throwing points at random jams well short of the densities that the scenarios need.
    """
    step = 1.1 * distance
    x, y = np.meshgrid(np.arange(0.01, size, step), np.arange(0.01, size, step * math.sqrt(3) / 2))
    x[1::2] += step / 2
    xy = rng.permutation(np.column_stack([x[x < size], y[x < size]]))[:count]
    # Cells this small hold one stem at most.
    cell = distance / 1.5
    holder = np.full((int(size / cell) + 5,) * 2, -1)
    holder[tuple((xy / cell).astype(int).T + 2)] = np.arange(len(xy))
    for _ in range(_SHIFTS_PER_TREE):
        _shift(xy, rng.uniform(-distance / 2, distance / 2, xy.shape), holder, cell, size, distance)
    return xy


@kernel
def _shift(
    xy: np.ndarray, shifts: np.ndarray, holder: np.ndarray, cell: float, size: float, distance: float
) -> None:
    for tree in range(len(xy)):
        x, y = xy[tree, 0] + shifts[tree, 0], xy[tree, 1] + shifts[tree, 1]
        if not (0 < x < size and 0 < y < size):
            continue
        i, j, free = int(x / cell) + 2, int(y / cell) + 2, True
        for near in range(25):
            other = holder[i + near // 5 - 2, j + near % 5 - 2]
            if other >= 0 and other != tree and math.hypot(xy[other, 0] - x, xy[other, 1] - y) < distance:
                free = False
                break
        if free:
            holder[int(xy[tree, 0] / cell) + 2, int(xy[tree, 1] / cell) + 2] = -1
            xy[tree, 0], xy[tree, 1], holder[i, j] = x, y, tree


def first_come(xy: np.ndarray, room: np.ndarray, size: float) -> np.ndarray:
    """Which stems find a place, in turn, when no two may stand closer than the sum of their `room`."""
    cell = 2 * room.max(initial=0.5)
    newest = np.full((int(size / cell) + 3,) * 2, -1)
    kept = np.zeros(len(xy), bool)
    _settle(xy, room, cell, newest, np.empty(len(xy), np.int64), kept)
    return kept


@kernel
def _settle(
    xy: np.ndarray, room: np.ndarray, cell: float, newest: np.ndarray, older: np.ndarray, kept: np.ndarray
) -> None:
    for tree in range(len(xy)):
        x, y = xy[tree, 0], xy[tree, 1]
        i, j, free = int(x / cell) + 1, int(y / cell) + 1, True
        for near in range(9):
            other = newest[i + near // 3 - 1, j + near % 3 - 1]
            while free and other >= 0:
                free = math.hypot(xy[other, 0] - x, xy[other, 1] - y) >= room[tree] + room[other]
                other = older[other]
        if free:
            kept[tree], older[tree], newest[i, j] = True, newest[i, j], tree
