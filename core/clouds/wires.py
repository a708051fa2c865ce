"""Finds wires: long, straight and nearly level rows of points with only air above and below."""

from __future__ import annotations

import numpy as np

from ..runtime.jit import kernel
from .columns import Columns

_LAYER, _LAYERS, _MIN_HEIGHT = 1.0, 64, 4.0
_NEIGHBOURS, _REACH = 32, 8.0
# A wire's points lie within the first distance of its line, and few others within the second.
_ON_LINE, _CLEAR = 0.2, 0.7
_MIN_POINTS, _MIN_LENGTH, _MIN_SHARE, _MAX_SLOPE = 6, 5.0, 0.8, 0.5
# Chance makes short lines in a canopy, but no chain of them.
_MIN_CHAIN = 6


def on_wires(columns: Columns, usable: np.ndarray) -> np.ndarray:
    from scipy.spatial import cKDTree

    found = np.zeros(len(usable), bool)
    aloft = _aloft(columns.place, columns.x, columns.height, usable, columns.size, columns.shape[1])
    if len(aloft) < _MIN_POINTS:
        return found
    points = _coordinates(columns, aloft)
    _, near = cKDTree(points, balanced_tree=False).query(points, _NEIGHBOURS, distance_upper_bound=_REACH)
    directions = _directions(points, near)
    chained = _chained(points, near, directions)
    if not chained.any():
        return found
    # The lines run on a little, to where the wire meets a pole or a crown.
    steps = np.arange(-3, 3.1, _ON_LINE)[:, None, None]
    line = (points[chained] + steps * directions[chained]).reshape(-1, 3)
    tested = np.flatnonzero(usable & (columns.height >= _MIN_HEIGHT / 2))
    distance, _ = cKDTree(line).query(_coordinates(columns, tested), distance_upper_bound=2 * _ON_LINE)
    found[tested[np.isfinite(distance)]] = True
    return found


def _coordinates(columns: Columns, chosen: np.ndarray) -> np.ndarray:
    return np.column_stack([columns.x[chosen], columns.y[chosen], columns.z[chosen]]).astype(float)


@kernel
def _aloft(
    place: np.ndarray, x: np.ndarray, height: np.ndarray, usable: np.ndarray, size: int, cols: int
) -> np.ndarray:
    """One point of each layer of each cell that has nothing two layers up or down, in or around that cell."""
    one = np.uint64(1)
    filled, around = np.zeros(size, np.uint64), np.zeros(size, np.uint64)
    for k in range(len(place)):
        if usable[k] and 0 <= height[k] < _LAYERS * _LAYER:
            filled[place[k]] |= one << np.uint64(height[k] / _LAYER)
    for cell in range(cols + 1, size - cols - 1):
        for step in range(9):
            around[cell] |= filled[cell + (step // 3 - 1) * cols + step % 3 - 1]
    two = np.uint64(2)
    free = filled & ~(around << two) & ~(around >> two)
    keys, chosen = np.empty(len(place)), np.empty(len(place), np.int64)
    n = 0
    for k in range(len(place)):
        if usable[k] and _MIN_HEIGHT <= height[k] < _LAYERS * _LAYER:
            layer = int(height[k] / _LAYER)
            if free[place[k]] >> np.uint64(layer) & one:
                # The fraction picks the same point whatever their order.
                keys[n], chosen[n], n = place[k] * _LAYERS + layer + x[k] / 1000, k, n + 1
    order = np.argsort(keys[:n])
    is_first = np.ones(n, np.bool_)
    for i in range(1, n):
        is_first[i] = int(keys[order[i]]) != int(keys[order[i - 1]])
    return chosen[order[is_first]]


@kernel
def _offset(points: np.ndarray, i: int, j: int, ux: float, uy: float, uz: float) -> tuple[float, float]:
    """How far point `j` lies along a line through point `i`, and the square of how far from it."""
    dx, dy, dz = points[j, 0] - points[i, 0], points[j, 1] - points[i, 1], points[j, 2] - points[i, 2]
    along = dx * ux + dy * uy + dz * uz
    return along, dx * dx + dy * dy + dz * dz - along * along


@kernel
def _directions(points: np.ndarray, near: np.ndarray) -> np.ndarray:
    """The direction of the line that each point lies on with its neighbours, or 0."""
    directions = np.zeros_like(points)
    for i in range(len(points)):
        n, best = np.sum(near[i] < len(points)), _MIN_POINTS - 1
        for j in near[i, 1:n]:
            ux, uy, uz = points[j, 0] - points[i, 0], points[j, 1] - points[i, 1], points[j, 2] - points[i, 2]
            length = np.sqrt(ux * ux + uy * uy + uz * uz)
            if length < _MIN_LENGTH / 2 or abs(uz) > _MAX_SLOPE * length:
                continue
            ux, uy, uz = ux / length, uy / length, uz / length
            on, close, first, last = 0, 0, 0.0, 0.0
            for k in near[i, :n]:
                along, off = _offset(points, i, k, ux, uy, uz)
                close += off <= _CLEAR**2
                if off <= _ON_LINE**2:
                    on, first, last = on + 1, min(first, along), max(last, along)
            if on > best and on >= _MIN_SHARE * close and last - first >= _MIN_LENGTH:
                best, directions[i, 0], directions[i, 1], directions[i, 2] = on, ux, uy, uz
    return directions


@kernel
def _chained(points: np.ndarray, near: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Which points have enough others on their line that found the same line."""
    chained = np.zeros(len(points), np.bool_)
    for i in range(len(points)):
        ux, uy, uz = directions[i, 0], directions[i, 1], directions[i, 2]
        agreeing = 0
        for j in near[i]:
            if j < len(points) and _offset(points, i, j, ux, uy, uz)[1] <= _ON_LINE**2:
                agreeing += abs(ux * directions[j, 0] + uy * directions[j, 1] + uz * directions[j, 2]) > 0.99
        chained[i] = agreeing >= _MIN_CHAIN
    return chained
