"""Convex hulls of groups of points."""

from __future__ import annotations

import numpy as np

from ...filters.grouped import GroupedArray
from ...geometry.shapes import Shapes
from ...runtime.jit import kernel


def convex_hulls(grouped: GroupedArray, x: np.ndarray, y: np.ndarray) -> tuple[Shapes, np.ndarray]:
    """The hull of each group, and its greatest width in metres. An empty group has a missing shape and no width."""
    corners, sizes, widths = _jarvis_march(x, y, grouped.starts)
    rings = np.concatenate([[0], np.cumsum(sizes[sizes > 0])])
    shapes = np.concatenate([[0], np.cumsum(sizes > 0)])
    return Shapes(np.column_stack([x[corners], y[corners]]), rings, shapes), widths


def greatest_widths(grouped: GroupedArray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The longest distance between two points of each group, in metres; 0 for an empty one."""
    return _jarvis_march(x, y, grouped.starts)[2]


@kernel
def _jarvis_march(
    x: np.ndarray, y: np.ndarray, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Jarvis's march, which needs no sorting: closed rings of indices, their lengths, and their widths."""
    corners = np.empty(len(x) + len(starts), np.int64)
    sizes, widths, end = np.zeros(len(starts) - 1, np.int64), np.zeros(len(starts) - 1), 0
    for group in range(len(sizes)):
        start, stop, ring = starts[group], starts[group + 1], end
        if start == stop:
            continue
        first = start
        for i in range(start, stop):
            if x[i] < x[first] or (x[i] == x[first] and y[i] < y[first]):
                first = i
        corner = first
        for _ in range(stop - start):
            corners[end] = corner
            end += 1
            corner = _next_corner(x, y, start, stop, corner)
            if x[corner] == x[first] and y[corner] == y[first]:
                break
        for a in range(ring, end):
            for b in range(ring, a):
                span = (x[corners[a]] - x[corners[b]]) ** 2 + (y[corners[a]] - y[corners[b]]) ** 2
                widths[group] = max(widths[group], span)
        corners[end] = first
        end += 1
        sizes[group], widths[group] = end - ring, widths[group] ** 0.5
    return corners[:end], sizes, widths


@kernel
def _next_corner(x: np.ndarray, y: np.ndarray, start: int, stop: int, corner: int) -> int:
    """The point that has all others on its left, seen from a corner; the farthest of any in line."""
    best, east, north = corner, 0.0, 0.0
    for i in range(start, stop):
        dx, dy = x[i] - x[corner], y[i] - y[corner]
        turn = east * dy - north * dx
        # Coordinates come in steps of a millimetre or more, so a smaller turn than this is rounding.
        if turn < -1e-7 or (turn <= 1e-7 and dx * dx + dy * dy > east * east + north * north):
            best, east, north = i, dx, dy
    return best
